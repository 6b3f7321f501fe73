//! Puts the pool's present state into the terms of [`Goal::decide`].

use super::JobKind;
use super::decision::{Decision, Goal, Placement, Scope, Standing};
use super::ledger::Job;
use crate::code::Shape;
use crate::pool::{Fault, Member, MemberId, Pool, Role, Room};
use crate::store::{Cohort, Segment, Store};

/// The pool's settings, members and free space at one moment.
pub(super) struct Survey {
    pub goal: Goal,
    room: Room,
}

/// Who is in the pool, in which role, and whether present. Work is planned anew when it changes.
pub(super) type Attendance = Vec<(MemberId, Role, bool)>;

pub(super) fn attendance(pool: &Pool) -> Attendance {
    pool.members().iter().map(|member| (member.id(), member.role(), is_present(member))).collect()
}

/// Whether jobs can count on `member`. One that is leaving need only be read.
pub(super) fn is_present(member: &Member) -> bool {
    member.is_online() || (member.role() == Role::Leaving && member.is_readable())
}

/// Whether every member that is meant to hold data is there.
pub(super) fn is_complete(pool: &Pool) -> bool {
    pool.members().iter().all(|member| member.role() != Role::Active || is_present(member))
}

impl Survey {
    /// The view of a job of `kind`. It honours the wishes of all `jobs`, so that no segment is
    /// moved twice.
    pub fn new<'a>(
        pool: &Pool,
        kind: JobKind,
        jobs: impl Iterator<Item = &'a Job> + Clone,
    ) -> Self {
        let (room, for_moving) = (pool.room(), pool.room().for_moving());
        let shape = pool.settings().shape;
        let standing = |member: &Member| {
            let mut departures = jobs.clone().filter_map(|job| job.departure);
            let departure = departures.find(|departure| departure.member == member.id());
            Standing {
                role: member.role(),
                present: is_present(member),
                free_bytes: for_moving.free_bytes(member.id()),
                heir: departure.and_then(|departure| departure.heir),
                written_off: departure.is_some_and(|departure| departure.written_off),
                for_parity: jobs.clone().any(|job| job.parity_member == Some(member.id())),
            }
        };
        let scope = match kind {
            JobKind::Promote => Scope::Promote,
            JobKind::Demote => Scope::Demote,
            JobKind::Grow => Scope::Spread,
            JobKind::Shrink | JobKind::Convert => Scope::Restripe,
            JobKind::Replace | JobKind::CatchUp | JobKind::Scrub => Scope::Mend,
        };
        let members = pool.members().iter().map(|member| (member.id(), standing(member))).collect();
        Self { goal: Goal { scope, shape, reach: room.shape_for(shape), members }, room }
    }

    pub fn decide(&self, segment: &Segment) -> Decision {
        self.decide_for(
            segment.shape(),
            segment.members(),
            segment.is_sealed(),
            segment.column_bytes(0),
        )
    }

    /// The data in segments that do not conform yet, judging each cohort by its average segment.
    pub fn pending_bytes(&self, store: &Store) -> Result<u64, Fault> {
        let is_pending = |cohort: &&Cohort| {
            let layout = cohort.shape.layout();
            let cell_bytes =
                cohort.data_bytes / cohort.segments.max(1) / layout.data_cells() as u64;
            let column_bytes = cell_bytes * layout.column(0).len() as u64;
            self.decide_for(cohort.shape, cohort.members.clone(), cohort.sealed, column_bytes)
                != Decision::Leave
        };
        Ok(store.census()?.iter().filter(is_pending).map(|cohort| cohort.data_bytes).sum())
    }

    fn decide_for(
        &self,
        shape: Shape,
        members: Vec<MemberId>,
        sealed: bool,
        column_bytes: u64,
    ) -> Decision {
        let reach_when_freed = if self.goal.reach == Some(self.goal.shape) {
            self.goal.reach
        } else {
            let freed = members
                .iter()
                .fold(self.room.clone(), |room, &member| room.credit(member, column_bytes));
            freed.shape_for(self.goal.shape)
        };
        self.goal.decide(&Placement { shape, members, sealed, column_bytes, reach_when_freed })
    }
}
