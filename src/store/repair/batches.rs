//! Reads whole segments in batches, pipelined to keep the disks busy.
//!
//! Batches are small, so that work on the first can start soon. Several are in flight at once, also
//! across the end of a segment.

use std::collections::VecDeque;
use std::iter;
use std::ops::Range;

use crate::pool::Fault;
use crate::store::base::Segment;

/// How many segments are processed as one run. The disks are idle at each end of a run.
pub(crate) const RUN_SEGMENTS: usize = 4;

const BATCH_BLOCKS: usize = 512;
/// How many data blocks are in flight while a batch is processed, unless one batch is larger.
const AHEAD_BLOCKS: usize = 3072;

/// The results for the leading segments of a run. A failure is always the last.
pub(crate) type Outcomes<T> = Vec<Result<T, Fault>>;

/// The data blocks of each batch of whole stripes.
pub(super) fn batches(segment: &Segment) -> impl Iterator<Item = Range<usize>> {
    let after = |batch: &Range<usize>| {
        Some(segment.whole_stripes(batch.end, BATCH_BLOCKS)).filter(|next| !next.is_empty())
    };
    iter::successors(after(&(0..0)), after)
}

/// Yields the reads of `unstarted`, and starts them [`AHEAD_BLOCKS`] early. Each comes with its
/// number of blocks.
pub(super) fn ahead<T>(mut unstarted: impl Iterator<Item = (usize, T)>) -> impl Iterator<Item = T> {
    let mut started = VecDeque::new();
    iter::from_fn(move || {
        while started.iter().skip(1).map(|(blocks, _)| blocks).sum::<usize>() < AHEAD_BLOCKS
            && let Some(next) = unstarted.next()
        {
            started.push_back(next);
        }
        started.pop_front().map(|(_, next)| next)
    })
}

/// Collects the results of `work` up to and including the first failure.
pub(super) fn until_failure<T>(mut work: impl Iterator<Item = Result<T, Fault>>) -> Outcomes<T> {
    let mut outcomes = Vec::new();
    while outcomes.last().is_none_or(Result::is_ok)
        && let Some(outcome) = work.next()
    {
        outcomes.push(outcome);
    }
    outcomes
}
