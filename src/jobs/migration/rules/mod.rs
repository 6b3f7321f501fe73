//! Decides what one segment needs in order to conform to the pool's settings and roles. Does no
//! I/O.
//!
//! Every migration is a loop over this decision, which keeps these rules:
//!
//! - No step leaves a segment with fewer parities than both it had and the pool aims for.
//! - The same holds for the disk failures that it survives, where members share disks.
//! - No column is dropped while a member that holds one is missing, unless that member is leaving.
//! - No data is given up that a missing member could supply, unless the administrator has written
//!   that member off.
//! - A segment that is narrow because the smaller backends are full stays as it is.

use std::collections::BTreeMap;

use crate::code::{Code, Shape};
use crate::jobs::worker::Obstacle;
use crate::pool::{FailureDomains, MemberId, Role};

/// How far a job goes to bring a segment to the pool's shape. All of them move columns off
/// members that are leaving.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    /// Add parities, and leave every existing column file alone.
    Promote,
    /// Drop parities, in place wherever the code allows.
    Demote,
    /// Rewrite segments that are narrower or have less parity than they could have now.
    Fix,
    /// Rewrite every segment whose shape differs from the pool's.
    Restripe,
    /// Restripe, and rewrite every segment whose compression or encryption differs from the pool's.
    Convert,
    /// Restripe, and move columns from the fullest members to the emptiest.
    Spread,
}

/// The state of the pool that the rules are applied to.
#[derive(Clone, Debug)]
pub(super) struct MigrationRules {
    pub scope: Scope,
    pub shape: Shape,
    /// The shape that a segment written now would get.
    pub achievable: Option<Shape>,
    pub members: BTreeMap<MemberId, BackendView>,
    pub domains: FailureDomains,
    /// Whether there is space to rewrite all segments that have too many columns on one disk. Their
    /// stripes get narrower, so rewriting only some would fill the pool and make it no safer.
    pub can_separate: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct BackendView {
    pub role: Role,
    pub present: bool,
    pub free_bytes: u64,
    /// Where the columns of a leaving member should go.
    pub replacement: Option<MemberId>,
    /// It was missing when the administrator removed it, so nothing waits for its return.
    pub written_off: bool,
    /// It was added to hold a further parity.
    pub for_parity: bool,
}

/// A segment's shape and backends.
#[derive(Clone, Debug)]
pub(super) struct SegmentLayout {
    pub shape: Shape,
    pub members: Vec<MemberId>,
    pub sealed: bool,
    /// Whether it was written with the compression and encryption that the pool has now.
    pub has_current_framing: bool,
    /// The size of the first column. The others follow from the layout.
    pub column_bytes: u64,
    /// The shape that its bytes could get once its own columns were freed.
    pub achievable_when_freed: Option<Shape>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Leave,
    Seal,
    RewriteColumns(Shape, Vec<MemberId>),
    Evacuate,
    Blocked(Obstacle),
}

/// The size of column `column` of `shape`, in a segment whose first column has `first_bytes`.
pub(crate) fn column_bytes(shape: Shape, column: usize, first_bytes: u64) -> u64 {
    let height = |column| shape.layout().column(column).len() as u64;
    first_bytes.div_ceil(height(0)) * height(column)
}

impl MigrationRules {
    pub fn action_for(&self, segment: &SegmentLayout) -> Action {
        let in_place = self.shape_in_place(segment);
        let evacuation = self.may_evacuate(segment.shape, &segment.members);
        if self.wants_rewrite(segment, in_place) {
            match evacuation {
                Ok(()) => return Action::Evacuate,
                Err(obstacle) if self.scope != Scope::Fix => return Action::Blocked(obstacle),
                Err(_) => {}
            }
        }
        let must_move = segment.members.iter().any(|&member| self.is_leaving(member));
        if must_move || in_place != segment.shape {
            match (self.assign_columns(segment, in_place), evacuation) {
                (Ok(members), _) => return Action::RewriteColumns(in_place, members),
                // Stripes that span all members have none left for another parity.
                (Err(Obstacle::OutOfSpace), Ok(()))
                    if self.scope == Scope::Fix
                        && self.achievable.is_some_and(|achievable| {
                            achievable.parity() > segment.shape.parity()
                        }) =>
                {
                    return Action::Evacuate;
                }
                // A parity that cannot be added yet must not block the repair of other segments.
                (Err(_), _) if self.scope == Scope::Fix && !must_move => {}
                (Err(Obstacle::OutOfSpace), Ok(())) if self.scope != Scope::Promote => {
                    return Action::Evacuate;
                }
                (Err(Obstacle::OutOfSpace), Err(obstacle)) | (Err(obstacle), _) => {
                    return Action::Blocked(obstacle);
                }
            }
        }
        self.improvement(segment).unwrap_or(Action::Leave)
    }

    /// The improvement, if any, that is worth making to a segment that already conforms.
    fn improvement(&self, segment: &SegmentLayout) -> Option<Action> {
        let is_whole = self.absent(&segment.members).next().is_none();
        if !is_whole || matches!(self.scope, Scope::Promote | Scope::Demote) {
            return None;
        }
        let spread = (self.scope == Scope::Spread).then(|| self.spread(segment)).flatten();
        spread.or((!segment.sealed).then_some(Action::Seal))
    }

