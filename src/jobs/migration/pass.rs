//! One job's pass over the segments, which makes each conform.
//!
//! The pass covers only segments that ended before it began, so it finishes under steady writes. It
//! iterates once for each level of protection, lowest first. A segment that is blocked is skipped,
//! and blocks the job only when nothing else is left.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::rules::{Action, Scope};
use super::view::PoolView;

use crate::jobs::membership::{is_complete, is_present};
use crate::jobs::repair::damage;
use crate::jobs::rows::Progress;
use crate::jobs::worker::{
    Assignments, Context, Obstacle, StepResult, Worker, commit_open_segment,
};
use crate::pool::{Fault, MemberId};
use crate::store::{Address, Segment, Span, Store};

pub(crate) struct Migration {
    scope: Scope,
    /// `None` until the first step.
    pass: Option<Pass>,
}

impl Migration {
    pub fn worker(scope: Scope) -> Box<dyn Worker> {
        Box::new(Self { scope, pass: None })
    }
}

impl Worker for Migration {
    fn estimate(&self, store: &Store, assignments: &Assignments) -> Result<u64, Fault> {
        PoolView::new(store, self.scope, assignments).pending_bytes(store)
    }

    fn step(&mut self, context: &Context, progress: &mut Progress) -> Result<StepResult, Fault> {
        let store = context.fs.store();
        let view = PoolView::new(store, self.scope, &context.assignments);
        // Stripes must not narrow for lack of space that a commit would free.
        let is_low_on_space = view.rules.achievable != Some(view.rules.shape);
        if is_low_on_space && context.has_uncommitted_work && is_complete(store.pool()) {
            return Ok(StepResult::NeedsCommit);
        }
        let pass = match &mut self.pass {
            Some(pass) => pass,
            None => {
                let end = commit_open_segment(store)?;
                let pending_bytes = context.measure.remaining(store, view.pending_bytes(store)?);
                progress.total_bytes = progress.done_bytes + pending_bytes;
                self.pass.insert(Pass { end, levels: levels(store, &view)?, ..Pass::default() })
            }
        };
        PassStep { pass, context, store, view: &view, progress, handled_bytes: 0 }.run()
    }
}

#[derive(Default)]
struct Pass {
    end: Address,
    /// The levels of protection that remain, with the current level last.
    levels: Vec<usize>,
    cursor: Address,
    /// How far the segment at the cursor has been evacuated.
    evacuated_to: Address,
    /// Segments with bytes beyond repair, which are tried only once.
    given_up: BTreeSet<Address>,
    /// The last segment whose columns could not move because some of its bytes need a missing
    /// member. It is evacuated instead, which protects its readable bytes and keeps its columns for
    /// the rest.
    salvaged: Option<Address>,
    obstacle: Option<Obstacle>,
    /// Whether this pass has changed a segment, and so may have cleared the obstacle.
    has_advanced: bool,
    /// The progress that the segment being evacuated stands for, and how much of that has been
    /// counted.
    evacuation_bytes: (u64, u64),
}

/// One step of a pass.
struct PassStep<'a> {
    pass: &'a mut Pass,
    context: &'a Context<'a>,
    store: &'a Store,
    view: &'a PoolView,
    progress: &'a mut Progress,
    /// The data bytes that this step has handled.
    handled_bytes: u64,
}

