//! Deciding whether a change may begin: is there room for it, in memory and on the backends?

use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use super::writer::Goal;
use super::{Address, Store};
use crate::backend::BLOCK_BYTES;
use crate::pool::{Fault, Reserve, Room, Settings};

/// The cleaner has to write a segment's live bytes before it gets the segment back.
const CLEANER_SEGMENTS: u64 = 3;
/// Segments that are nearly all live are not cleaned, so about this share of what the segments
/// hold, as a divisor, stays dead however full the pool gets.
const UNCLEANED_SHARE: u64 = 64;
/// With less room than this, other programs could use it up between two looks a second apart.
const TIGHT_BYTES: i64 = 1 << 30;
const TIGHT_INTERVAL: Duration = Duration::from_millis(10);
const RELAXED_INTERVAL: Duration = Duration::from_millis(500);
const MAX_UNCOUNTED_SPANS: usize = 1 << 17;
/// How long a writer waits for readers to let go of space that has been freed.
const READER_WAITS: (usize, Duration) = (500, Duration::from_millis(10));

/// How much of the last space a change may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tier {
    /// Growth, which leaves the reserves alone.
    Write,
    /// Moving live bytes, which may use the cleaner's reserve.
    Move,
    /// What frees space, and is never refused for want of it.
    Delete,
}

/// The pool's space, in bytes of file data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Usage {
    pub(crate) live_bytes: u64,
    /// What cleaning would give back.
    pub(crate) dead_bytes: u64,
    /// What can be written, with cleaning.
    pub(crate) available_bytes: u64,
    /// What can be written without.
    pub(crate) ready_bytes: u64,
}

/// How far the address space can grow, going by the backends' free space at one moment.
#[derive(Clone, Copy)]
pub(super) struct Estimate {
    measured_at: Duration,
    written_to: Address,
    capacity_bytes: u64,
    /// The same for moving data, which may borrow from the catalog.
    moving_capacity_bytes: u64,
    cleaner_bytes: u64,
    /// What the members' reserve files would hold.
    reserve_bytes: u64,
    catalog_is_cramped: bool,
}

impl Estimate {
    /// What `tier` may still append after `end`. Negative if it is overdrawn.
    fn room_bytes(&self, tier: Tier, end: Address) -> i64 {
        let (capacity_bytes, kept_bytes) = match tier {
            Tier::Write => (self.capacity_bytes, self.cleaner_bytes),
            Tier::Move | Tier::Delete => (self.moving_capacity_bytes, 0),
        };
        let room_bytes =
            capacity_bytes.min(1 << 62) as i64 - (kept_bytes + (end - self.written_to)) as i64;
        if tier == Tier::Write && self.catalog_is_cramped { room_bytes.min(0) } else { room_bytes }
    }
}

/// The room that is kept for the cleaner.
fn cleaner_bytes(room: &Room, settings: Settings) -> u64 {
    let data_columns = (settings.shape.width() - settings.shape.parity()) as u64;
    let stripe_bytes = (settings.stripe_blocks(settings.shape) * BLOCK_BYTES) as u64;
    CLEANER_SEGMENTS * (room.column_bytes() * data_columns).max(stripe_bytes)
}

/// `room`, with what moving may borrow if growth has no more to take.
pub(super) fn utmost(room: Room, settings: Settings) -> Room {
    let is_brimful = room.capacity_bytes(settings.shape) < cleaner_bytes(&room, settings);
    if is_brimful { room.for_moving() } else { room }
}

impl Store {
    /// Waits until a transaction that appends `bytes` may begin, or says why it may not. The
    /// caller holds no view or transaction.
    pub(crate) fn admit(&self, bytes: u64, tier: Tier) -> Result<(), Fault> {
        self.check_open_for_writing()?;
        if self.catalog.is_crowded() || self.dirty.lock().turnover.len() > MAX_UNCOUNTED_SPANS {
            match self.commit() {
                Err(Fault::NoSpace) if tier == Tier::Delete => {}
                other => other?,
            }
        }
        if tier == Tier::Delete {
            return Ok(());
        }
        self.foreground_ops.fetch_add(u64::from(tier == Tier::Write), Relaxed);
        if bytes > 0 {
            self.wait_for_memory()?;
        }
        self.check_room(bytes, tier)
    }

