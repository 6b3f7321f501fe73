//! Allocating the catalog's disk space before a change is accepted.
//!
//! A change that adds rows is accepted only once the replicas' [`reserve`] files hold the space for the
//! pages of all rows in memory. A checkpoint draws on those files if a disk has filled meanwhile, so an
//! accepted change can be stored whatever other programs do. Deletions need no headroom, since the last
//! part of each reserve file is kept for them.
//!
//! The headroom is not in the page file itself, because redb scatters new pages over a sparse file of up
//! to twice its contents, and because a copy-on-write filesystem needs new space even to overwrite.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::footprints::Footprints;
use crate::backend::BLOCK_BYTES;
use crate::catalog::tables::Tables;
use crate::pool::{Fault, Link, Member, Pool, catalog_share, reserve, settle, settle_unless_full};

/// A page may be only half full, and each page has two places in the file.
const DISK_BYTES_PER_ROW_BYTE: u64 = 4;
/// Up to this many bytes of rows may take their space twice, as redb copies a page to add to it.
const COPIED_ROW_BYTES: u64 = 128 << 10;
/// The catalog does not grow into the last quarter of its share of a disk, or the last 64 MiB.
const FLOOR_SHARE: u64 = 4;
const MAX_FLOOR_BYTES: u64 = 64 << 20;
/// A layer in memory is limited to this share of the replicas' free space, as a divisor.
const LAYER_SHARE: u64 = 256;
const LEAST_LAYER_BYTES: u64 = 128 << 10;
/// Each row of a batch may touch a page of its own, which redb can reuse only two transactions later.
const TRANSIT_BYTES_PER_ROW: u64 = 32 << 10;
const LEAST_BATCH_ROWS: usize = 2;

pub(crate) struct Headroom {
    pool: Arc<Pool>,
    tables: Arc<Tables>,
    pub(crate) footprints: Footprints,
    /// The headroom that at least parity + 1 replicas have. A checkpoint can drop the others.
    allocated_bytes: AtomicU64,
    /// The size of the existing pages, if overwriting them takes new space on some replica, or else zero.
    copy_on_write_bytes: AtomicU64,
    layer_limit_bytes: AtomicU64,
    /// Held while the replicas' reserve files are resized.
    resizing: Mutex<()>,
}

impl Headroom {
    pub(crate) fn new(pool: &Arc<Pool>, tables: &Arc<Tables>) -> Arc<Self> {
        Arc::new(Self {
            pool: Arc::clone(pool),
            tables: Arc::clone(tables),
            footprints: Footprints::default(),
            allocated_bytes: 0.into(),
            copy_on_write_bytes: 0.into(),
            layer_limit_bytes: LEAST_LAYER_BYTES.into(),
            resizing: Mutex::default(),
        })
    }

    /// The disk space that a checkpoint may need for the rows in memory and `new_row_bytes` more.
    pub(crate) fn needed_bytes(&self, new_row_bytes: u64) -> u64 {
        let layers = self.tables.layers.read();
        let row_bytes = layers.put_bytes() + new_row_bytes;
        let new_page_bytes =
            (row_bytes + row_bytes.min(COPIED_ROW_BYTES)) * DISK_BYTES_PER_ROW_BYTE;
        // At worst, each changed row is in a page of its own.
        let changed_page_bytes = layers.changed_rows() * BLOCK_BYTES as u64;
        new_page_bytes + changed_page_bytes.min(self.copy_on_write_bytes.load(Relaxed))
    }

    /// Grows the reserve files until they cover the rows in memory and `new_row_bytes` more, and says
    /// whether they do. It does no I/O if they already do, or if the disks are known to be full.
    pub(crate) fn allocate(&self, new_row_bytes: u64) -> bool {
        self.recompute();
        if self.is_allocated(new_row_bytes) {
            return true;
        }
        let _resizing = self.resizing.lock();
        let needed_bytes = self.needed_bytes(new_row_bytes);
        let should_grow = |member: &Member| {
            self.headroom_bytes(member) < needed_bytes
                && member.space().free_bytes > floor_bytes(member)
        };
        let mut links = self.replica_links();
        links.retain(|link| should_grow(link.member()));
        let has_met_full_disk = self.resize(&links, needed_bytes, |_| false).is_err();
        self.measure(&links);
        // A replica that has failed in another way is no reason to say that the pool is full.
        let has_space = |link: &Link| self.could_take(link.member(), needed_bytes);
        needed_bytes <= self.allocated_bytes.load(Relaxed)
            || (!has_met_full_disk && self.replica_links().iter().all(has_space))
    }

    /// Whether the reserve files already cover the rows in memory and `new_row_bytes` more.
    pub(crate) fn is_allocated(&self, new_row_bytes: u64) -> bool {
        self.needed_bytes(new_row_bytes) <= self.allocated_bytes.load(Relaxed)
    }

    /// Refills the reserve files after a checkpoint, and shrinks those that are larger than the rows in
    /// memory need. With `is_busy`, a disk with plenty of free space keeps its headroom for the next rows.
    pub(crate) fn restore(&self, links: &[Link], is_busy: bool) {
        let (replicas, others): (Vec<_>, Vec<_>) =
            links.iter().cloned().partition(|link| self.pool.has_replica(link.member()));
        _ = self.resize(&others, 0, |_| true);
        let _resizing = self.resizing.lock();
        _ = self
            .resize(&replicas, self.needed_bytes(0), |member| !is_busy || member.is_nearly_full());
        self.measure(&replicas);
    }