impl PassStep<'_> {
    fn run(mut self) -> Result<StepResult, Fault> {
        let Some(&level) = self.pass.levels.last() else {
            return self.finish();
        };
        let limit = self.store.pool().limits().migration_scan_segments;
        let mut segments = self.store.index().segments(self.pass.cursor, limit)?;
        segments.retain(|segment| segment.span().start < self.pass.end);
        if segments.is_empty() {
            self.pass.levels.pop();
            (self.pass.cursor, self.pass.evacuated_to) = (Address(0), Address(0));
        }
        for (index, segment) in segments.iter().enumerate() {
            self.pass.cursor = segment.span().start;
            let mut due = Vec::new();
            for next in segments[index..].iter().take(self.context.segments) {
                if !self.is_due(next, level)? {
                    break;
                }
                due.push(Arc::clone(next));
            }
            if !due.is_empty() && self.conform(&due)? {
                return Ok(StepResult::Advanced(self.handled_bytes));
            }
            self.pass.cursor = segment.span().end();
        }
        Ok(StepResult::Advanced(0))
    }

    fn is_due(&self, segment: &Segment, level: usize) -> Result<bool, Fault> {
        let span = segment.span();
        Ok(self.view.rules.protection(segment.shape(), &segment.members()) == level
            && (self.is_part_way(span) || !self.pass.given_up.contains(&span.start))
            && self.store.index().live(segment)?.bytes > 0)
    }

    /// Does the next action that the first of the `due` segments needs, and says whether there was
    /// one. If the action is a column rewrite, the following segments get theirs too.
    fn conform(&mut self, due: &[Arc<Segment>]) -> Result<bool, Fault> {
        let segment = &due[0];
        let is_to_be_salvaged = self.pass.salvaged == Some(segment.span().start)
            && self.view.rules.may_salvage(segment.shape(), &segment.members());
        match self.view.action_for(segment) {
            Action::Leave => return Ok(false),
            Action::Blocked(obstacle) => {
                self.pass.obstacle.get_or_insert(obstacle);
                return Ok(false);
            }
            Action::RewriteColumns(..) if !is_to_be_salvaged => return self.rewrite_columns(due),
            Action::RewriteColumns(..) | Action::Evacuate => self.evacuate_slice(segment)?,
            Action::Seal => {
                self.store.seal(segment)?;
                (self.pass.cursor, self.pass.has_advanced) = (segment.span().end(), true);
            }
        }
        Ok(true)
    }

    fn evacuate_slice(&mut self, segment: &Segment) -> Result<(), Fault> {
        let (span, len) = (segment.span(), self.store.pool().limits().migration_slice_bytes);
        let slice = Span { start: span.start.max(self.pass.evacuated_to), len }.overlap(span);
        if !self.is_part_way(span) {
            self.pass.evacuation_bytes = (self.context.measure.of(self.store, segment)?, 0);
        }
        let unreadable = self.context.fs.evacuate(slice)?;
        self.pass.evacuated_to = slice.end();
        self.note_handled(segment, slice, unreadable)?;
        // The segment's progress is counted in proportion to the addresses that are done.
        let (whole_bytes, counted_bytes) = &mut self.pass.evacuation_bytes;
        let covered = u128::from(slice.end() - span.start);
        let done_bytes = (u128::from(*whole_bytes) * covered / u128::from(span.len.max(1))) as u64;
        self.progress.done_bytes += done_bytes - std::mem::replace(counted_bytes, done_bytes);
        Ok(())
    }

    /// Says whether the cursor has advanced.
    fn rewrite_columns(&mut self, due: &[Arc<Segment>]) -> Result<bool, Fault> {
        let (start, run) = (self.pass.cursor, self.view.plan_column_rewrites(due));
        for ((segment, _), outcome) in run.iter().zip(self.store.rewrite_columns(&run)?) {
            let (rules, members) = (&self.view.rules, segment.members());
            let absent = rules.absent(&members).min_by_key(|member| rules.is_written_off(*member));
            let lost = match (outcome, absent) {
                // A bad block that can only be rebuilt with the missing member.
                (Err(Fault::Damaged { .. }), Some(member)) => {
                    if rules.may_salvage(segment.shape(), &members) {
                        self.pass.cursor = segment.span().start;
                        self.pass.salvaged = Some(self.pass.cursor);
                        return Ok(true);
                    }
                    self.pass.obstacle.get_or_insert(Obstacle::Absent(member));
                    self.pass.cursor = segment.span().end();
                    break;
                }
                (Err(fault @ Fault::Damaged { .. }), None) => {
                    let lost = self.store.scrub(segment, true)?.lost;
                    (!lost.is_empty()).then_some(lost).ok_or(fault)?
                }
                (lost, _) => lost?,
            };
            self.note_handled(segment, segment.span(), lost)?;
            self.progress.done_bytes += self.context.measure.of(self.store, segment)?;
        }
        Ok(self.pass.cursor > start)
    }

    /// Records that `part` of `segment` is done, except for the `lost` bytes.
    fn note_handled(
        &mut self,
        segment: &Segment,
        part: Span,
        lost: Vec<Span>,
    ) -> Result<(), Fault> {
        // Bytes that were unreadable because a member has just gone offline are not beyond repair.
        if !lost.is_empty() && !segment.members().into_iter().any(|id| self.has_just_left(id)) {
            damage::add(self.store, segment.span().start, lost)?;
            self.progress.met_damage = true;
            self.pass.given_up.insert(segment.span().start);
        }
        self.pass.has_advanced = true;
        self.handled_bytes += part.len.min(segment.data_bytes());
        if part.end() == segment.span().end() {
            self.pass.cursor = part.end();
        }
        Ok(())
    }

    /// Whether a member has gone offline since the view was taken.
    fn has_just_left(&self, id: MemberId) -> bool {
        self.view.rules.is_present(id)
            && !self.store.pool().member(id).is_some_and(|member| is_present(&member))
    }

    fn is_part_way(&self, span: Span) -> bool {
        span.start < self.pass.evacuated_to && self.pass.evacuated_to < span.end()
    }

    fn finish(self) -> Result<StepResult, Fault> {
        match self.pass.obstacle.take() {
            None => Ok(StepResult::Finished),
            Some(obstacle) if !self.pass.has_advanced => Ok(StepResult::Blocked(obstacle)),
            Some(_) => {
                self.store.commit()?;
                self.pass.levels = levels(self.store, self.view)?;
                self.pass.has_advanced = false;
                Ok(StepResult::Advanced(0))
            }
        }
    }
}

/// The levels of protection that any segment has, highest first.
fn levels(store: &Store, view: &PoolView) -> Result<Vec<usize>, Fault> {
    let groups = store.index().groups()?;
    let levels: BTreeSet<_> =
        groups.iter().map(|group| view.rules.protection(group.shape, &group.members)).collect();
    Ok(levels.into_iter().rev().collect())
}