    /// A stripe needs space on as many members as it is wide, so free space is most useful when it
    /// is spread evenly. This moves one column if that evens it out.
    fn spread(&self, segment: &SegmentLayout) -> Option<Action> {
        let free_bytes =
            |member: &MemberId| self.members.get(member).map_or(0, |backend| backend.free_bytes);
        let (column, fullest) =
            segment.members.iter().enumerate().min_by_key(|(_, member)| free_bytes(member))?;
        let others: Vec<_> =
            segment.members.iter().copied().filter(|member| member != fullest).collect();
        let (parity, failures) =
            (segment.shape.parity(), self.required_tolerance(segment, segment.shape));
        let emptiest = self
            .destinations()
            .filter(|member| !segment.members.contains(member))
            .filter(|member| {
                self.domains.can_survive(&[&others[..], &[*member]].concat(), parity, failures)
            })
            .max_by_key(free_bytes)?;
        let moved_bytes = column_bytes(segment.shape, column, segment.column_bytes);
        (free_bytes(&emptiest) > free_bytes(fullest) + 2 * moved_bytes).then(|| {
            let mut members = segment.members.clone();
            members[column] = emptiest;
            Action::RewriteColumns(segment.shape, members)
        })
    }

    /// How many more of `members` a segment can lose. Zero also if it has lost too many.
    pub fn protection(&self, shape: Shape, members: &[MemberId]) -> usize {
        shape.parity().saturating_sub(self.absent(members).count())
    }

    /// How many disk failures a new segment with `parity` would survive.
    fn best_tolerance(&self, parity: usize) -> usize {
        self.domains.best_tolerance(self.destinations(), parity.min(self.shape.parity()))
    }

    /// How many disk failures `segment` must still survive once it has been given `shape`.
    fn required_tolerance(&self, segment: &SegmentLayout, shape: Shape) -> usize {
        let present = segment.members.iter().copied().filter(|member| self.is_present(*member));
        let now = self.domains.tolerance(present, self.protection(segment.shape, &segment.members));
        now.min(self.best_tolerance(shape.parity()))
    }

    /// Whether `segment` has so many columns on one disk that rewriting it would make it safer.
    fn needs_separating(&self, segment: &SegmentLayout) -> bool {
        let mut staying = segment.members.clone();
        staying.retain(|member| !self.is_leaving(*member));
        let parity = segment.shape.parity();
        self.can_separate
            && segment.achievable_when_freed.is_some()
            && !self.domains.can_survive(&staying, parity, self.best_tolerance(parity))
    }

    /// A missing member that may return, and without which a segment on `members` cannot be read.
    pub fn awaited(&self, shape: Shape, members: &[MemberId]) -> Option<MemberId> {
        if self.absent(members).count() <= shape.parity() {
            return None;
        }
        self.absent(members).find(|member| !self.is_written_off(*member))
    }

    /// Whether nothing waits for `member` to return.
    pub fn is_written_off(&self, member: MemberId) -> bool {
        self.members.get(&member).is_none_or(|backend| backend.written_off)
    }

    /// Whether the readable bytes of a segment may be evacuated, when its columns cannot move
    /// because only a missing member could supply the other bytes.
    pub fn may_salvage(&self, shape: Shape, members: &[MemberId]) -> bool {
        self.scope != Scope::Promote && self.may_evacuate(shape, members).is_ok()
    }

    /// The shape closest to the pool's that `segment` can get without rewriting its data.
    fn shape_in_place(&self, segment: &SegmentLayout) -> Shape {
        let (own, wanted) = (segment.shape, self.shape.parity());
        if own.parity() > wanted {
            let may_lower = !matches!(self.scope, Scope::Promote | Scope::Fix);
            return own.with_parity(wanted).filter(|_| may_lower).unwrap_or(own);
        }
        let mut promoted =
            (own.parity() + 1..=wanted).rev().filter_map(|parity| own.with_parity(parity));
        // A repair adds the parity that is possible now, and does not wait until two are.
        let is_achievable = |shape: &Shape| {
            self.scope == Scope::Fix && self.assign_columns(segment, *shape).is_ok()
        };
        promoted.clone().find(is_achievable).or(promoted.next()).unwrap_or(own)
    }

    fn wants_rewrite(&self, segment: &SegmentLayout, in_place: Shape) -> bool {
        let rank = |shape: Shape| (shape.parity(), shape.width());
        let would_gain = segment
            .achievable_when_freed
            .is_some_and(|achievable| rank(achievable) > rank(in_place));
        match self.scope {
            Scope::Promote => in_place.parity() < self.shape.parity(),
            Scope::Demote => in_place.parity() != self.shape.parity(),
            Scope::Fix => would_gain || self.needs_separating(segment),
            Scope::Convert if !segment.has_current_framing => true,
            Scope::Restripe | Scope::Convert | Scope::Spread => {
                let narrowed = in_place.code() == Code::Code56
                    && in_place.parity() == self.shape.parity()
                    && in_place.width() < self.shape.width();
                let as_wide_as_space_allows =
                    narrowed && !would_gain && self.narrowed_by().is_none();
                (in_place != self.shape && !as_wide_as_space_allows)
                    || self.needs_separating(segment)
            }
        }
    }

