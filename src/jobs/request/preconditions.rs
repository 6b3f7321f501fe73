//! Builds a plan, and checks what must hold before a backend may join or leave.
//!
//! A [`Planner`] adds each part of a change to the plan only once that part is known to be possible.

use std::ffi::OsString;
use std::sync::Arc;

use indicatif::HumanBytes;

use super::message::Accepted;
use super::rejection::{Rejection, impossible};
use super::reshape::describe;
use crate::backend::RawPath;
use crate::code::Shape;
use crate::fs::InodeId;
use crate::jobs::kinds::JobKind;
use crate::jobs::membership::{absent_members, is_unreadable, online_members};
use crate::jobs::rows::Departure;
use crate::pool::{Change, Member, MemberId, Pool, Refusal, Role, Settings};
use crate::store::{Group, Store};

/// A request that has passed every check. Nothing changes until the runner starts the plan.
#[derive(Default)]
pub(crate) struct JobPlan {
    /// The job that follows the change, if data has to move or be read.
    pub kind: Option<JobKind>,
    pub change: Change,
    /// If it has no replacement, the columns go to the backend that the change adds.
    pub departure: Option<Departure>,
    /// The files and directories that the job is for.
    pub files: Vec<InodeId>,
    /// The snapshots to delete before the job begins.
    pub snapshots: Vec<OsString>,
    pub reply: Accepted,
}

/// An incomplete plan, and the pool that it is checked against.
pub(super) struct Planner<'a> {
    pub store: &'a Store,
    pub pool: &'a Pool,
    pub shape: Shape,
    /// The members that hold data and are not leaving.
    pub active: Vec<Arc<Member>>,
    pub plan: JobPlan,
}

impl<'a> Planner<'a> {
    pub fn new(store: &'a Store) -> Self {
        let pool = store.pool();
        pool.measure_space();
        let active =
            pool.members().into_iter().filter(|member| member.role() == Role::Active).collect();
        Self { store, pool, shape: pool.settings().shape, active, plan: JobPlan::default() }
    }

    pub fn set_target(&mut self, kind: JobKind, shape: Shape) -> Result<(), Rejection> {
        let settings = Settings { shape, ..self.pool.settings() };
        settings.check()?;
        self.plan.kind = Some(kind);
        self.plan.change.settings = Some(settings);
        if shape != self.shape {
            self.explain(format!("Go from {} to {}.", describe(self.shape), describe(shape)));
        }
        Ok(())
    }

    pub fn live_bytes(&self) -> HumanBytes {
        HumanBytes(self.store.usage().stored_bytes)
    }

    pub fn explain(&mut self, sentence: String) {
        self.plan.reply.summary.push(sentence);
    }

    pub fn add_backend(&mut self, path: &RawPath, role: Role) -> Result<(), Rejection> {
        let candidate = self.pool.check_candidate(path).map_err(|refusal| match refusal {
            Refusal::AlreadyMember { .. } if self.member_at(path).is_some() => {
                impossible!("{path} already belongs to this pool; choose an empty directory")
            }
            other => other.into(),
        })?;
        let (members, added) = (self.pool.members(), &self.plan.change.add);
        added.iter().try_for_each(|(other, _)| candidate.require_apart_from(other))?;
        let departing = self.plan.departure.map(|departure| departure.member);
        let mut staying = members
            .iter()
            .filter(|member| Some(member.id()) != departing && !member.role().is_leaving());
        if staying.any(|member| member.path() == candidate.path()) {
            return Err(impossible!(
                "{path} is the path of a backend that is missing; mount its disk, or `replace` it with {path}"
            ));
        }
        self.note_shared_disk(&candidate, role);
        self.note_unmounted_disk(&candidate);
        if role.is_metadata() {
            self.require_space_for_catalog(path, candidate.space().free_bytes)?;
        }
        self.plan.change.add.push((candidate, role));
        Ok(self.pool.check_size(&self.plan.change)?)
    }