    pub(crate) fn usage(&self) -> Usage {
        let estimate = self.estimate_now();
        let totals = *self.totals.lock();
        let dirty = self.dirty.lock();
        let live_bytes = totals.live_bytes.saturating_add_signed(dirty.uncounted_live_bytes);
        let dead_bytes =
            (totals.cost_bytes + (dirty.end() - totals.end)).saturating_sub(live_bytes);
        let room_bytes = estimate.room_bytes(Tier::Write, dirty.end());
        let regained_bytes = dead_bytes.saturating_sub((live_bytes + dead_bytes) / UNCLEANED_SHARE);
        Usage {
            live_bytes,
            dead_bytes,
            available_bytes: regained_bytes.saturating_add_signed(room_bytes),
            ready_bytes: room_bytes.max(0) as u64,
        }
    }

    /// How much may be accepted before it is written. On disks that another program could fill at
    /// any moment, that is no more than the reserve would still take.
    pub(super) fn unwritten_limit_bytes(&self) -> u64 {
        let Estimate { capacity_bytes, reserve_bytes, .. } = self.estimate();
        if capacity_bytes < TIGHT_BYTES as u64 { reserve_bytes / 2 } else { u64::MAX }
    }

    /// Back-pressure: a writer that is ahead of the backends helps them catch up.
    fn wait_for_memory(&self) -> Result<(), Fault> {
        let unwritten_limit_bytes = self.unwritten_limit_bytes();
        let is_over_limit = || {
            let dirty = self.dirty.lock();
            let unwritten_bytes: u64 = dirty.unwritten().map(|chunk| chunk.span.len).sum();
            dirty.weight_bytes() > self.dirty_limit_bytes || unwritten_bytes > unwritten_limit_bytes
        };
        while is_over_limit() {
            let mut writer = self.writer.lock();
            if is_over_limit() && self.flush(&mut writer, Goal::OneBatch).is_err() {
                drop(writer);
                // A commit can get past more obstacles, and names the one that is left.
                self.commit()?;
            }
        }
        Ok(())
    }

    fn check_room(&self, bytes: u64, tier: Tier) -> Result<(), Fault> {
        let room_bytes = |estimate: &Estimate| estimate.room_bytes(tier, self.dirty.lock().end());
        let fits = |estimate: &Estimate| room_bytes(estimate) > bytes as i64;
        let estimate = self.estimate();
        let interval =
            if room_bytes(&estimate) < TIGHT_BYTES { TIGHT_INTERVAL } else { RELAXED_INTERVAL };
        if fits(&estimate) && self.pool.host().uptime() < estimate.measured_at + interval {
            return Ok(());
        }
        for _ in 0..READER_WAITS.0 {
            if fits(&self.measure()) {
                return Ok(());
            }
            if !self.graves.is_waiting_for_readers() || !self.pool.host().is_threaded() {
                break;
            }
            thread::sleep(READER_WAITS.1);
            self.remove_freed_columns();
        }
        Err(Fault::NoSpace)
    }

    fn estimate(&self) -> Estimate {
        let known = *self.estimate.lock();
        known.unwrap_or_else(|| self.remember(self.estimate_now()))
    }

    fn measure(&self) -> Estimate {
        // Taken first, so that what is written meanwhile is counted twice rather than not at all.
        let written_to = self.dirty.lock().written_to;
        self.pool.measure_space();
        self.remember(Estimate { written_to, ..self.estimate_now() })
    }

    fn remember(&self, estimate: Estimate) -> Estimate {
        *self.estimate.lock() = Some(estimate);
        estimate
    }

    /// Goes by the free space as last measured, and so waits for no backend.
    fn estimate_now(&self) -> Estimate {
        let written_to = self.dirty.lock().written_to;
        let (room, settings) = (self.pool.room(), self.pool.settings());
        self.catalog.fit_to(room.smallest_member_bytes());
        let data_columns = (settings.shape.width() - settings.shape.parity()) as u64;
        let (capacity_bytes, cleaner_bytes) =
            (room.capacity_bytes(settings.shape), cleaner_bytes(&room, settings));
        Estimate {
            measured_at: self.pool.space_measured_at(),
            written_to,
            capacity_bytes,
            moving_capacity_bytes: if capacity_bytes < cleaner_bytes {
                room.clone().for_moving().capacity_bytes(settings.shape)
            } else {
                capacity_bytes
            },
            cleaner_bytes,
            reserve_bytes: Reserve::size_bytes(room.smallest_member_bytes()) * data_columns,
            catalog_is_cramped: room.catalog_is_cramped(),
        }
    }
}
