//! Putting a pool together from the directories that can be found.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::attach::{Attachment, Miss, attach, peek, stranger, visit_all};
use super::label::{Label, LabelError, Seat, State};
use super::{Access, Health, Labels, Lineup, Member, MemberId, Pool, PoolId, Refusal, Role};
use crate::backend::Host;

impl Pool {
    /// Opens the pool that `directories` belong to. Members that are not among them are looked
    /// for at their last paths. Nothing is written.
    pub(crate) fn open(
        host: Arc<dyn Host>,
        directories: &[PathBuf],
        mut access: Access,
    ) -> Result<Arc<Self>, Refusal> {
        let mut search = Search::among(host, directories, access)?;
        let latest = search.look_at_last_paths()?;
        search.refuse_divergence(&latest)?;

        let claims = search
            .found
            .values()
            .map(|found| found.label.claimed_by.max(found.label.state.stamp.epoch));
        let epoch = claims.max().unwrap_or(0) + 1;
        let mut warnings = search.warnings(&latest);
        let (present, total) = (search.count_present(&latest), latest.roster.seats.len());
        if 2 * present <= total && !access.degraded && !access.read_only {
            access.read_only = true;
            warnings.push(format!(
                "the pool is read-only, as only {present} of its {total} backends are present; plug \
                 the others in and mount again, or use `-o degraded` if they are gone for good"
            ));
        }
        let members =
            latest.roster.seats.iter().map(|seat| search.seat(seat, &latest, access)).collect();
        Ok(Self::assemble(search.host, search.pool, access, epoch, latest, members, warnings))
    }

    pub(super) fn assemble(
        host: Arc<dyn Host>,
        id: PoolId,
        access: Access,
        epoch: u64,
        latest: State,
        members: Vec<Arc<Member>>,
        warnings: Vec<String>,
    ) -> Arc<Self> {
        Arc::new(Self {
            id,
            host,
            access,
            epoch,
            warnings,
            lineup: RwLock::new(Lineup {
                settings: latest.roster.settings,
                members,
                expelled: Vec::new(),
            }),
            labels: Mutex::new(Labels { latest, settled: None }),
            revision: 0.into(),
            space_measured_at: Mutex::default(),
            checkups: Mutex::default(),
        })
    }
}

/// How a member that has just been found starts out. In a read-only pool there will be no commit
/// to admit it, so its label has to speak for it.
pub(super) fn health_on_arrival(member: MemberId, latest: &State, access: Access) -> Health {
    if access.read_only && latest.current.contains(&member) {
        Health::Online
    } else {
        Health::Joining
    }
}

struct Found {
    label: Label,
    attachment: Attachment,
}

struct Search {
    host: Arc<dyn Host>,
    access: Access,
    pool: PoolId,
    found: BTreeMap<MemberId, Found>,
    /// Every path that gave no member, and why.
    misses: BTreeMap<PathBuf, String>,
}

impl Search {
    /// Starts from the directories that the user named, of which any wrong one is refused.
    fn among(
        host: Arc<dyn Host>,
        directories: &[PathBuf],
        access: Access,
    ) -> Result<Self, Refusal> {
        let peeks = visit_all(&host, directories, access.io_timeout, |host, typed| {
            let path = host.resolve(typed)?;
            Ok::<_, Miss>((peek(host, &path), path))
        });
        let (mut labelled, mut misses) = (Vec::<(PathBuf, Label)>::new(), BTreeMap::new());
        for (typed, peeked) in directories.iter().zip(peeks) {
            match peeked.unwrap_or_else(|miss| (Err(miss), typed.clone())) {
                (_, path) if labelled.iter().any(|(other, _)| *other == path) => {
                    return Err(Refusal::GivenTwice { path });
                }
                (Ok(label), path) => {
                    // One directory by two paths would otherwise be refused for our own lock on it.
                    let is_twin = |(_, other): &&(_, Label)| other.member == label.member;
                    if let Some((twin, _)) = labelled.iter().find(is_twin) {
                        return Err(cloned(&label, twin.clone(), path));
                    }
                    labelled.push((path, label));
                }
                (Err(miss), path) => _ = misses.insert(path.clone(), tolerate(miss, &path)?),
            }
        }
        let labelled: Vec<_> =
            labelled.into_iter().map(|(path, label)| (path, label.pool)).collect();
        let votes = |pool: &PoolId| labelled.iter().filter(|(_, other)| other == pool).count();
        let Some(pool) = labelled.iter().rev().map(|(_, pool)| *pool).max_by_key(votes) else {
            let reasons =
                misses.iter().map(|(path, reason)| format!("{path:?}: {reason}")).collect();
            return Err(Refusal::NoPool { reasons });
        };
        if let Some((path, theirs)) = labelled.iter().find(|(_, other)| *other != pool) {
            return Err(stranger(path, *theirs, pool));
        }

        let mut search = Self { host, access, pool, found: BTreeMap::new(), misses };
        let paths: Vec<_> = labelled.into_iter().map(|(path, _)| path).collect();
        for (path, outcome) in paths.iter().zip(search.attach_all(&paths)) {
            match outcome.map(|attachment| search.add(attachment)) {
                Ok(added) => added?,
                Err(miss) => _ = search.misses.insert(path.clone(), tolerate(miss, path)?),
            }
        }
        Ok(search)
    }

