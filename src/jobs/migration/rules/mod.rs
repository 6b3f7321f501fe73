//! What one segment needs in order to conform to the pool's settings and roles. Pure.
//!
//! Every migration is a loop over this choice, which keeps these rules:
//!
//! - No step leaves a segment with fewer parities than both it had and the pool aims for.
//! - The same holds for the disk failures that it survives, where members share disks.
//! - No column is dropped while a member that holds one is absent, unless that member is leaving.
//! - No data is given up that an absent member could supply, unless the owner has written it off.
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
    /// Rewrite what is narrower or has less parity than it could have now.
    Fix,
    /// Rewrite whatever differs.
    Restripe,
    /// Restripe, and move columns from the fullest members to the emptiest.
    Spread,
}

/// The pool as a job sees it at one moment.
#[derive(Clone, Debug)]
pub(super) struct Target {
    pub scope: Scope,
    pub shape: Shape,
    /// The shape that a segment written now would get.
    pub reach: Option<Shape>,
    pub members: BTreeMap<MemberId, BackendView>,
    pub domains: FailureDomains,
    /// Whether there is space to rewrite all segments that have too many columns on one disk. They
    /// get narrower, so rewriting only some would fill the pool and make it no safer.
    pub can_separate: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct BackendView {
    pub role: Role,
    pub present: bool,
    pub free_bytes: u64,
    /// Where the columns of a leaving member should go.
    pub replacement: Option<MemberId>,
    /// It was gone when the user asked for it to leave, so nothing waits for its return.
    pub written_off: bool,
    /// It was added to hold a further parity.
    pub for_parity: bool,
}

/// Where a segment lies.
#[derive(Clone, Debug)]
pub(super) struct Placement {
    pub shape: Shape,
    pub members: Vec<MemberId>,
    pub sealed: bool,
    /// The size of the first column. The others follow from the layout.
    pub column_bytes: u64,
    /// The shape that its bytes could get once its own columns were freed.
    pub reach_when_freed: Option<Shape>,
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

impl Target {
    pub fn action_for(&self, segment: &Placement) -> Action {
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
                        && self
                            .reach
                            .is_some_and(|reach| reach.parity() > segment.shape.parity()) =>
                {
                    return Action::Evacuate;
                }
                // A parity that cannot be had yet is no reason to hold up the mending of others.
                (Err(_), _) if self.scope == Scope::Fix && !must_move => {}
                (Err(Obstacle::OutOfSpace), Ok(())) if self.scope != Scope::Promote => {
                    return Action::Evacuate;
                }
                (Err(Obstacle::OutOfSpace), Err(obstacle)) | (Err(obstacle), _) => {
                    return Action::Blocked(obstacle);
                }
            }
        }
        self.reclaim_space(segment).unwrap_or(Action::Leave)
    }

    /// What is worth doing to a segment that conforms.
    fn reclaim_space(&self, segment: &Placement) -> Option<Action> {
        let is_whole = self.absent(&segment.members).next().is_none();
        if !is_whole || matches!(self.scope, Scope::Promote | Scope::Demote) {
            return None;
        }
        let spread = (self.scope == Scope::Spread).then(|| self.spread(segment)).flatten();
        spread.or((!segment.sealed).then_some(Action::Seal))
    }

    /// A stripe needs room on as many members as it is wide, so free space is of most use when it
    /// is even. This moves one column if that makes it more so.
    fn spread(&self, segment: &Placement) -> Option<Action> {
        let free_bytes = |member: &MemberId| self.members.get(member).map_or(0, |it| it.free_bytes);
        let (column, fullest) =
            segment.members.iter().enumerate().min_by_key(|(_, it)| free_bytes(it))?;
        let others: Vec<_> = segment.members.iter().copied().filter(|it| it != fullest).collect();
        let (parity, failures) =
            (segment.shape.parity(), self.failures_owed(segment, segment.shape));
        let emptiest = self
            .destinations()
            .filter(|it| !segment.members.contains(it))
            .filter(|it| {
                self.domains.can_survive(&[&others[..], &[*it]].concat(), parity, failures)
            })
            .max_by_key(free_bytes)?;
        let moved_bytes = column_bytes(segment.shape, column, segment.column_bytes);
        (free_bytes(&emptiest) > free_bytes(fullest) + 2 * moved_bytes).then(|| {
            let mut members = segment.members.clone();
            members[column] = emptiest;
            Action::RewriteColumns(segment.shape, members)
        })
    }

    /// How many more of `members` a segment can lose. Zero as well if it has lost too many.
    pub fn protection(&self, shape: Shape, members: &[MemberId]) -> usize {
        shape.parity().saturating_sub(self.absent(members).count())
    }

    /// How many disk failures a new segment with `parity` would survive.
    fn best_tolerance(&self, parity: usize) -> usize {
        self.domains.best_tolerance(self.destinations(), parity.min(self.shape.parity()))
    }

    /// How many disk failures `segment` must still survive once it has been given `shape`.
    fn failures_owed(&self, segment: &Placement, shape: Shape) -> usize {
        let present = segment.members.iter().copied().filter(|it| self.is_present(*it));
        let now = self.domains.tolerance(present, self.protection(segment.shape, &segment.members));
        now.min(self.best_tolerance(shape.parity()))
    }

