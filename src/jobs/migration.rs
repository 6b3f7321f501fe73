//! One job's walk over the segments, making each conform.
//!
//! The walk covers only segments that ended before it began, so it ends under steady writes. It
//! goes over them once for each level of protection, lowest first. A segment that cannot be done
//! now is passed over, and holds up the job only when nothing else is left.

use std::collections::BTreeSet;

use super::damage;
use super::decision::{Decision, Obstacle};
use super::ledger::Tally;
use super::survey::{Survey, is_present};
use crate::fs::Filesystem;
use crate::pool::Fault;
use crate::store::{Address, Segment, Span, Store};

/// The most that is rewritten in one step.
const SLICE_BYTES: u64 = 16 << 20;

/// The most segments that are looked at in one step.
const SCAN_SEGMENTS: usize = 256;

/// What a step of a job came to.
pub(super) enum Progress {
    /// It handled this much data, perhaps none, and has more to do.
    Advanced(u64),
    Blocked(Obstacle),
    Finished,
}

pub(super) struct Migration {
    end: Address,
    /// The levels of protection still to walk, the present one last.
    levels: Vec<usize>,
    cursor: Address,
    /// How far the segment at the cursor has been evacuated.
    evacuated_to: Address,
    /// Segments with bytes beyond repair, which are tried only once.
    given_up: BTreeSet<Address>,
    obstacle: Option<Obstacle>,
    /// Whether this walk has changed a segment, and so may have cleared the obstacle.
    has_advanced: bool,
}

impl Migration {
    pub fn begin(store: &Store, survey: &Survey, tally: &mut Tally) -> Result<Self, Fault> {
        let end = store.end_segment()?;
        store.commit()?;
        tally.total_bytes = tally.done_bytes + survey.pending_bytes(store)?;
        Ok(Self {
            end,
            levels: levels(store, survey)?,
            cursor: Address(0),
            evacuated_to: Address(0),
            given_up: BTreeSet::new(),
            obstacle: None,
            has_advanced: false,
        })
    }

    pub fn step(
        &mut self,
        fs: &Filesystem,
        survey: &Survey,
        tally: &mut Tally,
    ) -> Result<Progress, Fault> {
        let store = fs.store();
        let Some(&level) = self.levels.last() else {
            return self.conclude(store, survey);
        };
        let mut segments = store.segments(self.cursor, SCAN_SEGMENTS)?;
        segments.retain(|segment| segment.span().start < self.end);
        if segments.is_empty() {
            self.levels.pop();
            (self.cursor, self.evacuated_to) = (Address(0), Address(0));
        }
        for segment in segments {
            let span = segment.span();
            self.cursor = span.start;
            let is_due = survey.goal.protection(segment.shape(), &segment.members()) == level
                && (self.is_part_way(span) || !self.given_up.contains(&span.start))
                && store.live_bytes(&segment)? > 0;
            if is_due && let Some(bytes) = self.conform(fs, survey, &segment, tally)? {
                self.has_advanced = true;
                tally.done_bytes += bytes;
                return Ok(Progress::Advanced(bytes));
            }
            self.cursor = span.end();
        }
        Ok(Progress::Advanced(0))
    }

    /// Does the next thing that `segment` needs, if any, and returns how much data that covered.
    fn conform(
        &mut self,
        fs: &Filesystem,
        survey: &Survey,
        segment: &Segment,
        tally: &mut Tally,
    ) -> Result<Option<u64>, Fault> {
        let store = fs.store();
        let span = segment.span();
        let (covered, lost) = match survey.decide(segment) {
            Decision::Leave => return Ok(None),
            Decision::Blocked(obstacle) => {
                self.obstacle.get_or_insert(obstacle);
                return Ok(None);
            }
            Decision::Seal => {
                store.seal(segment)?;
                self.cursor = span.end();
                return Ok(Some(0));
            }
            Decision::Recolumn(shape, members) => {
                let absent = survey.goal.absent(&segment.members()).next();
                match (store.recolumn(segment, shape, &members), absent) {
                    // A bad block that only the absent member can make up for.
                    (Err(Fault::Damaged { .. }), Some(member)) => {
                        self.obstacle.get_or_insert(Obstacle::Absent(member));
                        return Ok(None);
                    }
                    (Err(fault @ Fault::Damaged { .. }), None) => {
                        match store.scrub(segment, true)?.lost {
                            lost if lost.is_empty() => return Err(fault),
                            lost => (span, lost),
                        }
                    }
                    (lost, _) => (span, lost?),
                }
            }
            Decision::Evacuate => {
                let start = span.start.max(self.evacuated_to);
                let slice = Span { start, len: (span.end().0 - start.0).min(SLICE_BYTES) };
                let unreadable = fs.evacuate(slice)?;
                self.evacuated_to = slice.end();
                (slice, unreadable)
            }
        };
        let has_lost_members = segment.members().into_iter().any(|member| {
            let was_present = survey.goal.members.get(&member).is_some_and(|it| it.present);
            was_present && !store.pool().member(member).is_some_and(|it| is_present(&it))
        });
        // What could not be read because a member left just now is not beyond repair.
        if !lost.is_empty() && !has_lost_members {
            damage::add(store, span.start, lost)?;
            tally.met_damage = true;
            self.given_up.insert(span.start);
        }
        if covered.end() == span.end() {
            self.cursor = span.end();
        }
        Ok(Some(covered.len))
    }

    fn is_part_way(&self, span: Span) -> bool {
        span.start < self.evacuated_to && self.evacuated_to < span.end()
    }

    fn conclude(&mut self, store: &Store, survey: &Survey) -> Result<Progress, Fault> {
        match self.obstacle.take() {
            None => Ok(Progress::Finished),
            Some(obstacle) if !self.has_advanced => Ok(Progress::Blocked(obstacle)),
            Some(_) => {
                store.commit()?;
                self.levels = levels(store, survey)?;
                self.has_advanced = false;
                Ok(Progress::Advanced(0))
            }
        }
    }
}

/// The levels of protection that any segment has, highest first.
fn levels(store: &Store, survey: &Survey) -> Result<Vec<usize>, Fault> {
    let census = store.census()?;
    let levels: BTreeSet<_> =
        census.iter().map(|it| survey.goal.protection(it.shape, &it.members)).collect();
    Ok(levels.into_iter().rev().collect())
}
