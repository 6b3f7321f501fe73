//! One job's pass over the segments, making each conform.
//!
//! The pass covers only segments that ended before it began, so it ends under steady writes. It
//! goes over them once for each level of protection, lowest first. A segment that cannot be done
//! now is passed over, and holds up the job only when nothing else is left.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::rules::Action;
use super::view::PoolView;
use crate::fs::Filesystem;
use crate::jobs::measure::Measure;
use crate::jobs::membership::is_present;
use crate::jobs::repair::damage;
use crate::jobs::rows::Progress;
use crate::jobs::worker::{Context, Obstacle, StepResult};
use crate::pool::Fault;
use crate::store::{Address, Columns, Segment, Span, Store};

pub(super) struct Pass {
    end: Address,
    /// The levels of protection still to go over, the present one last.
    levels: Vec<usize>,
    cursor: Address,
    /// How far the segment at the cursor has been evacuated.
    evacuated_to: Address,
    /// Segments with bytes beyond repair, which are tried only once.
    given_up: BTreeSet<Address>,
    /// The last segment whose columns could not move because some of its bytes need an absent member.
    /// It is evacuated instead, which protects all other bytes and keeps its columns for those.
    salvaged: Option<Address>,
    obstacle: Option<Obstacle>,
    /// Whether this pass has changed a segment, and so may have cleared the obstacle.
    has_advanced: bool,
    measure: Measure,
    /// What the segment that is being evacuated counts for, and how much of that is done.
    evacuation_bytes: (u64, u64),
    /// The data that this step has handled.
    step_bytes: u64,
}

impl Pass {
    pub fn begin(
        store: &Store,
        view: &PoolView,
        measure: Measure,
        progress: &mut Progress,
    ) -> Result<Self, Fault> {
        let end = store.end_segment()?;
        store.commit()?;
        progress.total_bytes =
            progress.done_bytes + measure.remaining(store, view.pending_bytes(store)?);
        Ok(Self {
            end,
            levels: levels(store, view)?,
            cursor: Address(0),
            evacuated_to: Address(0),
            given_up: BTreeSet::new(),
            salvaged: None,
            obstacle: None,
            has_advanced: false,
            measure,
            evacuation_bytes: (0, 0),
            step_bytes: 0,
        })
    }

    pub fn step(
        &mut self,
        context: &Context,
        view: &PoolView,
        progress: &mut Progress,
    ) -> Result<StepResult, Fault> {
        let store = context.fs.store();
        let Some(&level) = self.levels.last() else {
            return self.finish(store, view);
        };
        let mut segments =
            store.segments(self.cursor, store.pool().limits().migration_scan_segments)?;
        segments.retain(|segment| segment.span().start < self.end);
        if segments.is_empty() {
            self.levels.pop();
            (self.cursor, self.evacuated_to) = (Address(0), Address(0));
        }
        for (index, segment) in segments.iter().enumerate() {
            self.cursor = segment.span().start;
            let mut due = Vec::new();
            for next in segments[index..].iter().take(context.segments) {
                if !self.is_due(store, view, next, level)? {
                    break;
                }
                due.push(Arc::clone(next));
            }
            if self.conform(context.fs, view, &due, progress)? {
                return Ok(StepResult::Advanced(std::mem::take(&mut self.step_bytes)));
            }
            self.cursor = segment.span().end();
        }
        Ok(StepResult::Advanced(0))
    }

    fn is_due(
        &self,
        store: &Store,
        view: &PoolView,
        segment: &Segment,
        level: usize,
    ) -> Result<bool, Fault> {
        Ok(view.target.protection(segment.shape(), &segment.members()) == level
            && (self.is_part_way(segment.span()) || !self.given_up.contains(&segment.span().start))
            && store.live_bytes(segment)? > 0)
    }

    /// Does the next thing that the first of the `due` segments needs, and says whether there was
    /// any. If that is new columns, those after it get theirs too.
    fn conform(
        &mut self,
        fs: &Filesystem,
        view: &PoolView,
        due: &[Arc<Segment>],
        progress: &mut Progress,
    ) -> Result<bool, Fault> {
        let Some(segment) = due.first() else {
            return Ok(false);
        };
        let (store, span) = (fs.store(), segment.span());
        let action = match view.action_for(segment) {
            Action::RewriteColumns(..) if self.is_to_be_salvaged(view, segment) => Action::Evacuate,
            action => action,
        };
        match action {
            Action::Leave => return Ok(false),
            Action::Blocked(obstacle) => {
                self.obstacle.get_or_insert(obstacle);
                return Ok(false);
            }
            Action::RewriteColumns(..) => {
                return self.rewrite_columns(store, view, &view.rewrites_columns(due), progress);
            }
            Action::Seal => {
                store.seal(segment)?;
                (self.cursor, self.has_advanced) = (span.end(), true);
            }
            Action::Evacuate => {
                let start = span.start.max(self.evacuated_to);
                let slice = Span {
                    start,
                    len: (span.end().0 - start.0)
                        .min(fs.store().pool().limits().migration_slice_bytes),
                };
                if !self.is_part_way(span) {
                    self.evacuation_bytes = (self.measure.of(store, segment)?, 0);
                }
                let unreadable = fs.evacuate(slice)?;
                self.evacuated_to = slice.end();
                self.note_lost(store, view, segment, unreadable, progress)?;
                self.note_covered(segment, slice);
                progress.done_bytes += self.count_evacuated(span);
            }
        }
        Ok(true)
    }

