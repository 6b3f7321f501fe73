//! Noticing reads that follow one another, and saying how far to fetch ahead of them. Pure.
//!
//! A stream is given its bytes in turns. A disk has to jump between turns, so they are as long as
//! the stream has earned and the cache can hold for all streams together.

use std::ops::Range;
use std::time::Duration;

const MOST_STREAMS: usize = 64;
/// Reads must have followed one another for this long before any is anticipated.
const PROOF_BYTES: u64 = 256 << 10;
/// The kernel's own requests come out of order by up to about this much.
const MAX_DISORDER_BYTES: u64 = 12 << 20;
const MAX_WINDOW_BYTES: u64 = 32 << 20;
/// A stream that has not been read for this long gives up its share of the cache.
const DORMANT_AFTER: Duration = Duration::from_secs(10);

/// What the positions of a stream count through.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Trail {
    /// It also serves many small files that are read in the order they were written.
    Addresses,
    File(u64),
}

impl Trail {
    /// A turn is at most this many times what its stream has read. Who reads a file's first MiB is
    /// likely to want the rest.
    fn growth(self) -> u64 {
        if self == Self::Addresses { 4 } else { 32 }
    }
}

/// A read, as one step along a trail.
pub(super) struct Stride {
    pub(super) trail: Trail,
    pub(super) range: Range<u64>,
    /// Where the trail ends.
    pub(super) end: u64,
    /// So many of the stream's last bytes say nothing of what comes after them.
    pub(super) discounted_bytes: u64,
}

pub(super) struct Streams {
    /// What all may have fetched ahead together, on average.
    budget_bytes: u64,
    /// Most recent last.
    streams: Vec<Stream>,
}

struct Stream {
    trail: Trail,
    next: u64,
    read_bytes: u64,
    fetched_to: u64,
    wants_a_share_until: Duration,
}

impl Streams {
    pub(super) fn new(budget_bytes: u64) -> Self {
        Self { budget_bytes, streams: Vec::new() }
    }

    /// Notes a read, and returns what to fetch for those after it.
    pub(super) fn follow(&mut self, stride: Stride, now: Duration) -> Option<Range<u64>> {
        let Stride { trail, range: read, end, discounted_bytes } = stride;
        let mut stream = self.take(trail, &read);
        // Only headway counts, or random reads of a small file would pass for a stream.
        let headway_bytes = read.end.saturating_sub(read.start.max(stream.next));
        let earned_bytes = (stream.read_bytes + headway_bytes).saturating_sub(discounted_bytes);
        let is_proven = stream.read_bytes > 0 && earned_bytes >= PROOF_BYTES;
        stream.read_bytes += headway_bytes;
        stream.next = stream.next.max(read.end);

        let others = self.streams.iter().filter(|other| now < other.wants_a_share_until).count();
        let share_bytes = self.budget_bytes / (others as u64 + 1);
        let window_bytes = (trail.growth() * earned_bytes).min(share_bytes).min(MAX_WINDOW_BYTES);
        let start = stream.fetched_to.max(read.start);
        let ahead = start..start.max(stream.next).saturating_add(window_bytes).min(end);
        let is_due =
            is_proven && start.saturating_sub(stream.next) <= window_bytes / 2 && !ahead.is_empty();
        if is_due {
            stream.fetched_to = ahead.end;
        }
        let wants_a_share = is_proven && stream.next < end;
        stream.wants_a_share_until = if wants_a_share { now + DORMANT_AFTER } else { now };
        self.streams.push(stream);
        is_due.then_some(ahead)
    }

    /// The stream that `read` goes on with, or a new one.
    fn take(&mut self, trail: Trail, read: &Range<u64>) -> Stream {
        let continues = |stream: &mut Stream| {
            let disorder_bytes = match (trail, stream.fetched_to) {
                (Trail::File(_), 1..) => MAX_DISORDER_BYTES,
                _ => (2 * stream.read_bytes).min(MAX_DISORDER_BYTES / 4),
            };
            stream.trail == trail && stream.next.abs_diff(read.start) <= disorder_bytes
        };
        // Reads that overtook the others have begun streams of their own.
        let join = |one: Stream, other: Stream| Stream {
            next: one.next.max(other.next),
            read_bytes: one.read_bytes.max(other.read_bytes),
            fetched_to: one.fetched_to.max(other.fetched_to),
            ..one
        };
        if let Some(stream) = self.streams.extract_if(.., continues).reduce(join) {
            return stream;
        }
        if self.streams.len() == MOST_STREAMS {
            // Random reads push one another out before they push out a stream.
            let older = &self.streams[..MOST_STREAMS / 4 * 3];
            let unproven = older.iter().position(|stream| stream.fetched_to == 0);
            self.streams.remove(unproven.unwrap_or(0));
        }
        let wants_a_share_until = Duration::ZERO;
        Stream { trail, next: read.start, read_bytes: 0, fetched_to: 0, wants_a_share_until }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BUDGET_BYTES: u64 = 80 << 20;

    /// The lengths of the turns that reads of so many `files`, one after the other, are given.
    fn turns(files: u64, starts: impl Iterator<Item = u64>, len: u64) -> Vec<u64> {
        let mut streams = Streams::new(BUDGET_BYTES);
        let reads = starts.flat_map(|start| (0..files).map(move |file| (file, start..start + len)));
        let stride = |(file, range)| Stride {
            trail: Trail::File(file),
            range,
            end: 1 << 30,
            discounted_bytes: 0,
        };
        let follow = |read| streams.follow(stride(read), Duration::ZERO);
        reads.filter_map(follow).map(|ahead| ahead.end - ahead.start).collect()
    }

    #[test]
    fn a_stream_is_fetched_once_in_long_turns_and_random_reads_not_at_all() {
        let alone = turns(1, (0..8192).map(|index| index << 17), 1 << 17);
        assert_eq!(alone.iter().sum::<u64>(), (1 << 30) - (1 << 17));
        assert!(alone.len() < 40, "{alone:?}");
        let mut random = fastrand::Rng::with_seed(1);
        assert_eq!(turns(1, (0..100_000).map(|_| random.u64(..1 << 18) << 12), 4096), [0; 0]);
    }

    #[test]
    fn reads_that_come_out_of_order_are_one_stream() {
        let mut starts: Vec<u64> = (0..1024).map(|index| index << 20).collect();
        starts[2..].chunks_mut(8).for_each(|some| fastrand::Rng::with_seed(some[0]).shuffle(some));
        let turns = turns(1, starts.into_iter(), 1 << 20);
        assert!(turns.iter().sum::<u64>() <= 1 << 30 && turns.len() < 40, "{turns:?}");
    }

    #[test]
    fn streams_share_the_budget() {
        let together = turns(10, (0..1000).map(|index| index << 17), 1 << 17);
        assert_eq!(together.last(), Some(&(BUDGET_BYTES / 10)));
    }
}