    /// Whether `segment` has so many columns on one disk that rewriting it would make it safer.
    fn needs_separating(&self, segment: &Placement) -> bool {
        let mut staying = segment.members.clone();
        staying.retain(|member| !self.is_leaving(*member));
        let parity = segment.shape.parity();
        self.can_separate
            && segment.reach_when_freed.is_some()
            && !self.domains.can_survive(&staying, parity, self.best_tolerance(parity))
    }

    /// An absent member without which a segment on `members` cannot be read, and which may return.
    pub fn awaited(&self, shape: Shape, members: &[MemberId]) -> Option<MemberId> {
        if self.absent(members).count() <= shape.parity() {
            return None;
        }
        self.absent(members).find(|member| !self.is_written_off(*member))
    }

    /// Whether nothing waits for `member` to return.
    pub fn is_written_off(&self, member: MemberId) -> bool {
        self.members.get(&member).is_none_or(|it| it.written_off)
    }

    /// Whether the readable bytes of a segment may be rewritten elsewhere, if its columns cannot move
    /// because only an absent member could supply the other bytes.
    pub fn may_salvage(&self, shape: Shape, members: &[MemberId]) -> bool {
        self.scope != Scope::Promote && self.may_evacuate(shape, members).is_ok()
    }

    /// The nearest that `segment` gets to the target without rewriting its data.
    fn shape_in_place(&self, segment: &Placement) -> Shape {
        let (own, wanted) = (segment.shape, self.shape.parity());
        if own.parity() > wanted {
            let may_lower = matches!(self.scope, Scope::Demote | Scope::Restripe | Scope::Spread);
            return own.with_parity(wanted).filter(|_| may_lower).unwrap_or(own);
        }
        let mut promoted = (own.parity() + 1..=wanted).rev().filter_map(|it| own.with_parity(it));
        // Mending takes the parity that can be had now, and does not wait for two.
        let is_within_reach = |shape: &Shape| {
            self.scope == Scope::Fix && self.assign_columns(segment, *shape).is_ok()
        };
        promoted.clone().find(is_within_reach).or(promoted.next()).unwrap_or(own)
    }

    fn wants_rewrite(&self, segment: &Placement, in_place: Shape) -> bool {
        let rank = |shape: Shape| (shape.parity(), shape.width());
        let would_gain = segment.reach_when_freed.is_some_and(|reach| rank(reach) > rank(in_place));
        match self.scope {
            Scope::Promote => in_place.parity() < self.shape.parity(),
            Scope::Demote => in_place.parity() != self.shape.parity(),
            Scope::Fix => would_gain || self.needs_separating(segment),
            Scope::Restripe | Scope::Spread => {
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
        let parity = self.reach.map(|reach| reach.parity());
        match self.narrowed_by() {
            // The copy would need rewriting in its turn, which only more parity is worth.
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

    /// Gives each column of `shape` a member, moving none that can stay.
    fn assign_columns(&self, segment: &Placement, shape: Shape) -> Result<Vec<MemberId>, Obstacle> {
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
                let replacement = self.members.get(&leaving).and_then(|it| it.replacement);
                replacement.or(member_of(shape.width())) == Some(member)
            }
        };
        let survives = |columns: &[Option<MemberId>], further: Option<MemberId>, failures| {
            let members: Vec<_> = columns.iter().flatten().copied().chain(further).collect();
            self.domains.can_survive(&members, shape.parity(), failures)
        };
        let (owed, best) =
            (self.failures_owed(segment, shape), self.best_tolerance(shape.parity()));
        if !survives(&columns, None, owed) {
            return Err(Obstacle::OutOfSpace);
        }
        // First choices go first, so that no column takes the replacement of another.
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
                    .filter(|&member| survives(&columns, Some(member), owed))
                    .max_by_key(|&member| {
                        (survives(&columns, Some(member), best), self.members[&member].free_bytes)
                    });
            }
        }
        let unused_absentee = self.absentees().find(|member| !segment.members.contains(member));
        let members: Option<_> = columns.into_iter().collect();
        members.ok_or(unused_absentee.map_or(Obstacle::OutOfSpace, Obstacle::Absent))
    }

    /// An absent member that keeps new segments from having the pool's shape.
    fn narrowed_by(&self) -> Option<MemberId> {
        self.absentees().next().filter(|_| self.reach != Some(self.shape))
    }

    /// The members that can take a column.
    fn destinations(&self) -> impl Iterator<Item = MemberId> {
        let destinations =
            self.members.iter().filter(|(_, it)| it.role == Role::Active && it.present);
        destinations.map(|(&member, _)| member)
    }

    fn absentees(&self) -> impl Iterator<Item = MemberId> {
        let absent = self.members.iter().filter(|(_, it)| it.role == Role::Active && !it.present);
        absent.map(|(&member, _)| member)
    }

    /// Those of `members` that are not present.
    pub fn absent(&self, members: &[MemberId]) -> impl Iterator<Item = MemberId> {
        members.iter().copied().filter(|member| !self.is_present(*member))
    }

    fn is_present(&self, member: MemberId) -> bool {
        self.members.get(&member).is_some_and(|it| it.present)
    }

    fn is_leaving(&self, member: MemberId) -> bool {
        self.members.get(&member).is_none_or(|it| it.role.is_leaving())
    }
}

#[cfg(test)]
mod tests;