    fn may_evacuate(&self, shape: Shape, members: &[MemberId]) -> Result<(), Obstacle> {
        self.may_drop_columns(shape, members)?;
        let parity = self.achievable.map(|achievable| achievable.parity());
        match self.narrowed_by() {
            // The copy would have to be rewritten again, which is only worthwhile if it gains
            // parity.
            Some(absent) if parity <= Some(shape.parity()) => Err(Obstacle::Absent(absent)),
            _ if parity < Some(shape.parity().min(self.shape.parity())) => {
                Err(Obstacle::OutOfSpace)
            }
            _ => Ok(()),
        }
    }

    fn may_drop_columns(&self, shape: Shape, members: &[MemberId]) -> Result<(), Obstacle> {
        let staying = self.absent(members).find(|&member| !self.is_leaving(member));
        let awaited = staying.or_else(|| self.awaited(shape, members));
        awaited.map_or(Ok(()), |member| Err(Obstacle::Absent(member)))
    }

    /// Assigns a member to each column of `shape`, and moves no column that can stay.
    fn assign_columns(
        &self,
        segment: &SegmentLayout,
        shape: Shape,
    ) -> Result<Vec<MemberId>, Obstacle> {
        if shape.width() < segment.shape.width() {
            self.may_drop_columns(segment.shape, &segment.members)?;
        } else if let Some(member) = self.awaited(segment.shape, &segment.members) {
            return Err(Obstacle::Absent(member));
        }
        let member_of = |column: usize| segment.members.get(column).copied();
        let mut columns: Vec<_> = (0..shape.width())
            .map(|column| member_of(column).filter(|&member| !self.is_leaving(member)))
            .collect();
        let is_first_choice = |member: MemberId, column: usize| match member_of(column) {
            None => self.members[&member].for_parity,
            Some(leaving) => {
                let replacement =
                    self.members.get(&leaving).and_then(|backend| backend.replacement);
                replacement.or(member_of(shape.width())) == Some(member)
            }
        };
        let survives = |columns: &[Option<MemberId>], further: Option<MemberId>, failures| {
            let members: Vec<_> = columns.iter().flatten().copied().chain(further).collect();
            self.domains.can_survive(&members, shape.parity(), failures)
        };
        let (required, best) =
            (self.required_tolerance(segment, shape), self.best_tolerance(shape.parity()));
        if !survives(&columns, None, required) {
            return Err(Obstacle::OutOfSpace);
        }
        // First choices are assigned first, so that no column takes the replacement meant for
        // another.
        for first_choice_only in [true, false] {
            for column in 0..shape.width() {
                if columns[column].is_some() {
                    continue;
                }
                let needed_bytes = column_bytes(shape, column, segment.column_bytes);
                columns[column] = (self.destinations())
                    .filter(|&member| !columns.contains(&Some(member)))
                    .filter(|&member| !first_choice_only || is_first_choice(member, column))
                    .filter(|member| self.members[member].free_bytes >= needed_bytes)
                    .filter(|&member| survives(&columns, Some(member), required))
                    .max_by_key(|&member| {
                        (survives(&columns, Some(member), best), self.members[&member].free_bytes)
                    });
            }
        }
        let unused_absent = self.absent_active().find(|member| !segment.members.contains(member));
        let members: Option<_> = columns.into_iter().collect();
        members.ok_or(unused_absent.map_or(Obstacle::OutOfSpace, Obstacle::Absent))
    }

    /// A missing member that keeps new segments from having the pool's shape.
    fn narrowed_by(&self) -> Option<MemberId> {
        self.absent_active().next().filter(|_| self.achievable != Some(self.shape))
    }

    /// The members that can take a column.
    fn destinations(&self) -> impl Iterator<Item = MemberId> {
        self.active().filter(|member| self.is_present(*member))
    }

    fn absent_active(&self) -> impl Iterator<Item = MemberId> {
        self.active().filter(|member| !self.is_present(*member))
    }

    fn active(&self) -> impl Iterator<Item = MemberId> {
        self.members.iter().filter(|(_, backend)| backend.role == Role::Active).map(|(id, _)| *id)
    }

    /// The `members` that are not present.
    pub fn absent(&self, members: &[MemberId]) -> impl Iterator<Item = MemberId> {
        members.iter().copied().filter(|member| !self.is_present(*member))
    }

    pub fn is_present(&self, member: MemberId) -> bool {
        self.members.get(&member).is_some_and(|backend| backend.present)
    }

    fn is_leaving(&self, member: MemberId) -> bool {
        self.members.get(&member).is_none_or(|backend| backend.role.is_leaving())
    }
}

#[cfg(test)]
mod tests;
