//! Collects the pool's state for [`MigrationRules::action_for`]. A view is used for one step.

use std::sync::Arc;

use super::rules::{Action, BackendView, MigrationRules, Scope, SegmentLayout, column_bytes};
use crate::code::Shape;
use crate::jobs::membership::is_present;
use crate::jobs::worker::Assignments;
use crate::pool::{Fault, FreeSpace, Member, MemberId};
use crate::store::{ColumnAssignment, Framing, Group, Segment, Store};

/// The pool's settings, members and free space at one moment.
#[derive(Clone)]
pub(super) struct PoolView {
    pub rules: MigrationRules,
    framing: Framing,
    free_space: FreeSpace,
}

impl PoolView {
    pub fn new(store: &Store, scope: Scope, assignments: &Assignments) -> Self {
        let pool = store.pool();
        let shape = pool.settings().shape;
        let (free_space, for_moving) =
            (pool.free_space().sparing_the_slow(shape), pool.free_space().for_moving());
        let backend = |member: &Member| {
            // A member has a second departure if the administrator has since written it off.
            let departures = || {
                assignments.departures.iter().filter(|departure| departure.member == member.id())
            };
            BackendView {
                role: member.role(),
                present: is_present(member),
                free_bytes: for_moving.free_bytes(member.id()),
                replacement: departures().find_map(|departure| departure.replacement),
                written_off: departures().any(|departure| departure.written_off),
                for_parity: assignments.parity_members.contains(&member.id()),
            }
        };
        let members = pool.members().iter().map(|member| (member.id(), backend(member))).collect();
        let (achievable, domains) = (free_space.shape_for(shape), pool.failure_domains());
        let can_separate = domains.any_shared() && fits_if_rewritten(store, shape);
        Self {
            rules: MigrationRules { scope, shape, achievable, members, domains, can_separate },
            framing: Framing::of(pool),
            free_space,
        }
    }

    pub fn action_for(&self, segment: &Segment) -> Action {
        let (shape, column_bytes) = (segment.shape(), segment.column_bytes(0));
        self.action_for_layout(
            shape,
            segment.members(),
            (segment.is_sealed(), segment.framing()),
            column_bytes,
        )
    }

    /// The new columns for the leading `segments` that need only a column rewrite. Each segment is
    /// planned within the free space that the segments before it leave.
    pub fn plan_column_rewrites<'a>(
        &self,
        segments: &'a [Arc<Segment>],
    ) -> Vec<(&'a Segment, ColumnAssignment)> {
        let mut view = self.clone();
        let plan = |segment: &'a Arc<Segment>| {
            let Action::RewriteColumns(shape, members) = view.action_for(segment) else {
                return None;
            };
            let old = segment.members();
            for (column, member) in members.iter().enumerate() {
                let receiver = view.rules.members.get_mut(member);
                if let Some(receiver) = receiver.filter(|_| old.get(column) != Some(member)) {
                    let bytes = column_bytes(shape, column, segment.column_bytes(0));
                    receiver.free_bytes = receiver.free_bytes.saturating_sub(bytes);
                }
            }
            let written_off =
                old.into_iter().filter(|member| self.rules.is_written_off(*member)).collect();
            Some((&**segment, ColumnAssignment { shape, members, written_off }))
        };
        // When spreading, the space that one move frees decides the next move.
        let most = if self.rules.scope == Scope::Spread { 1 } else { segments.len() };
        segments.iter().take(most).map_while(plan).collect()
    }

    /// The data in segments that do not conform yet, judging each group by its average segment.
    pub fn pending_bytes(&self, store: &Store) -> Result<u64, Fault> {
        let is_pending = |group: &&Group| {
            let layout = group.shape.layout();
            let cell_bytes = group.data_bytes / group.segments.max(1) / layout.data_cells() as u64;
            let column_bytes = cell_bytes * layout.column(0).len() as u64;
            let Group { shape, ref members, sealed, framing, .. } = **group;
            self.action_for_layout(shape, members.clone(), (sealed, framing), column_bytes)
                != Action::Leave
        };
        Ok(store.index().groups()?.iter().filter(is_pending).map(|group| group.data_bytes).sum())
    }

    fn action_for_layout(
        &self,
        shape: Shape,
        members: Vec<MemberId>,
        (sealed, framing): (bool, Framing),
        column_bytes: u64,
    ) -> Action {
        let achievable_when_freed = if self.rules.achievable == Some(self.rules.shape) {
            self.rules.achievable
        } else {
            let freed = members.iter().fold(self.free_space.clone(), |free_space, &member| {
                free_space.credit(member, column_bytes)
            });
            freed.shape_for(self.rules.shape)
        };
        let has_current_framing = framing == self.framing;
        let layout = SegmentLayout {
            shape,
            members,
            sealed,
            has_current_framing,
            column_bytes,
            achievable_when_freed,
        };
        self.rules.action_for(&layout)
    }
}

/// Whether all data would fit, with a sixteenth to spare, if it were placed as new data is.
fn fits_if_rewritten(store: &Store, shape: Shape) -> bool {
    let members = store.pool().members();
    let emptied = members.iter().fold(store.pool().free_space(), |free_space, member| {
        free_space.credit(member.id(), member.used_bytes())
    });
    let data_bytes = store.usage().rewritten_bytes(store.pool().compression());
    emptied.capacity_bytes(shape) >= data_bytes + data_bytes / 16
}
