//! Whether the data and the catalog will fit once a change has been made.

use indicatif::HumanBytes;

use super::preconditions::Planner;
use super::rejection::{Rejection, impossible};
use super::reshape::describe;
use crate::backend::RawPath;
use crate::code::Shape;
use crate::pool::{Candidate, FreeSpace, Member, MemberId, Role, catalog_share};

impl Planner<'_> {
    /// Requires that all data fits at `shape` once the planned change is complete.
    pub fn require_space(&self, shape: Shape, without: Option<MemberId>) -> Result<(), Rejection> {
        let emptied = self.active.iter().fold(self.pool.free_space(), |free_space, it| {
            free_space.credit(it.id(), it.used_bytes())
        });
        let free_space = without.into_iter().fold(self.with_newcomers(emptied), FreeSpace::without);
        let compression = self.plan.change.compression.unwrap_or(self.pool.compression());
        let (data_bytes, capacity_bytes) =
            (self.store.usage().rewritten_bytes(compression), free_space.capacity_bytes(shape));
        // Segments are rewritten before they are freed, and their checksums and padding take space too.
        let needed_bytes = data_bytes + data_bytes / 32;
        if needed_bytes <= capacity_bytes {
            return Ok(());
        }
        let is_expanding = data_bytes > self.store.usage().stored_bytes;
        let form = if is_expanding { " without compression" } else { "" };
        Err(impossible!(
            "the data needs {}{form}, but with {} the backends would hold only {}; delete at least {} and any snapshots that keep it (see `twillfs snapshot list`), or add a backend",
            HumanBytes(needed_bytes),
            describe(shape),
            HumanBytes(capacity_bytes),
            HumanBytes(needed_bytes - capacity_bytes),
        ))
    }

    /// Requires that a backend with `free_bytes` can hold the catalog, with space for it to grow.
    pub fn require_space_for_catalog(
        &self,
        path: &RawPath,
        free_bytes: u64,
    ) -> Result<(), Rejection> {
        let size_bytes = self.store.catalog().size_bytes();
        let needed_bytes = with_space_to_grow(size_bytes) + catalog_share(free_bytes, 1);
        require_space_on(path, free_bytes, needed_bytes, "the catalog")
    }

    /// The size of the replica of the catalog that the successor of `old` will get beside its columns,
    /// or zero if it gets none. It has `free_bytes`, and may be a `spare`.
    ///
    /// This follows `catalog::replicas`, leaving aside shared devices and slow backends. Replicas are
    /// placed before any column moves, so the successor competes for one with all its free space.
    pub fn catalog_bytes_for_successor(
        &self,
        old: &Member,
        spare: Option<&Member>,
        free_bytes: u64,
    ) -> u64 {
        if spare.is_some_and(|spare| self.pool.has_replica(spare)) {
            return 0;
        }
        let (catalog, parity) = (self.store.catalog(), self.shape.parity());
        let (size_bytes, short) = (catalog.size_bytes(), catalog.members_low_on_space());
        let fits_in = |free_bytes: u64| with_space_to_grow(size_bytes) <= free_bytes;

        let mut others = self.pool.members();
        others.retain(|it| {
            !it.role().is_leaving() && it.id() != old.id() && Some(it.id()) != spare.map(Member::id)
        });
        others.retain(|it| {
            it.is_online() && (self.pool.has_replica(it) || fits_in(it.space().free_bytes))
        });
        let is_needed = others.len() <= parity;

        others.retain(|it| !short.contains(&it.id()));
        let metadata = others.iter().filter(|it| it.role().is_metadata()).count();
        let preferred = others.iter().filter(|it| {
            let is_emptier = it.role() == Role::Active && it.space().free_bytes >= free_bytes;
            self.pool.has_replica(it) || it.role().is_metadata() || is_emptier
        });
        let is_chosen = metadata <= parity && preferred.count() < parity + 2;
        if is_needed || (is_chosen && fits_in(free_bytes)) { size_bytes } else { 0 }
    }

    /// The path and the free bytes of the one backend that is being added.
    pub fn space_on_new_backend(&self) -> (RawPath, u64) {
        let (id, candidate) = self.newcomers().next().expect("a backend has been added");
        (
            RawPath(candidate.path().into()),
            self.with_newcomers(self.pool.free_space()).free_bytes(id),
        )
    }

    fn with_newcomers(&self, free_space: FreeSpace) -> FreeSpace {
        self.newcomers().fold(free_space, |free_space, (id, candidate)| {
            free_space.with(id, candidate.space()).on_disks(id, candidate.disks())
        })
    }

    /// The backends being added, under ids that no member has.
    fn newcomers(&self) -> impl Iterator<Item = (MemberId, &Candidate)> {
        let unused = (0..).map(MemberId).filter(|&id| self.pool.member(id).is_none());
        unused.zip(self.plan.change.add.iter().map(|(candidate, _)| candidate))
    }
}

pub(super) fn require_space_on(
    path: &RawPath,
    free_bytes: u64,
    needed_bytes: u64,
    purpose: &str,
) -> Result<(), Rejection> {
    if needed_bytes <= free_bytes {
        return Ok(());
    }
    Err(impossible!(
        "{purpose} needs {} on {path}, which has space for {}; use a backend with at least {} more",
        HumanBytes(needed_bytes),
        HumanBytes(free_bytes),
        HumanBytes(needed_bytes - free_bytes),
    ))
}

fn with_space_to_grow(catalog_bytes: u64) -> u64 {
    catalog_bytes + catalog_bytes / 8
}
