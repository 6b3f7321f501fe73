//! Making a pool, and changing who is in it.

use std::io::{self, ErrorKind};
use std::iter;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use crate::backend::{Host, shown};
use crate::pool::base::format::MAX_MEMBER_ENTRIES;
use crate::pool::discovery::attach::{Attachment, visit_all};
use crate::pool::discovery::candidate::{Candidate, shared_device_warning, unusable, vet};
use crate::pool::discovery::directory::{lacks_lock, occupy, vacate};
use crate::pool::discovery::open_checks::Opening;
use crate::pool::label::state::State;
use crate::pool::{
    Access, Fault, Feature, Health, MAX_MEMBERS, Member, MemberId, Pool, PoolId, ReadLog, Refusal,
    Role, Settings, WriterId,
};

/// Changes to a pool that take effect together.
#[derive(Clone, Debug, Default)]
pub(crate) struct Change {
    pub(crate) settings: Option<Settings>,
    pub(crate) roles: Vec<(MemberId, Role)>,
    pub(crate) add: Vec<(Candidate, Role)>,
    /// Members that no committed segment names any more.
    pub(crate) remove: Vec<MemberId>,
}

impl Pool {
    /// Makes a pool in memory and readies its directories, and those that are for `metadata` alone.
    /// It exists from the first commit on.
    pub(crate) fn create(
        host: Arc<dyn Host>,
        directories: &[PathBuf],
        metadata: &[PathBuf],
        settings: Settings,
        read_log: ReadLog,
    ) -> Result<Arc<Self>, Refusal> {
        if !(2..=MAX_MEMBERS).contains(&directories.len()) {
            return Err(Refusal::MemberCount(directories.len()));
        }
        if settings.shape.width() > directories.len() {
            return Err(Refusal::TooWide {
                width: settings.shape.width(),
                members: directories.len(),
            });
        }
        settings.check()?;
        let candidates = directories
            .iter()
            .chain(metadata)
            .map(|path| vet(&*host, path, |_| false))
            .collect::<Result<Vec<_>, _>>()?;
        let warnings = shared_device_warning(&candidates).into_iter().collect();
        let opening = Opening {
            id: PoolId(host.random()),
            access: Access::default(),
            awaits_backends: false,
            epoch: 1,
            latest: State::unborn(settings),
            latest_writer: WriterId::default(),
            members: Vec::new(),
            warnings,
        };
        let pool = Self::assemble(host, read_log, opening);
        let roles = iter::repeat_n(Role::Active, directories.len());
        let add = candidates.into_iter().zip(roles.chain(iter::repeat(Role::METADATA))).collect();
        pool.reconfigure(Change { add, ..Change::default() })?;
        Ok(pool)
    }

    /// Applies `change`, and returns the ids of those it adds. The next commit makes it
    /// durable, admits the new members and wipes the removed. If that lacks a quorum, the removed
    /// are members again.
    pub(crate) fn reconfigure(&self, change: Change) -> Result<Vec<MemberId>, Refusal> {
        if self.access.read_only {
            return Err(Fault::ReadOnly.into());
        }
        change.settings.iter().try_for_each(Settings::check)?;
        self.check_size(&change)?;
        if !change.remove.is_empty() {
            self.check_quorum_without(&change.remove)?;
        }
        let newcomers = self.occupy_all(&change.add)?;
        let ids = newcomers.iter().map(|member| member.id()).collect();

        if change.add.iter().any(|(_, role)| role.is_metadata()) {
            self.require(Feature::PlacedCatalog);
        }
        if let Some(feature) = Feature::needed_by(change.settings.unwrap_or(self.settings()).shape)
        {
            self.require(feature);
        }
        let mut config = self.config.write();
        config.settings = change.settings.unwrap_or(config.settings);
        for member in &config.members {
            if let Some((_, role)) = change.roles.iter().find(|(id, _)| *id == member.id()) {
                member.state.lock().role = *role;
            }
        }
        let removed: Vec<_> =
            config.members.extract_if(.., |member| change.remove.contains(&member.id())).collect();
        config.removed.extend(removed);
        config.members.extend(newcomers);
        self.revision.fetch_add(1, Ordering::Relaxed);
        Ok(ids)
    }