    /// Says whether it got any further.
    fn rewrite_columns(
        &mut self,
        store: &Store,
        view: &PoolView,
        run: &[(&Segment, Columns)],
        progress: &mut Progress,
    ) -> Result<bool, Fault> {
        let start = self.cursor;
        for ((segment, _), outcome) in run.iter().zip(store.rewrite_columns(run)?) {
            let (target, members) = (&view.target, segment.members());
            let absent = target.absent(&members).min_by_key(|it| target.is_written_off(*it));
            let lost = match (outcome, absent) {
                // A bad block that only the absent member can make up for.
                (Err(Fault::Damaged { .. }), Some(member)) => {
                    if target.may_salvage(segment.shape(), &members) {
                        self.cursor = segment.span().start;
                        self.salvaged = Some(self.cursor);
                        return Ok(true);
                    }
                    self.obstacle.get_or_insert(Obstacle::Absent(member));
                    self.cursor = segment.span().end();
                    break;
                }
                (Err(fault @ Fault::Damaged { .. }), None) => {
                    Some(store.scrub(segment, true)?.lost)
                        .filter(|it| !it.is_empty())
                        .ok_or(fault)?
                }
                (lost, _) => lost?,
            };
            self.note_lost(store, view, segment, lost, progress)?;
            self.note_covered(segment, segment.span());
            progress.done_bytes += self.measure.of(store, segment)?;
        }
        Ok(self.cursor > start)
    }

    fn note_lost(
        &mut self,
        store: &Store,
        view: &PoolView,
        segment: &Segment,
        lost: Vec<Span>,
        progress: &mut Progress,
    ) -> Result<(), Fault> {
        // What could not be read because a member left just now is not beyond repair.
        if !lost.is_empty() && !has_lost_members(store, view, segment) {
            damage::add(store, segment.span().start, lost)?;
            progress.met_damage = true;
            self.given_up.insert(segment.span().start);
        }
        Ok(())
    }

    fn note_covered(&mut self, segment: &Segment, covered: Span) {
        self.has_advanced = true;
        self.step_bytes += covered.len;
        if covered.end() == segment.span().end() {
            self.cursor = covered.end();
        }
    }

    /// Returns how much the slice that has just been evacuated from the segment at `span` counts for.
    fn count_evacuated(&mut self, span: Span) -> u64 {
        let (whole_bytes, counted_bytes) = &mut self.evacuation_bytes;
        let covered = u128::from(self.evacuated_to.0 - span.start.0);
        let done_bytes = (u128::from(*whole_bytes) * covered / u128::from(span.len.max(1))) as u64;
        done_bytes - std::mem::replace(counted_bytes, done_bytes)
    }

    fn is_to_be_salvaged(&self, view: &PoolView, segment: &Segment) -> bool {
        self.salvaged == Some(segment.span().start)
            && view.target.may_salvage(segment.shape(), &segment.members())
    }

    fn is_part_way(&self, span: Span) -> bool {
        span.start < self.evacuated_to && self.evacuated_to < span.end()
    }

    fn finish(&mut self, store: &Store, view: &PoolView) -> Result<StepResult, Fault> {
        match self.obstacle.take() {
            None => Ok(StepResult::Finished),
            Some(obstacle) if !self.has_advanced => Ok(StepResult::Blocked(obstacle)),
            Some(_) => {
                store.commit()?;
                self.levels = levels(store, view)?;
                self.has_advanced = false;
                Ok(StepResult::Advanced(0))
            }
        }
    }
}

/// Whether a backend of `segment` has gone since `view` was taken.
fn has_lost_members(store: &Store, view: &PoolView, segment: &Segment) -> bool {
    segment.members().into_iter().any(|member| {
        let was_present = view.target.members.get(&member).is_some_and(|it| it.present);
        was_present && !store.pool().member(member).is_some_and(|it| is_present(&it))
    })
}

/// The levels of protection that any segment has, highest first.
fn levels(store: &Store, view: &PoolView) -> Result<Vec<usize>, Fault> {
    let groups = store.groups()?;
    let levels: BTreeSet<_> =
        groups.iter().map(|it| view.target.protection(it.shape, &it.members)).collect();
    Ok(levels.into_iter().rev().collect())
}
