//! Whether the data and the catalog will fit once a change has been made.

use indicatif::HumanBytes;

use super::preconditions::Draft;
use super::rejection::{Rejection, impossible};
use super::reshape::describe;
use crate::backend::RawPath;
use crate::code::Shape;
use crate::pool::{Candidate, Feature, Member, MemberId, Role, Room, catalog_share};

impl Draft<'_> {
    /// Requires that all data fits at `shape` once the planned change is complete.
    pub fn require_room(&self, shape: Shape, without: Option<MemberId>) -> Result<(), Rejection> {
        let emptied = self
            .active
            .iter()
            .fold(self.pool.room(), |room, it| room.credit(it.id(), it.held_bytes()));
        let room = without.into_iter().fold(self.with_newcomers(emptied), Room::without);
        let (live_bytes, capacity_bytes) =
            (self.store.usage().live_bytes, room.capacity_bytes(shape));
        // Segments are rewritten before they are freed, and their sums and padding take room too.
        let needed_bytes = live_bytes + live_bytes / 32;
        if needed_bytes <= capacity_bytes {
            return Ok(());
        }
        let snapshots = match self.pool.uses(Feature::Snapshots) {
            true => " and the snapshots that keep it (see `twillfs snapshot list`)",
            false => "",
        };
        Err(impossible!(
            "the data needs {}, but with {} the backends would hold only {}; delete at least {}{snapshots}, or add a backend",
            HumanBytes(needed_bytes),
            describe(shape),
            HumanBytes(capacity_bytes),
            HumanBytes(needed_bytes - capacity_bytes),
        ))
    }

    /// Requires that a backend with `free_bytes` can hold the catalog, with room for it to grow.
    pub fn require_room_for_catalog(
        &self,
        path: &RawPath,
        free_bytes: u64,
    ) -> Result<(), Rejection> {
        let size_bytes = self.store.catalog().size_bytes();
        let needed_bytes = with_room_to_grow(size_bytes) + catalog_share(free_bytes, 1);
        require_room_on(path, free_bytes, needed_bytes, "the catalog")
    }

    /// The size of the copy of the catalog that the successor of `old` will get beside its columns,
    /// or zero if it gets none. It has `free_bytes`, and may be a `spare`.
    ///
    /// This follows `catalog::holders`, leaving aside shared devices and slow backends. Copies are
    /// placed before any column moves, so the successor competes for one with all its room.
    pub fn catalog_bytes_for_successor(
        &self,
        old: &Member,
        spare: Option<&Member>,
        free_bytes: u64,
    ) -> u64 {
        if spare.is_some_and(|spare| self.pool.is_holder(spare)) {
            return 0;
        }
        let (catalog, parity) = (self.store.catalog(), self.shape.parity());
        let (size_bytes, short) = (catalog.size_bytes(), catalog.members_short_of_room());
        let fits_in = |free_bytes: u64| with_room_to_grow(size_bytes) <= free_bytes;

        let mut others = self.pool.members();
        others.retain(|it| {
            !it.role().is_leaving() && it.id() != old.id() && Some(it.id()) != spare.map(Member::id)
        });
        let all_hold = others.len() < parity + 3;
        others.retain(|it| {
            it.is_online() && (self.pool.is_holder(it) || fits_in(it.space().free_bytes))
        });
        let is_needed = others.len() <= parity;

        others.retain(|it| !short.contains(&it.id()));
        let metadata = others.iter().filter(|it| it.role().is_metadata()).count();
        let preferred = others.iter().filter(|it| {
            let is_roomier = it.role() == Role::Active && it.space().free_bytes >= free_bytes;
            self.pool.is_holder(it) || it.role().is_metadata() || is_roomier
        });
        let is_chosen = metadata <= parity && (all_hold || preferred.count() < parity + 2);
        if is_needed || (is_chosen && fits_in(free_bytes)) { size_bytes } else { 0 }
    }

    /// The path and the free bytes of the one backend that is being added.
    pub fn room_on_newcomer(&self) -> (RawPath, u64) {
        let (id, candidate) = self.newcomers().next().expect("a backend has been added");
        (RawPath(candidate.path().into()), self.with_newcomers(self.pool.room()).free_bytes(id))
    }

    fn with_newcomers(&self, room: Room) -> Room {
        self.newcomers().fold(room, |room, (id, candidate)| {
            room.with(id, candidate.space()).on_disks(id, candidate.disks())
        })
    }

    /// The backends being added, under ids that no member has.
    fn newcomers(&self) -> impl Iterator<Item = (MemberId, &Candidate)> {
        let unused = (0..).map(MemberId).filter(|&id| self.pool.member(id).is_none());
        unused.zip(self.plan.change.add.iter().map(|(candidate, _)| candidate))
    }
}

pub(super) fn require_room_on(
    path: &RawPath,
    free_bytes: u64,
    needed_bytes: u64,
    purpose: &str,
) -> Result<(), Rejection> {
    if needed_bytes <= free_bytes {
        return Ok(());
    }
    Err(impossible!(
        "{purpose} needs {} on {path}, which has room for {}; use a backend with at least {} more",
        HumanBytes(needed_bytes),
        HumanBytes(free_bytes),
        HumanBytes(needed_bytes - free_bytes),
    ))
}

fn with_room_to_grow(catalog_bytes: u64) -> u64 {
    catalog_bytes + catalog_bytes / 8
}
