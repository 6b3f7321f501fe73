//! How far the address space can grow, going by the backends' free space at one moment.
//!
//! Some space is reserved for the cleaner, since it has to write before it frees anything.

use std::time::Duration;

use crate::backend::BLOCK_BYTES;
use crate::code::Shape;
use crate::crypto::TAG_BYTES;
use crate::pool::{FreeSpace, NEARLY_FULL_BYTES, Pool, Settings, reserve};
use crate::store::base::{Address, Framing, Span};

/// The cleaner has to write a segment's live bytes before it gets the segment back.
const CLEANER_SEGMENTS: u64 = 3;
/// How long an estimate lasts on a nearly full pool, and on any other.
const NEARLY_FULL_INTERVAL: Duration = Duration::from_millis(10);
const RELAXED_INTERVAL: Duration = Duration::from_millis(500);
/// The share of the free space, as a divisor, that is given out on one estimate. Losing a backend narrows
/// the stripes, and the same bytes then take several times the space.
const TRUSTED_SHARE: u64 = 16;

/// How much of the last space a change may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tier {
    /// New data, which leaves the cleaner's space alone.
    Write,
    /// Moving live bytes where that frees no segment. It leaves the cleaner's space alone too.
    Rewrite,
    /// Moving live bytes, which may use the cleaner's space.
    Move,
}

/// The size of a full chunk.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct ChunkSize {
    pub(crate) blocks: usize,
    /// What it takes with its tags, if it does not compress.
    stored_blocks: usize,
}

impl ChunkSize {
    /// Such a chunk fills whole stripes, and so needs no copy in order to be encoded.
    pub(crate) fn of(shape: Shape, framing: Framing, free_space: &FreeSpace, pool: &Pool) -> Self {
        let (settings, is_framed) = (pool.settings(), framing != Framing::NONE);
        let stripe_blocks = settings.stripe_blocks(shape);
        // Small disks have small segments, and the cleaner's space is measured in those.
        let segment_blocks = segment_bytes(free_space, settings) as usize / BLOCK_BYTES;
        let least_blocks = pool.limits().framed_chunk_blocks.min(segment_blocks / 2);
        let stripes = if is_framed { least_blocks.div_ceil(stripe_blocks).max(1) } else { 1 };
        let frame_bytes = BLOCK_BYTES + if framing.is_encrypted { TAG_BYTES } else { 0 };
        let blocks = (stripes * stripe_blocks * BLOCK_BYTES / frame_bytes).max(1);
        Self { blocks, stored_blocks: (blocks * frame_bytes).div_ceil(BLOCK_BYTES) }
    }
}

/// How much file data fits in the free space.
#[derive(Clone, Copy)]
pub(crate) struct Capacity {
    bytes: u64,
    /// The same for moving data, which may borrow from the catalog.
    moving_bytes: u64,
    cleaner_bytes: u64,
    /// How much file data the backends' reserve files cover.
    reserve_bytes: u64,
}

impl Capacity {
    /// It assumes that nothing compresses, so that whatever is accepted can be written.
    pub(crate) fn of(free_space: &FreeSpace, settings: Settings, chunk: ChunkSize) -> Self {
        let fitting_bytes = |free_space: &FreeSpace| {
            let stored_bytes = u128::from(free_space.capacity_bytes(settings.shape));
            (stored_bytes * chunk.blocks as u128 / chunk.stored_blocks as u128) as u64
        };
        let (bytes, cleaner_bytes) =
            (fitting_bytes(free_space), cleaner_bytes(free_space, settings));
        let moving_bytes = match bytes < cleaner_bytes {
            true => fitting_bytes(&free_space.clone().for_moving()),
            false => bytes,
        };
        let reserve_bytes =
            reserve::part_bytes(free_space.smallest_member_bytes()) * data_columns(settings);
        Self { bytes, moving_bytes, cleaner_bytes, reserve_bytes }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Estimate {
    pub(crate) measured_at: Duration,
    /// What had been accepted, and was not on the backends when they were measured.
    pub(crate) unwritten: Span,
    pub(crate) capacity: Capacity,
}

impl Estimate {
    /// What `tier` may still append after `end`. Negative if it is overdrawn.
    pub(crate) fn space_bytes(&self, tier: Tier, end: Address) -> i64 {
        let (capacity_bytes, kept_bytes) = match tier {
            Tier::Write | Tier::Rewrite => (self.capacity.bytes, self.capacity.cleaner_bytes),
            Tier::Move => (self.capacity.moving_bytes, 0),
        };
        capacity_bytes.min(1 << 62) as i64 - (kept_bytes + (end - self.unwritten.start)) as i64
    }

    /// Whether the estimate is recent enough, at the uptime `now`, to accept bytes up to `end`.
    pub(crate) fn is_fresh(&self, tier: Tier, end: Address, now: Duration) -> bool {
        let is_nearly_full = self.space_bytes(tier, end) < NEARLY_FULL_BYTES as i64;
        now < self.measured_at
            + if is_nearly_full { NEARLY_FULL_INTERVAL } else { RELAXED_INTERVAL }
            && end <= self.unwritten.end() + self.capacity.moving_bytes / TRUSTED_SHARE
    }

    pub(crate) fn unwritten_limit_bytes(&self) -> u64 {
        if self.capacity.bytes < NEARLY_FULL_BYTES {
            self.capacity.reserve_bytes / 2
        } else {
            u64::MAX
        }
    }
}

/// The space for a new segment. On a full pool that includes what moving data may borrow from the catalog.
pub(crate) fn usable_space(free_space: FreeSpace, settings: Settings) -> FreeSpace {
    let is_full = free_space.capacity_bytes(settings.shape) < cleaner_bytes(&free_space, settings);
    if is_full { free_space.for_moving() } else { free_space }
}

/// The space that is reserved for the cleaner.
pub(crate) fn cleaner_bytes(free_space: &FreeSpace, settings: Settings) -> u64 {
    CLEANER_SEGMENTS * segment_bytes(free_space, settings)
}

pub(crate) fn segment_bytes(free_space: &FreeSpace, settings: Settings) -> u64 {
    let stripe_bytes = (settings.stripe_blocks(settings.shape) * BLOCK_BYTES) as u64;
    (free_space.column_bytes() * data_columns(settings)).max(stripe_bytes)
}

fn data_columns(settings: Settings) -> u64 {
    (settings.shape.width() - settings.shape.parity()) as u64
}
