//! The size and time thresholds of an open pool, in one place.
//!
//! A fault that needs a full cache, a long log or a second batch hides from any test that is smaller
//! than the threshold. So a test can shrink every one of them by its seed, and reach eviction,
//! spilling and batching within seconds. No threshold may affect what is correct, and none is part
//! of the format.

use std::ops::RangeInclusive;
use std::time::Duration;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

/// Declares each threshold as `name: type = default, range`. A test may shrink it to within that range.
/// Durations are given in milliseconds.
macro_rules! limits {
    ($($(#[$doc:meta])* $name:ident: $type:ty = $default:expr, $shrunk:expr;)*) => {
        /// The thresholds that a [`Host`](super::Host) gives to every pool on it.
        #[derive(Clone, Copy, Debug)]
        pub(crate) struct Limits {
            $($(#[$doc])* pub $name: $type,)*
        }

        impl Limits {
            fn choose(mut choose: impl FnMut(u64, RangeInclusive<u64>) -> u64) -> Self {
                Self { $($name: Threshold::from_number(choose($default, $shrunk)),)* }
            }
        }
    };
}

limits! {
    /// The size of redb's cache.
    catalog_cache_bytes: u64 = 48 * MIB, 16 * KIB..=512 * KIB;
    /// How many inner nodes of the catalog's checksum tree are cached.
    catalog_cached_nodes: usize = 4096, 1..=8;
    /// After a read of the catalog has waited for a seek, this many reads fetch the pages around theirs too.
    catalog_read_ahead_runs: usize = 16, 0..=4;
    /// How many changed pages of the catalog a checkpoint keeps in memory.
    catalog_dirty_pages: usize = 2048, 1..=64;
    /// How many changed rows may gather in one layer before they are committed or checkpointed.
    /// This bounds what a mount has to replay after a crash.
    catalog_layer_bytes: u64 = 6 * MIB, 16 * KIB..=512 * KIB;
    /// How often an operation starts again after it has released the catalog's gate to read a page.
    catalog_restarts: usize = 256, 0..=8;
    /// How many rows a checkpoint changes in one transaction of redb.
    checkpoint_batch_rows: usize = 512, 4..=128;
    /// How many rows a compaction copies in one transaction of redb.
    compaction_batch_rows: usize = 4096, 32..=256;
    /// A compaction yields to commits only after this many batches, so that a small one ends.
    compaction_unyielding_batches: usize = 8, 1..=64;
    /// The catalog is not compacted to gain less than this.
    compaction_least_gain_bytes: u64 = 256 * KIB, 64 * KIB..=256 * KIB;
    /// redb doubles its file as it grows. Up to this length, that slack is worth another pass.
    compaction_squeezed_bytes: u64 = 32 * MIB, 64 * KIB..=2 * MIB;
    /// A commit with more rows than this makes a checkpoint instead of a log record.
    log_record_bytes: u64 = 32 * MIB, 32 * KIB..=256 * KIB;
    /// How many pages one step copies to a new replica of the catalog. It must be at least 256.
    replica_step_pages: usize = 1024, 256..=300;

    /// How much file data is written at once. More would keep a commit waiting for no gain.
    write_batch_bytes: u64 = 16 * MIB, 4 * KIB..=256 * KIB;
    /// A segment ends at this many runs of stripes, which keeps its row small and quick to search.
    segment_runs: usize = 512, 2..=32;
    /// How much data is compressed as one frame, all of which is decompressed to read any of it.
    frame_blocks: usize = 16, 1..=16;
    /// A chunk that is compressed or encrypted has at least this size, since each is padded to a block.
    framed_chunk_blocks: usize = 128, 1..=32;
    /// A row of the frame index ends after this many entries.
    frame_row_entries: usize = 256, 1..=16;
    /// How many rows of the frame index are kept decoded.
    cached_frame_rows: usize = 256, 1..=4;
    /// A segment ends at this many blocks of addresses, however well they compress. This bounds the time
    /// that cleaning it takes.
    segment_address_blocks: usize = 1 << 18, 16..=1024;
    /// How many runs of bytes may wait for their addresses. Runs so short that more than this fit in
    /// memory stay scattered however long they wait, and would only leave the next commit more work.
    delayed_runs: usize = 2048, 1..=32;
    /// How much delayed data a commit copies to its addresses while other calls wait.
    allocation_step_bytes: u64 = 2 * MIB, 4 * KIB..=256 * KIB;
    /// A commit is due once this many spans have become live or dead.
    uncommitted_spans: usize = 1 << 17, 16..=512;
    /// How many small synced writes the log carries before their stripe is written.
    inline_writes: u64 = 1024, 1..=8;

    /// How many rows one scan of the tree fetches, and how many extents or shares one transaction
    /// changes.
    batch_rows: usize = 512, 2..=32;
    /// A batch also ends after this much of large rows. A snapshot may keep a version of each, and
    /// the catalog has to allocate their space at once.
    batch_bytes: usize = 32 * KIB, 64..=4 * KIB;
    /// The most file data that one transaction carries.
    transaction_data_bytes: usize = MIB, 4 * KIB..=128 * KIB;
    /// How many extents are read together when data is moved.
    relocation_pieces: usize = 4096, 2..=64;
    /// How much data is read together when it is moved.
    relocation_bytes: u64 = 16 * MIB, 16 * KIB..=512 * KIB;
    /// Read-ahead and defragmenting look at no more extents of a file at once.
    window_extents: usize = 16 << 10, 2..=64;
    /// How many owners, aliases or shares a search keeps in memory. With more, it makes more passes.
    search_items: usize = 1 << 18, 1..=64;
    /// How many inodes or batches of extents one step deletes, of those that a crash left.
    backlog_step_transactions: usize = 32, 1..=4;
    /// How many of a snapshot's versions are looked at while other calls wait.
    freeing_step_versions: usize = 128, 1..=16;
    /// How many transactions one step of the job takes at freeing deleted snapshots.
    freeing_job_transactions: usize = 16, 1..=4;
    /// How many such transactions a writer takes before it looks whether they have freed enough.
    writer_freeing_transactions: usize = 64, 1..=8;
    /// How many rows a rollback restores in one transaction.
    rollback_step_rows: usize = 32, 1..=8;
    /// How many changed inodes a diff looks for at once.
    diff_step_inodes: usize = 64, 1..=8;
    /// How many damaged extents one step looks at, to name their files for `status`.
    naming_step_rows: usize = 16 << 10, 16..=256;
    /// How many segments the inventory looks up at once. A disk must answer within its deadline.
    inventory_batch_segments: usize = 64, 1..=8;
    /// The most segments that one round of cleaning empties.
    cleaning_round_segments: usize = 8, 2..=4;
    /// Dead bytes below this are cleaned only when their space is wanted.
    tolerated_dead_bytes: u64 = 256 * MIB, 256 * KIB..=4 * MIB;
    /// How much of a file is judged and rewritten at once.
    defragment_window_bytes: u64 = 32 * MIB, 64 * KIB..=MIB;
    /// A shorter file takes too few seeks to be defragmented automatically.
    defragment_watched_bytes: u64 = 4 * MIB, 16 * KIB..=256 * KIB;
    /// How long a file must be unused before it is defragmented automatically.
    defragment_quiet_period: Duration = 30_000, 10..=1000;
    /// Background work is committed after this much data.
    job_commit_bytes: u64 = 256 * MIB, 64 * KIB..=4 * MIB;
    /// It is also committed after this long.
    job_commit_period: Duration = 5000, 10..=500;
    /// How long a job, a repair or a background task waits after a failure.
    job_retry_period: Duration = 5000, 20..=500;
    /// How much of a segment one step of a migration evacuates.
    migration_slice_bytes: u64 = 16 * MIB, 16 * KIB..=512 * KIB;
    /// How many segments one step of a migration looks through for work.
    migration_scan_segments: usize = 256, 1..=8;
    /// How many commands the history keeps, and how many other entries.
    history_entries: u64 = 1000, 2..=16;
    /// Rising error counts and repairs by reads are stored at most this often.
    error_recording_period: Duration = 60_000, 10..=500;
    /// How long after a mount the clock may still be unset, and backends may still be arriving.
    startup_period: Duration = 3_600_000, 100..=2000;
    /// A snapshot counts as in use for this long by the wall clock after a program last used it.
    snapshot_use_period: Duration = 900_000, 10..=500;
    /// It does so for at least this much running time, in case of a suspend or a clock change.
    snapshot_use_uptime: Duration = 30_000, 10..=500;

    /// The memory that each guess at a new passphrase will need.
    passphrase_memory_bytes: u64 = 128 * MIB, 8 * KIB..=64 * KIB;

    /// How often the backends are looked at.
    watch_period: Duration = 1000, 10..=200;
    /// How long the thread of the jobs sleeps when it has nothing to do.
    idle_period: Duration = 1000, 5..=100;
}

impl Limits {
    /// Mostly tiny thresholds. Each keeps its default now and then, so that they meet in all
    /// proportions.
    #[cfg(test)]
    pub(crate) fn shrunk(rng: &mut fastrand::Rng) -> Self {
        Self::choose(|default, shrunk| match rng.u8(..8) {
            0 => default,
            _ => rng.u64(shrunk.clone()).min(rng.u64(shrunk)),
        })
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self::choose(|default, _| default)
    }
}

trait Threshold {
    fn from_number(number: u64) -> Self;
}

impl Threshold for u64 {
    fn from_number(number: u64) -> Self {
        number
    }
}

impl Threshold for usize {
    fn from_number(number: u64) -> Self {
        number as usize
    }
}

impl Threshold for Duration {
    fn from_number(milliseconds: u64) -> Self {
        Self::from_millis(milliseconds)
    }
}