    pub fn begin_removal(
        &mut self,
        member: &Member,
        replacement: Option<MemberId>,
    ) -> Result<(), Rejection> {
        let path = RawPath(member.path());
        match member.role() {
            Role::Active | Role::Metadata { is_leaving: false } => {}
            Role::Spare => {
                return Err(impossible!(
                    "{path} is a spare and holds no data; `remove` it without `--as`"
                ));
            }
            Role::Leaving if !member.is_readable() => {
                return Err(impossible!(
                    "{path} is leaving already; wait for that, or `remove` it to give up on the data that only it can supply"
                ));
            }
            Role::Leaving | Role::Metadata { is_leaving: true } => {
                return Err(impossible!(
                    "{path} is leaving already; wait for that, or `jobs cancel`"
                ));
            }
        }
        self.plan_departure(member, replacement)
    }

    /// Makes `member` leave, and writes it off if it is missing now.
    pub fn plan_departure(
        &mut self,
        member: &Member,
        replacement: Option<MemberId>,
    ) -> Result<(), Rejection> {
        let path = RawPath(member.path());
        let written_off = !member.is_readable();
        let mut groups = self.store.index().groups()?;
        groups.retain(|group| {
            let unreadable = group.members.iter().filter(|&&id| is_unreadable(self.pool, id));
            group.members.contains(&member.id()) && unreadable.count() > group.shape.parity()
        });
        if written_off && !groups.is_empty() {
            self.plan.reply.warnings.push(format!(
                "{} is on more missing backends than it has parities. The job waits for each of them to \
                 return or to be removed like {path}; once all are removed, part of that data is lost permanently",
                HumanBytes(groups.iter().map(|group| group.data_bytes).sum()),
            ));
        }
        self.plan.departure = Some(Departure { member: member.id(), replacement, written_off });
        self.plan.change.roles.push((member.id(), member.role().leaving()));
        Ok(())
    }

    pub fn require_all_present(&self, except: Option<MemberId>) -> Result<(), Rejection> {
        let Some(absent) = absent_members(self.pool).find(|member| Some(member.id()) != except)
        else {
            return Ok(());
        };
        Err(impossible!(
            "{} is offline, and this needs every backend; plug it back in, or `replace` or `remove` it first",
            RawPath(absent.path())
        ))
    }

    /// Requires that parity + 1 catalog replicas remain without `member`, as far as there are
    /// backends for them.
    pub fn require_other_replicas(&self, member: &Member) -> Result<(), Rejection> {
        let others: Vec<_> =
            online_members(self.pool).filter(|other| other.id() != member.id()).collect();
        let replicas = others.iter().filter(|other| self.pool.has_replica(other)).count();
        if !self.pool.has_replica(member)
            || replicas >= others.len().clamp(1, self.shape.parity() + 1)
        {
            return Ok(());
        }
        Err(impossible!(
            "{} holds one of the last catalog replicas; wait until another backend has one, which takes {} of space",
            RawPath(member.path()),
            HumanBytes(self.store.catalog().size_bytes()),
        ))
    }

    /// The member at `path`, if it holds the parity columns of a promotion that was cancelled.
    pub fn left_by_cancelled_promotion(
        &self,
        path: &RawPath,
    ) -> Result<Option<Arc<Member>>, Rejection> {
        let has_extra_backend = self.active.len() > self.shape.width();
        let member = self.member_at(path).filter(|member| member.role() == Role::Active);
        let Some(member) = member.filter(|_| has_extra_backend) else {
            return Ok(None);
        };
        let has_extra_parity = |group: &Group| {
            group.shape.parity() > self.shape.parity() && group.members.contains(&member.id())
        };
        Ok(self.store.index().groups()?.iter().any(has_extra_parity).then_some(member))
    }

    fn member_at(&self, path: &RawPath) -> Option<Arc<Member>> {
        online_members(self.pool).find(|member| member.path() == path.0)
    }
}