    /// Gives up to `bytes` of each reserve file to file data that has been accepted. The space for the
    /// rows in memory and for deletions stays.
    pub(crate) fn release_for_data(&self, links: &[Link], bytes: u64) {
        let _resizing = self.resizing.lock();
        let needed_bytes = self.needed_bytes(0);
        settle(links.iter().map(|link| {
            let rows_bytes = if self.pool.has_replica(link.member()) { needed_bytes } else { 0 };
            let kept_bytes = part_bytes(link.member()) + rows_bytes;
            link.write_data(move |backend| reserve::release(backend, bytes, kept_bytes).map(drop))
        }));
        self.measure(&self.replica_links());
    }

    /// Whether any replica's reserve file has grown beyond its usual size.
    pub(crate) fn is_enlarged(&self) -> bool {
        self.replica_links().iter().any(|link| self.enlargement_bytes(link.member()) > 0)
    }

    /// Whether the catalog could take `bytes` more of the member's disk, going by the last measurement.
    pub(crate) fn could_take(&self, member: &Member, bytes: u64) -> bool {
        let unallocated_bytes = bytes.saturating_sub(self.enlargement_bytes(member));
        member.space().free_bytes >= unallocated_bytes.saturating_add(floor_bytes(member))
    }

    /// How much memory the rows of one layer may take before they are committed or checkpointed.
    pub(crate) fn layer_limit_bytes(&self) -> u64 {
        self.layer_limit_bytes.load(Relaxed)
    }

    /// How many rows a checkpoint may change in one transaction of redb, so that the pages which it
    /// copies meanwhile fit on all of `replicas`.
    pub(crate) fn batch_rows(&self, replicas: &[Link]) -> usize {
        let usable_bytes = |member: &Member| {
            share_bytes(member).min(member.space().free_bytes).max(part_bytes(member) / 2)
        };
        let least_bytes = replicas.iter().map(|link| usable_bytes(link.member())).min();
        let fitting_rows = (least_bytes.unwrap_or(0) / TRANSIT_BYTES_PER_ROW) as usize;
        fitting_rows.clamp(LEAST_BATCH_ROWS, self.pool.limits().checkpoint_batch_rows)
    }

    /// Updates the headroom and the layer limit from the last measurements.
    fn recompute(&self) {
        let links = self.replica_links();
        let members = || links.iter().map(|link| &**link.member());
        let mut headrooms: Vec<_> = members().map(|member| self.headroom_bytes(member)).collect();
        headrooms.sort_by_key(|bytes| Reverse(*bytes));
        headrooms.truncate(self.pool.settings().shape.parity() + 1);
        self.allocated_bytes.store(headrooms.last().copied().unwrap_or(0), Relaxed);

        let copy_on_write = members().filter(|member| member.space().is_copy_on_write);
        let file_bytes =
            copy_on_write.map(|member| self.footprints.of(member.id()).pages_bytes).max();
        self.copy_on_write_bytes.store(file_bytes.unwrap_or(0) / 2, Relaxed);

        let free_bytes = members().map(|member| member.space().free_bytes).min().unwrap_or(0);
        let limit_bytes = (free_bytes / LAYER_SHARE).max(LEAST_LAYER_BYTES);
        self.layer_limit_bytes
            .store(limit_bytes.min(self.pool.limits().catalog_layer_bytes), Relaxed);
    }

    /// The replicas that take writes.
    pub(crate) fn replica_links(&self) -> Vec<Link> {
        let mut links = self.pool.present();
        links.retain(|link| link.member().is_online() && self.pool.has_replica(link.member()));
        links
    }

    /// Gives each reserve file a headroom of half as much again as `needed_bytes`, so that it seldom
    /// has to grow. It fails if a disk turns out to be full, and the file then keeps its size.
    fn resize(
        &self,
        links: &[Link],
        needed_bytes: u64,
        may_shrink: impl Fn(&Member) -> bool,
    ) -> Result<(), Fault> {
        settle_unless_full(links.iter().map(|link| {
            let (member, may_shrink) = (link.member(), may_shrink(link.member()));
            let usual_bytes = reserve::usual_bytes(member.largest_size_bytes());
            let wanted_bytes = 2 * part_bytes(member) + needed_bytes + needed_bytes / 2;
            let floor_bytes = floor_bytes(member);
            link.write_data(move |backend| {
                if may_shrink {
                    reserve::release(backend, u64::MAX, wanted_bytes.max(usual_bytes))?;
                }
                reserve::grow(backend, usual_bytes, 0)?;
                reserve::grow(backend, wanted_bytes, floor_bytes)
            })
        }))
    }

    /// On a disk that is full, the whole reserve file is kept for the changes that it has accepted.
    fn headroom_bytes(&self, member: &Member) -> u64 {
        let is_full = member.space().free_bytes < floor_bytes(member);
        let reserve_bytes = self.footprints.of(member.id()).reserve_bytes;
        if is_full { 0 } else { reserve_bytes.saturating_sub(2 * part_bytes(member)) }
    }

    fn measure(&self, replicas: &[Link]) {
        self.footprints.measure(replicas);
        self.recompute();
    }

    fn enlargement_bytes(&self, member: &Member) -> u64 {
        let usual_bytes = reserve::usual_bytes(member.largest_size_bytes());
        self.footprints.of(member.id()).reserve_bytes.saturating_sub(usual_bytes)
    }
}

fn part_bytes(member: &Member) -> u64 {
    reserve::part_bytes(member.largest_size_bytes())
}

/// The part of the member's disk that file data leaves to the catalog.
fn share_bytes(member: &Member) -> u64 {
    catalog_share(member.space().free_bytes.saturating_add(member.used_bytes()), 1)
}

/// The free space that the catalog's growth leaves alone, for the cleaner and the backend's filesystem.
pub(crate) fn floor_bytes(member: &Member) -> u64 {
    (share_bytes(member) / FLOOR_SHARE).min(MAX_FLOOR_BYTES)
}
