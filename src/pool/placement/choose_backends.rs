//! Choosing the backends for a new segment, and working out how much data fits by that rule.
//!
//! A segment gets one column on each disk. Only if there are no more disks than parities does a disk
//! get several, as many as still let the segment be read from any one disk.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::free_space::{FreeSpace, LEAST_COLUMN_BYTES};
use crate::code::{Code, Shape};
use crate::pool::MemberId;

/// Where a new segment goes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Placement {
    pub(crate) shape: Shape,
    /// By column.
    pub(crate) members: Vec<MemberId>,
    /// The segment ends when a column has grown this long.
    pub(crate) column_bytes: u64,
}

impl FreeSpace {
    /// The shape that a segment written now would get, if there is free space for one.
    pub(crate) fn shape_for(&self, wanted: Shape) -> Option<Shape> {
        self.choose(wanted, 0).map(|(shape, _)| shape)
    }

    /// Places a segment, leaving out the members in `full`. Successive values of `rotation` rotate
    /// the columns.
    pub(crate) fn place(
        &self,
        wanted: Shape,
        rotation: usize,
        full: &[MemberId],
    ) -> Option<Placement> {
        let mut free_space = self.clone();
        for target in self.targets.iter().filter(|target| full.contains(&target.member)) {
            free_space.free_bytes.insert(target.device, 0);
        }
        let (shape, columns) = free_space.choose(wanted, rotation)?;
        let tightest = columns.iter().map(|(_, share)| *share).min()?;
        let members =
            columns.iter().map(|(target, _)| free_space.targets[*target].member).collect();
        Some(Placement { shape, members, column_bytes: self.column_bytes().min(tightest) })
    }

    /// The file bytes that fit, with stripes narrowing as members fill.
    pub(crate) fn capacity_bytes(&self, wanted: Shape) -> u64 {
        let mut free_space = self.clone();
        let least_step =
            self.targets.iter().map(|target| self.share_of(target) / 256).max().unwrap_or(0);
        let mut capacity_bytes = 0_u64;
        while let Some((shape, columns)) = free_space.choose(wanted, 0) {
            let layout = shape.layout();
            let height = |column: usize| layout.column(column).len() as u64;
            let fitting = columns
                .iter()
                .enumerate()
                .map(|(column, (_, share))| share / height(column))
                .min()
                .unwrap_or(0);
            // Small steps, because the member with the most free space changes along the way.
            let element_bytes =
                (fitting / 8).max(least_step / height(0).max(1)).clamp(1, fitting.max(1));
            for (column, (target, _)) in columns.iter().enumerate() {
                *free_space.free_bytes.entry(free_space.targets[*target].device).or_default() -=
                    i128::from(element_bytes * height(column));
            }
            capacity_bytes =
                capacity_bytes.saturating_add(element_bytes * layout.data_cells() as u64);
        }
        capacity_bytes
    }

    /// The widest shape there is free space for and, by column, its targets with their shares.
    ///
    /// Parity is lowered for lack of members, never for lack of space. Nor does a full disk make
    /// the others take more columns each.
    fn choose(&self, wanted: Shape, rotation: usize) -> Option<(Shape, Vec<(usize, u64)>)> {
        let shares = self.targets.iter().map(|target| self.share_of(target)).enumerate();
        let mut ranked: Vec<_> = shares.filter(|(_, share)| *share >= LEAST_COLUMN_BYTES).collect();
        ranked.sort_by_key(|(target, share)| (Reverse(*share), self.targets[*target].used_bytes));
        let parity = wanted.parity().min(self.targets.len().checked_sub(1)?);
        if self.domains.any_shared() && self.best_tolerance(parity) > 0 {
            self.spread_over_disks(&mut ranked, wanted.width(), parity);
        }
        ranked.truncate(wanted.width());

        let shape = if ranked.len() == wanted.width() {
            wanted
        } else {
            Shape::new(Code::Code56, wanted.raid5_layout(), ranked.len(), parity).ok()?
        };
        // The tallest columns go where there is most free space; among equals they take turns.
        let mut order: Vec<_> = (0..shape.width()).collect();
        order.rotate_left(rotation % shape.width());
        order.sort_by_key(|column| Reverse(shape.layout().column(*column).len()));
        let mut columns = ranked.clone();
        order.into_iter().zip(ranked).for_each(|(column, target)| columns[column] = target);
        Some((shape, columns))
    }

    /// Keeps up to `width` of the `ranked` targets, so chosen that a stripe on them survives as many
    /// disk failures as the pool's disks allow.
    fn spread_over_disks(&self, ranked: &mut Vec<(usize, u64)>, width: usize, parity: usize) {
        let member_of = |target: usize| self.targets[target].member;
        let mut by_domain = BTreeMap::<_, (u64, Vec<_>)>::new();
        for (target, share) in ranked.iter() {
            let (free_bytes, members) =
                by_domain.entry(self.domains.of(member_of(*target))).or_default();
            *free_bytes = free_bytes.saturating_add(*share);
            members.push(*target);
        }
        // Every disk takes a column before any takes a second, and those with most space go first.
        let mut order: Vec<_> = ranked.iter().map(|(target, _)| *target).collect();
        order.sort_by_cached_key(|target| {
            let (free_bytes, members) = &by_domain[&self.domains.of(member_of(*target))];
            (members.iter().position(|other| other == target), Reverse(*free_bytes))
        });
        let (failures, mut chosen) = (self.best_tolerance(parity), Vec::new());
        for target in order {
            chosen.push(member_of(target));
            if chosen.len() > width || !self.domains.can_survive(&chosen, parity, failures) {
                chosen.pop();
            }
        }
        ranked.retain(|(target, _)| chosen.contains(&member_of(*target)));
    }
}
