//! Detects sequential reads, and decides how far to read ahead of them. Does no I/O.
//!
//! A stream is read ahead one window at a time. A disk has to seek between windows, so each is as
//! long as the stream's history justifies and its share of the cache allows.

use std::ops::Range;
use std::time::Duration;

const MOST_STREAMS: usize = 64;
/// A stream must have read this much sequentially before read-ahead starts.
const SEQUENTIAL_BYTES: u64 = 256 << 10;
/// The kernel's own requests arrive out of order by up to about this much.
const MAX_DISORDER_BYTES: u64 = 12 << 20;
const MAX_WINDOW_BYTES: u64 = 32 << 20;
/// A stream that has not been read for this long gives up its share of the cache.
const DORMANT_AFTER: Duration = Duration::from_secs(10);

/// What a stream reads through.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum StreamKind {
    /// The address space. This serves small files that are read in the order they were written.
    Addresses,
    File(u64),
}

impl StreamKind {
    /// A window is at most this many times what its stream has read. A reader of a file's first MiB
    /// is likely to want the rest.
    fn growth(self) -> u64 {
        if self == Self::Addresses { 4 } else { 32 }
    }
}

pub(super) struct Streams {
    /// How much all streams together may have read ahead, on average.
    budget_bytes: u64,
    /// Most recent last.
    streams: Vec<Stream>,
}

struct Stream {
    kind: StreamKind,
    next: u64,
    read_bytes: u64,
    fetched_to: u64,
    wants_a_share_until: Duration,
}

impl Streams {
    pub(super) fn new(budget_bytes: u64) -> Self {
        Self { budget_bytes, streams: Vec::new() }
    }

    /// Notes a `read`, and returns the range to read ahead, which goes no further than `end`. The
    /// stream's last `discounted_bytes` do not count towards the size of the window.
    pub(super) fn follow(
        &mut self,
        kind: StreamKind,
        read: Range<u64>,
        end: u64,
        discounted_bytes: u64,
        now: Duration,
    ) -> Option<Range<u64>> {
        let mut stream = self.take(kind, &read);
        // Only forward progress counts, or random reads of a small file would look like a stream.
        let progress_bytes = read.end.saturating_sub(read.start.max(stream.next));
        let earned_bytes = (stream.read_bytes + progress_bytes).saturating_sub(discounted_bytes);
        let is_sequential = stream.read_bytes > 0 && earned_bytes >= SEQUENTIAL_BYTES;
        stream.read_bytes += progress_bytes;
        stream.next = stream.next.max(read.end);

        let others = self.streams.iter().filter(|other| now < other.wants_a_share_until).count();
        let share_bytes = self.budget_bytes / (others as u64 + 1);
        let window_bytes = (kind.growth() * earned_bytes).min(share_bytes).min(MAX_WINDOW_BYTES);
        let start = stream.fetched_to.max(read.start);
        let ahead = start..start.max(stream.next).saturating_add(window_bytes).min(end);
        let is_due = is_sequential
            && start.saturating_sub(stream.next) <= window_bytes / 2
            && !ahead.is_empty();
        if is_due {
            stream.fetched_to = ahead.end;
        }
        let wants_a_share = is_sequential && stream.next < end;
        stream.wants_a_share_until = if wants_a_share { now + DORMANT_AFTER } else { now };
        self.streams.push(stream);
        is_due.then_some(ahead)
    }

    /// Removes and returns the stream that `read` continues, or returns a new stream.
    fn take(&mut self, kind: StreamKind, read: &Range<u64>) -> Stream {
        let continues = |stream: &mut Stream| {
            let disorder_bytes = match (kind, stream.fetched_to) {
                (StreamKind::File(_), 1..) => MAX_DISORDER_BYTES,
                _ => (2 * stream.read_bytes).min(MAX_DISORDER_BYTES / 4),
            };
            stream.kind == kind && stream.next.abs_diff(read.start) <= disorder_bytes
        };
        // Reads that overtook others have begun streams of their own.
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
            // Random reads evict each other before they evict a stream.
            let older = &self.streams[..MOST_STREAMS / 4 * 3];
            let unproven = older.iter().position(|stream| stream.fetched_to == 0);
            self.streams.remove(unproven.unwrap_or(0));
        }
        let wants_a_share_until = Duration::ZERO;
        Stream { kind, next: read.start, read_bytes: 0, fetched_to: 0, wants_a_share_until }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BUDGET_BYTES: u64 = 80 << 20;

    /// The lengths of the read-ahead windows for interleaved reads of `files` files.
    fn windows(files: u64, starts: impl Iterator<Item = u64>, len: u64) -> Vec<u64> {
        let mut streams = Streams::new(BUDGET_BYTES);
        let reads = starts.flat_map(|start| (0..files).map(move |file| (file, start..start + len)));
        let follow = |(file, range)| {
            streams.follow(StreamKind::File(file), range, 1 << 30, 0, Duration::ZERO)
        };
        reads.filter_map(follow).map(|ahead| ahead.end - ahead.start).collect()
    }

    #[test]
    fn a_stream_is_fetched_once_in_long_windows_and_random_reads_not_at_all() {
        let alone = windows(1, (0..8192).map(|index| index << 17), 1 << 17);
        assert_eq!(alone.iter().sum::<u64>(), (1 << 30) - (1 << 17));
        assert!(alone.len() < 40, "{alone:?}");
        let mut random = fastrand::Rng::with_seed(1);
        assert_eq!(windows(1, (0..100_000).map(|_| random.u64(..1 << 18) << 12), 4096), [0; 0]);
    }

    #[test]
    fn reads_that_come_out_of_order_are_one_stream() {
        let mut starts: Vec<u64> = (0..1024).map(|index| index << 20).collect();
        starts[2..].chunks_mut(8).for_each(|some| fastrand::Rng::with_seed(some[0]).shuffle(some));
        let windows = windows(1, starts.into_iter(), 1 << 20);
        assert!(windows.iter().sum::<u64>() <= 1 << 30 && windows.len() < 40, "{windows:?}");
    }

    #[test]
    fn streams_share_the_budget() {
        let together = windows(10, (0..1000).map(|index| index << 17), 1 << 17);
        assert_eq!(together.last(), Some(&(BUDGET_BYTES / 10)));
    }
}
