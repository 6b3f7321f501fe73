//! The size and time thresholds of an open pool, in one place.
//!
//! A fault that needs a full cache, a long log or a second batch hides from any test that is smaller
//! than the threshold. So a test can shrink every one of them by its seed, and reach eviction,
//! spilling and batching within seconds. No threshold may affect what is correct, and none is part
//! of the format.

use std::ops::RangeInclusive;
use std::time::Duration;

use fastrand::Rng;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

/// The thresholds that a [`Host`](super::Host) gives to every pool on it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// The size of redb's cache.
    pub catalog_cache_bytes: u64,
    /// How many inner nodes of the catalog's checksum tree are cached.
    pub catalog_cached_nodes: usize,
    /// How many changed pages of the catalog a checkpoint keeps in memory.
    pub catalog_dirty_pages: usize,
    /// How many changed rows may gather in one layer before they are committed or checkpointed.
    /// This bounds what a mount has to replay after a crash.
    pub catalog_layer_bytes: u64,
    /// How many rows a checkpoint changes in one transaction of redb.
    pub checkpoint_batch_rows: usize,
    /// How many rows a compaction copies in one transaction of redb.
    pub compaction_batch_rows: usize,
    /// A compaction yields to commits only after this many batches, so that a small one ends.
    pub compaction_unyielding_batches: usize,
    /// The catalog is not compacted to gain less than this.
    pub compaction_least_gain_bytes: u64,
    /// redb doubles its file as it grows. Up to this length, that slack is worth another pass.
    pub compaction_squeezed_bytes: u64,
    /// A commit with more rows than this makes a checkpoint instead of a log record.
    pub log_record_bytes: u64,
    /// How many pages one step copies to a new replica of the catalog. It must be at least 256.
    pub replica_step_pages: usize,

    /// How much file data is written at once. More would keep a commit waiting for no gain.
    pub write_batch_bytes: u64,
    /// A segment ends at this many runs of stripes, which keeps its row small and quick to search.
    pub segment_runs: usize,
    /// How many runs of bytes may wait for their addresses. Runs so short that more than this fit in
    /// memory stay scattered however long they wait, and would only leave the next commit more work.
    pub delayed_runs: usize,
    /// A commit is due once this many spans have become live or dead.
    pub uncommitted_spans: usize,
    /// How many small synced writes the log carries before their stripe is written.
    pub inline_writes: u64,

    /// How many rows one scan of the tree fetches, and how many extents or shares one transaction
    /// changes.
    pub batch_rows: usize,
    /// A batch also ends after this much of large rows. A snapshot may keep a version of each, and
    /// the catalog has to allocate their space at once.
    pub batch_bytes: usize,
    /// The most file data that one transaction carries.
    pub transaction_data_bytes: usize,
    /// How many extents are read together when data is moved.
    pub relocation_pieces: usize,
    /// How much data is read together when it is moved.
    pub relocation_bytes: u64,
    /// Read-ahead and defragmenting look at no more extents of a file at once.
    pub window_extents: usize,
    /// How many owners, aliases or shares a search keeps in memory. With more, it makes more passes.
    pub search_items: usize,
    /// How many inodes or batches of extents one step deletes, of those that a crash left.
    pub backlog_step_transactions: usize,
    /// How many of a snapshot's versions are looked at while other calls wait.
    pub freeing_step_versions: usize,
    /// How many transactions one step of the job takes at freeing deleted snapshots.
    pub freeing_job_transactions: usize,
    /// How many such transactions a writer takes before it looks whether they have freed enough.
    pub writer_freeing_transactions: usize,
    /// How many rows a rollback restores in one transaction.
    pub rollback_step_rows: usize,
    /// How many changed inodes a diff looks for at once.
    pub diff_step_inodes: usize,
    /// How many damaged extents one step looks at, to name their files for `status`.
    pub naming_step_rows: usize,
    /// How many segments the inventory looks up at once. A disk must answer within its deadline.
    pub inventory_batch_segments: usize,
    /// The most segments that one round of cleaning empties.
    pub cleaning_round_segments: usize,
    /// Dead bytes below this are cleaned only when their space is wanted.
    pub tolerated_dead_bytes: u64,
    /// How much of a file is judged and rewritten at once.
    pub defragment_window_bytes: u64,
    /// A shorter file takes too few seeks to be defragmented automatically.
    pub defragment_watched_bytes: u64,
    /// How long a file must be unused before it is defragmented automatically.
    pub defragment_quiet_period: Duration,
    /// Background work is committed after this much data.
    pub job_commit_bytes: u64,
    /// It is also committed after this long.
    pub job_commit_period: Duration,
    /// How long a job, a repair or a background task waits after a failure.
    pub job_retry_period: Duration,
    /// How much of a segment one step of a migration evacuates.
    pub migration_slice_bytes: u64,
    /// How many segments one step of a migration looks through for work.
    pub migration_scan_segments: usize,
    /// How many commands the history keeps, and how many other entries.
    pub history_entries: u64,
    /// Rising error counts and repairs by reads are stored at most this often.
    pub error_recording_period: Duration,
    /// How long after a mount the clock may still be unset, and backends may still be arriving.
    pub startup_period: Duration,
    /// A snapshot counts as in use for this long by the wall clock after a program last used it.
    pub snapshot_use_period: Duration,
    /// It does so for at least this much running time, in case of a suspend or a clock change.
    pub snapshot_use_uptime: Duration,

    /// How often the backends are looked at.
    pub watch_period: Duration,
    /// How long the thread of the jobs sleeps when it has nothing to do.
    pub idle_period: Duration,
}