    /// Follows the newest label to the members not yet found, until that turns up nothing newer.
    fn look_at_last_paths(&mut self) -> Result<State, Refusal> {
        loop {
            let states = self.found.values().map(|found| &found.label.state);
            let Some(latest) = states.max_by_key(|state| state.stamp).cloned() else {
                return Err(Refusal::NoPool { reasons: self.misses.values().cloned().collect() });
            };
            let unfound =
                latest.roster.seats.iter().filter(|seat| !self.found.contains_key(&seat.member));
            let mut paths: Vec<_> = unfound
                .map(|seat| seat.path().to_owned())
                .filter(|path| !self.has_tried(path))
                .collect();
            paths.sort();
            paths.dedup();
            if paths.is_empty() {
                return Ok(latest);
            }
            for (path, outcome) in paths.iter().zip(self.attach_all(&paths)) {
                match outcome.and_then(|attachment| self.add(attachment).map_err(Miss::Refused)) {
                    Ok(()) => {}
                    Err(Miss::Refused(
                        refusal @ (Refusal::InUse { .. } | Refusal::TooNew { .. }),
                    )) => return Err(refusal),
                    Err(miss) => _ = self.misses.insert(path.clone(), miss.reason()),
                }
            }
        }
    }

    fn has_tried(&self, path: &Path) -> bool {
        self.misses.contains_key(path)
            || self.found.values().any(|found| found.attachment.path == path)
    }

    fn attach_all(&self, paths: &[PathBuf]) -> Vec<Result<Attachment, Miss>> {
        let (pool, exclusive) = (self.pool, !self.access.read_only);
        visit_all(&self.host, paths, self.access.io_timeout, move |host, path| {
            attach(host, path, pool, exclusive)
        })
    }

    fn add(&mut self, attachment: Attachment) -> Result<(), Refusal> {
        let Some(label) = attachment.label.clone() else {
            return Ok(());
        };
        let Some(twin) = self.found.get(&label.member) else {
            self.found.insert(label.member, Found { label, attachment });
            return Ok(());
        };
        Err(cloned(&label, twin.attachment.path.clone(), attachment.path))
    }

    fn refuse_divergence(&self, latest: &State) -> Result<(), Refusal> {
        let members =
            self.found.values().filter(|found| latest.roster.seat(found.label.member).is_some());
        let (theirs, ours): (Vec<_>, Vec<_>) =
            members.partition(|found| found.label.has_diverged_from(latest));
        let paths = |side: Vec<&Found>| {
            side.into_iter().map(|found| found.attachment.path.clone()).collect()
        };
        if theirs.is_empty() {
            Ok(())
        } else {
            Err(Refusal::Diverged { ours: paths(ours), theirs: paths(theirs) })
        }
    }

    fn count_present(&self, latest: &State) -> usize {
        latest.roster.seats.iter().filter(|seat| self.found.contains_key(&seat.member)).count()
    }

    fn why_missing(&self, seat: &Seat) -> String {
        self.misses
            .get(seat.path())
            .cloned()
            .unwrap_or_else(|| "another backend is in its place".into())
    }

    fn warnings(&self, latest: &State) -> Vec<String> {
        let seats = &latest.roster.seats;
        let missing: Vec<_> =
            seats.iter().filter(|seat| !self.found.contains_key(&seat.member)).collect();
        let mut warnings: Vec<_> = missing
            .iter()
            .map(|seat| format!("backend {:?} is missing: {}", seat.path(), self.why_missing(seat)))
            .collect();
        for (path, reason) in
            self.misses.iter().filter(|(path, _)| missing.iter().all(|seat| seat.path() != *path))
        {
            warnings.push(format!("{path:?} is left out: {reason}"));
        }
        for found in
            self.found.values().filter(|found| latest.roster.seat(found.label.member).is_none())
        {
            warnings.push(format!(
                "{:?} is left out: it was removed from the pool",
                found.attachment.path
            ));
        }
        let lost = missing.iter().filter(|seat| seat.role == Role::Active).count();
        let parity = latest.roster.settings.shape.parity();
        if lost > parity {
            warnings.push(format!(
                "too few backends left: {lost} are missing and parity covers {parity}, so files may \
                 give I/O errors until more are plugged back in"
            ));
        }
        warnings
    }

    fn seat(&mut self, seat: &Seat, latest: &State, access: Access) -> Arc<Member> {
        let reason = self.why_missing(seat);
        let member = Member::new(
            &self.host,
            access.io_timeout,
            seat.member,
            seat.role,
            seat.path().to_owned(),
            reason,
        );
        if let Some(found) = self.found.remove(&seat.member) {
            member.attach(found.attachment, health_on_arrival(seat.member, latest, access));
        }
        member
    }
}

/// Two paths have the same member. The original is the one where it was last seen, or the first.
fn cloned(label: &Label, first: PathBuf, second: PathBuf) -> Refusal {
    if label.state.roster.seat(label.member).is_some_and(|seat| seat.path() == second) {
        Refusal::Cloned { clone: first, original: second }
    } else {
        Refusal::Cloned { clone: second, original: first }
    }
}

/// A directory that was named may be away, but not out of bounds.
fn tolerate(miss: Miss, path: &Path) -> Result<String, Refusal> {
    match miss {
        Miss::Refused(refusal) => Err(refusal),
        Miss::Absent(LabelError::Io(cause)) if cause.kind() == ErrorKind::PermissionDenied => {
            Err(Refusal::Unusable { path: path.to_owned(), cause })
        }
        Miss::Absent(error) => Ok(error.to_string()),
    }
}