    /// Fails if `change` would make the pool grow beyond its limit. A replacement does not, since it
    /// takes the place of a member that is leaving.
    pub(crate) fn check_size(&self, change: &Change) -> Result<(), Refusal> {
        let members = self.members();
        let staying = members.iter().filter(|member| !member.role().is_leaving()).count();
        let dismissed = change.roles.iter().filter(|(_, role)| role.is_leaving()).count();
        let growth = change.add.len().saturating_sub(dismissed);
        if growth > 0 && staying + growth > MAX_MEMBERS {
            return Err(Refusal::MemberCount(staying + growth));
        }
        match members.len() + change.add.len() {
            count if count > MAX_MEMBER_ENTRIES => Err(Refusal::MemberCount(count)),
            _ => Ok(()),
        }
    }

    /// Fails unless the pool could commit the removal of `removed` with the members that are present.
    pub(crate) fn check_quorum_without(&self, removed: &[MemberId]) -> Result<(), Fault> {
        let mut members = self.members();
        members.retain(|member| !removed.contains(&member.id()));
        let members = members.iter().map(|it| (it.id(), it.role(), it.is_present()));
        self.check_quorum(members, self.settings())
    }

    /// Takes back the removals that no label has confirmed. Those members do not count towards a
    /// quorum, so the pool may be able to write with them where it cannot without.
    pub(in crate::pool) fn reinstate_removed(&self) {
        let config = &mut *self.config.write();
        config.members.append(&mut config.removed);
    }

    fn occupy_all(&self, add: &[(Candidate, Role)]) -> Result<Vec<Arc<Member>>, Refusal> {
        for (at, (candidate, _)) in add.iter().enumerate() {
            add[..at].iter().try_for_each(|(other, _)| candidate.require_apart_from(other))?;
        }
        let paths: Vec<_> = add.iter().map(|(candidate, _)| candidate.path.clone()).collect();
        let pool = self.id;
        let visit = move |host: &dyn Host, path: &Path| occupy(host, path, pool);
        let outcomes = visit_all(&self.host, &paths, self.access.io_timeout, visit);
        if outcomes.iter().any(Result::is_err) {
            for attachment in outcomes.iter().flatten() {
                if let Err(error) = vacate(&*attachment.backend) {
                    log::warn!("cannot remove the lock in {}: {error}", shown(&attachment.path));
                }
            }
        }
        let add_one =
            |((candidate, role), occupied): (&(Candidate, Role), io::Result<Attachment>)| {
                let attachment = occupied.map_err(|cause| match cause.kind() {
                    // The lock went when ours were removed, so two paths lead to one directory.
                    ErrorKind::WouldBlock if lacks_lock(&*self.host, &candidate.path) => {
                        Refusal::GivenTwice { path: candidate.path.clone() }
                    }
                    ErrorKind::WouldBlock => {
                        Refusal::InUse { path: candidate.path.clone(), pool: None }
                    }
                    _ => unusable(&candidate.path, cause),
                })?;
                let id = MemberId(self.host.random());
                let member = Member::new(
                    &self.host,
                    self.access.io_timeout,
                    id,
                    *role,
                    candidate.path.clone(),
                    String::new(),
                );
                member.attach(attachment, Health::Joining, false);
                Ok(member)
            };
        let newcomers: Result<_, _> = add.iter().zip(outcomes).map(add_one).collect();
        for (candidate, _) in add.iter().filter(|_| newcomers.is_err()) {
            if let Err(error) = candidate.unmake(&*self.host) {
                log::warn!("cannot remove {} again: {error}", shown(&candidate.path));
            }
        }
        newcomers
    }
}