impl Limits {
    /// Mostly tiny thresholds. Each keeps its default now and then, so that they meet in all
    /// proportions.
    #[cfg(test)]
    pub(crate) fn shrunk(rng: &mut Rng) -> Self {
        Self::choose(Choice(Some(rng)))
    }

    /// Each line gives the default, and the range within which a test may shrink it.
    fn choose(mut choice: Choice<'_>) -> Self {
        Self {
            catalog_cache_bytes: choice.number(48 * MIB, 16 * KIB..=512 * KIB),
            catalog_cached_nodes: choice.count(4096, 1..=8),
            catalog_dirty_pages: choice.count(2048, 1..=64),
            catalog_layer_bytes: choice.number(6 * MIB, 16 * KIB..=512 * KIB),
            checkpoint_batch_rows: choice.count(512, 4..=128),
            compaction_batch_rows: choice.count(4096, 32..=256),
            compaction_unyielding_batches: choice.count(8, 1..=64),
            compaction_least_gain_bytes: choice.number(256 * KIB, 64 * KIB..=256 * KIB),
            compaction_squeezed_bytes: choice.number(32 * MIB, 64 * KIB..=2 * MIB),
            log_record_bytes: choice.number(32 * MIB, 32 * KIB..=256 * KIB),
            replica_step_pages: choice.count(1024, 256..=300),

            write_batch_bytes: choice.number(16 * MIB, 4 * KIB..=256 * KIB),
            segment_runs: choice.count(512, 2..=32),
            delayed_runs: choice.count(2048, 1..=32),
            uncommitted_spans: choice.count(1 << 17, 16..=512),
            inline_writes: choice.number(1024, 1..=8),

            batch_rows: choice.count(512, 2..=32),
            batch_bytes: choice.count(32 * KIB, 64..=4 * KIB),
            transaction_data_bytes: choice.count(MIB, 4 * KIB..=128 * KIB),
            relocation_pieces: choice.count(4096, 2..=64),
            relocation_bytes: choice.number(16 * MIB, 16 * KIB..=512 * KIB),
            window_extents: choice.count(16 << 10, 2..=64),
            search_items: choice.count(1 << 18, 1..=64),
            backlog_step_transactions: choice.count(32, 1..=4),
            freeing_step_versions: choice.count(128, 1..=16),
            freeing_job_transactions: choice.count(16, 1..=4),
            writer_freeing_transactions: choice.count(64, 1..=8),
            rollback_step_rows: choice.count(32, 1..=8),
            diff_step_inodes: choice.count(64, 1..=8),
            naming_step_rows: choice.count(16 << 10, 16..=256),
            inventory_batch_segments: choice.count(64, 1..=8),
            cleaning_round_segments: choice.count(8, 2..=4),
            tolerated_dead_bytes: choice.number(256 * MIB, 256 * KIB..=4 * MIB),
            defragment_window_bytes: choice.number(32 * MIB, 64 * KIB..=MIB),
            defragment_watched_bytes: choice.number(4 * MIB, 16 * KIB..=256 * KIB),
            defragment_quiet_period: choice.milliseconds(30_000, 10..=1000),
            job_commit_bytes: choice.number(256 * MIB, 64 * KIB..=4 * MIB),
            job_commit_period: choice.milliseconds(5000, 10..=500),
            job_retry_period: choice.milliseconds(5000, 20..=500),
            migration_slice_bytes: choice.number(16 * MIB, 16 * KIB..=512 * KIB),
            migration_scan_segments: choice.count(256, 1..=8),
            history_entries: choice.number(1000, 2..=16),
            error_recording_period: choice.milliseconds(60_000, 10..=500),
            startup_period: choice.milliseconds(3_600_000, 100..=2000),
            snapshot_use_period: choice.milliseconds(900_000, 10..=500),
            snapshot_use_uptime: choice.milliseconds(30_000, 10..=500),

            watch_period: choice.milliseconds(1000, 10..=200),
            idle_period: choice.milliseconds(1000, 5..=100),
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self::choose(Choice(None))
    }
}

/// Picks the default of each threshold or, given a source of chance, a smaller value.
struct Choice<'a>(Option<&'a mut Rng>);

impl Choice<'_> {
    fn number(&mut self, default: u64, shrunk: RangeInclusive<u64>) -> u64 {
        let Some(rng) = &mut self.0 else { return default };
        if rng.u8(..8) == 0 { default } else { rng.u64(shrunk.clone()).min(rng.u64(shrunk)) }
    }

    fn count(&mut self, default: u64, shrunk: RangeInclusive<u64>) -> usize {
        self.number(default, shrunk) as usize
    }

    fn milliseconds(&mut self, default: u64, shrunk: RangeInclusive<u64>) -> Duration {
        Duration::from_millis(self.number(default, shrunk))
    }
}
