//! The free space that file data may use, as it is or as it would be after a change.
//!
//! File data leaves a share of every device to the catalog, so that a full pool can still rename files and
//! change what snapshots show. The rest is its [`FreeSpace`], of which the store reserves a few segments
//! for the cleaner.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::backend::{PhysicalDisk, Space};
use crate::code::Shape;
use crate::pool::member::Gauge;
use crate::pool::{FailureDomains, Member, MemberId, Role};

/// The catalog's share of a device, as a divisor, and its bounds.
const CATALOG_SHARE: u64 = 64;
const CATALOG_SHARE_BYTES: (u64, u64) = (1 << 20, 16 << 30);
/// A column's share of its member, and its bounds. Small pools need small segments to be cleaned.
const COLUMN_SHARE: u64 = 256;
const COLUMN_BYTES: (u64, u64) = (128 << 10, 24 << 20);
/// A member with less than this free is full.
pub(super) const LEAST_COLUMN_BYTES: u64 = 64 << 10;
/// With this much free space, narrower stripes cannot use up what was promised to data in memory.
const PLENTY_BYTES: u64 = 1 << 30;

/// The free space of the members that take new columns.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct FreeSpace {
    pub(super) targets: Vec<ColumnTarget>,
    /// By device, as members may share one. Negative once the catalog's share is in use.
    pub(super) free_bytes: BTreeMap<u64, i128>,
    /// By device, the share that is kept for the catalog.
    reserved_bytes: BTreeMap<u64, u64>,
    pub(super) domains: FailureDomains,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct ColumnTarget {
    pub member: MemberId,
    /// The filesystem whose free space it draws on.
    pub device: u64,
    disks: Arc<[PhysicalDisk]>,
    pub used_bytes: u64,
    is_slow: bool,
}

impl FreeSpace {
    pub(in crate::pool) fn of(members: &[Arc<Member>]) -> Self {
        Self::by(members, |gauges| gauges.iter().map(|item| item.space.free_bytes).min())
    }

    /// The free space once the files that wait to be removed are gone.
    pub(in crate::pool) fn once_freed(members: &[Arc<Member>]) -> Self {
        Self::by(members, |gauges| {
            let latest = gauges.iter().max_by_key(|item| item.number)?;
            let freeing_bytes = gauges.iter().map(|item| item.freeing_bytes).sum();
            Some(latest.space.free_bytes.saturating_add(freeing_bytes))
        })
    }

    /// `free_on_device` is given the gauges of the members that share one.
    fn by(members: &[Arc<Member>], free_on_device: fn(&[&Gauge]) -> Option<u64>) -> Self {
        let mut free_space = Self::default();
        let online: Vec<_> = members
            .iter()
            .filter(|member| member.is_online())
            .map(|member| (member, member.gauge.lock().clone()))
            .collect();
        for (member, Gauge { space, .. }) in &online {
            let sharers = online.iter().filter(|(_, other)| other.space.device == space.device);
            let gauges: Vec<_> = sharers.clone().map(|(_, gauge)| gauge).collect();
            let free_bytes = free_on_device(&gauges).unwrap_or(0);
            let used_bytes: u64 = sharers.clone().map(|(member, _)| member.used_bytes()).sum();
            let reserved_bytes =
                catalog_share(free_bytes.saturating_add(used_bytes), sharers.count() as u64);
            free_space
                .free_bytes
                .insert(space.device, i128::from(free_bytes) - i128::from(reserved_bytes));
            free_space.reserved_bytes.insert(space.device, reserved_bytes);
            if member.role() == Role::Active {
                free_space.targets.push(ColumnTarget {
                    member: member.id(),
                    device: space.device,
                    disks: member.disks(),
                    used_bytes: member.used_bytes(),
                    is_slow: member.is_slow(),
                });
            }
        }
        free_space.domains =
            FailureDomains::new(free_space.targets.iter().map(|item| (item.member, &*item.disks)));
        free_space
    }

    /// The free space that there would be if `member` took no columns.
    pub(crate) fn without(mut self, member: MemberId) -> Self {
        self.targets.retain(|target| target.member != member);
        self
    }

    /// The free space without the members that are slow, if the others have plenty, and are enough for two
    /// columns of data beside the parity.
    pub(crate) fn sparing_the_slow(self, wanted: Shape) -> Self {
        if !self.targets.iter().any(|target| target.is_slow) {
            return self;
        }
        let mut fast = self.clone();
        fast.targets.retain(|target| !target.is_slow);
        let least_width = wanted.width().min(wanted.parity() + 2);
        let are_enough = fast.shape_for(wanted).is_some_and(|shape| shape.width() >= least_width);
        let is_as_safe =
            fast.best_tolerance(wanted.parity()) == self.best_tolerance(wanted.parity());
        if are_enough && is_as_safe && fast.capacity_bytes(wanted) >= PLENTY_BYTES {
            fast
        } else {
            self
        }
    }

    /// The free space that there would be if `member`, on a filesystem of this size, took columns too.
    pub(crate) fn with(mut self, member: MemberId, space: Space) -> Self {
        self = self.without(member);
        let free_bytes =
            i128::from(space.free_bytes) - i128::from(catalog_share(space.free_bytes, 1));
        self.free_bytes.entry(space.device).or_insert(free_bytes);
        let (device, disks) = (space.device, Arc::default());
        for sharer in self.targets.iter().filter(|target| target.device == device) {
            self.domains.join(member, sharer.member);
        }
        self.targets.push(ColumnTarget { member, device, disks, used_bytes: 0, is_slow: false });
        self
    }

    /// Says which disks lie under a member that was added by [`Self::with`].
    pub(crate) fn on_disks(mut self, member: MemberId, disks: Arc<[PhysicalDisk]>) -> Self {
        for target in &mut self.targets {
            if target.member == member {
                target.disks = Arc::clone(&disks);
            } else if PhysicalDisk::any_shared(&target.disks, &disks) {
                self.domains.join(member, target.member);
            }
        }
        self
    }

    /// How many disk failures a segment with `parity` survives if it is written now.
    pub(crate) fn best_tolerance(&self, parity: usize) -> usize {
        self.domains.best_tolerance(self.targets.iter().map(|target| target.member), parity)
    }

    /// The free space that there would be if `member` gave up `bytes` of its columns.
    pub(crate) fn credit(mut self, member: MemberId, bytes: u64) -> Self {
        if let Some(target) = self.targets.iter_mut().find(|target| target.member == member) {
            target.used_bytes = target.used_bytes.saturating_sub(bytes);
            *self.free_bytes.entry(target.device).or_default() += i128::from(bytes);
        }
        self
    }

    /// The free space that there would be if `member` took `bytes` more of columns.
    pub(crate) fn debit(mut self, member: MemberId, bytes: u64) -> Self {
        if let Some(target) = self.targets.iter_mut().find(|target| target.member == member) {
            target.used_bytes += bytes;
            *self.free_bytes.entry(target.device).or_default() -= i128::from(bytes);
        }
        self
    }

    /// The free space once the catalog's share is no longer respected.
    pub(crate) fn overdrawn(mut self) -> Self {
        for free_bytes in self.free_bytes.values_mut() {
            *free_bytes =
                (*free_bytes).max(i128::from(LEAST_COLUMN_BYTES) * self.targets.len() as i128);
        }
        self
    }

    /// The free space if a stripe may have any number of its columns on one disk.
    pub(crate) fn ignoring_shared_disks(self) -> Self {
        Self { domains: FailureDomains::default(), ..self }
    }

    /// The free space for moving data, which may borrow half of the catalog's share. A
    /// checkpoint can take at once what was kept for the cleaner, and only moving gets it back.
    pub(crate) fn for_moving(mut self) -> Self {
        for (device, reserved_bytes) in std::mem::take(&mut self.reserved_bytes) {
            *self.free_bytes.entry(device).or_default() += i128::from(reserved_bytes / 2);
        }
        self
    }

    /// The free space once new replicas of the catalog have taken these bytes of these devices. Half of
    /// the catalog's share is there for that.
    pub(crate) fn leaving_for_replicas(mut self, replicas: &[(u64, u64)]) -> Self {
        for (device, reserved_bytes) in &self.reserved_bytes {
            let on_device = replicas.iter().filter(|(other, _)| other == device);
            let bytes: i128 = on_device.map(|(_, bytes)| i128::from(*bytes)).sum();
            *self.free_bytes.entry(*device).or_default() -=
                (bytes - i128::from(reserved_bytes / 2)).max(0);
        }
        self
    }

    /// Whether `member` is meant to take columns, and has no free space for one.
    pub(crate) fn is_full(&self, member: MemberId) -> bool {
        let is_full = |target: &ColumnTarget| self.share_of(target) < LEAST_COLUMN_BYTES;
        self.targets.iter().any(|target| target.member == member && is_full(target))
    }

    /// What `member` could take if nobody else on its device took any.
    pub(crate) fn free_bytes(&self, member: MemberId) -> u64 {
        self.targets
            .iter()
            .find(|target| target.member == member)
            .map_or(0, |target| self.free_on(target.device))
    }

    fn free_on(&self, device: u64) -> u64 {
        self.free_bytes
            .get(&device)
            .map_or(0, |free| (*free).clamp(0, i128::from(u64::MAX >> 8)) as u64)
    }

    /// A member's even share of its device's free space.
    pub(super) fn share_of(&self, target: &ColumnTarget) -> u64 {
        self.free_on(target.device)
            / self.targets.iter().filter(|other| other.device == target.device).count() as u64
    }

    /// The size of the smallest member, counting what it holds. One that is full is passed over,
    /// since it takes no part in what is written next.
    pub(crate) fn smallest_member_bytes(&self) -> u64 {
        let sizes = self
            .targets
            .iter()
            .map(|target| (self.is_full(target.member), self.share_of(target) + target.used_bytes));
        sizes.min().map_or(0, |(_, bytes)| bytes)
    }

    /// How long a column grows where there is plenty of free space.
    pub(crate) fn column_bytes(&self) -> u64 {
        (self.smallest_member_bytes() / COLUMN_SHARE).clamp(COLUMN_BYTES.0, COLUMN_BYTES.1)
    }
}

/// The space that is reserved for a number of replicas of the catalog, on a device of which the pool
/// can use `device_bytes`.
pub(crate) fn catalog_share(device_bytes: u64, replicas: u64) -> u64 {
    (device_bytes / CATALOG_SHARE)
        .clamp(CATALOG_SHARE_BYTES.0 * replicas, CATALOG_SHARE_BYTES.1 * replicas)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{Code, Raid5Layout};

    const GIB: u64 = 1 << 30;

    fn code56(width: usize, parity: usize) -> Shape {
        Shape::new(Code::Code56, Raid5Layout::default(), width, parity).unwrap()
    }

    fn free_space(disks: &[(u64, u64)]) -> FreeSpace {
        disks.iter().zip(0..).fold(FreeSpace::default(), |free_space, (&(device, bytes), id)| {
            free_space.with(
                MemberId(id),
                Space { device, total_bytes: bytes, free_bytes: bytes, ..Space::default() },
            )
        })
    }

    fn assert_near(bytes: u64, ideal: u64) {
        assert!(bytes <= ideal && bytes > ideal / 100 * 96, "{bytes} of {ideal}");
    }

    #[test]
    fn mixed_sizes_fill_by_narrowing() {
        let mixed = free_space(&[(0, GIB), (1, GIB), (2, 2 * GIB), (3, 2 * GIB), (4, 2 * GIB)]);
        assert_near(mixed.capacity_bytes(code56(5, 1)), 6 * GIB);
        assert_near(mixed.capacity_bytes(code56(2, 1)), 4 * GIB);
    }

    #[test]
    fn a_shared_device_counts_once() {
        assert_near(free_space(&[(7, 5 * GIB); 5]).capacity_bytes(code56(5, 2)), 3 * GIB);
    }

    /// The devices of a new segment's columns, sorted, where each member has 1 GiB of its device.
    fn placed_on(devices: &[u64], parity: usize) -> Vec<u64> {
        let bytes = |device| devices.iter().filter(|item| **item == device).count() as u64 * GIB;
        let free_space =
            free_space(&devices.iter().map(|item| (*item, bytes(*item))).collect::<Vec<_>>());
        let placement = free_space.place(code56(devices.len(), parity), 0, &[]).unwrap();
        assert_eq!(placement.shape.parity(), parity);
        let mut used: Vec<_> =
            placement.members.iter().map(|item| devices[item.0 as usize]).collect();
        used.sort_unstable();
        used
    }

    #[test]
    fn a_disk_takes_several_columns_only_where_that_costs_no_failure() {
        assert_eq!(placed_on(&[0, 0, 1, 2, 3], 1), [0, 1, 2, 3]);
        assert_eq!(placed_on(&[0, 0, 1, 1, 2], 2), [0, 1, 2]);
        assert_eq!(placed_on(&[0, 0, 0, 1, 1, 1], 2), [0, 0, 1, 1]);
        assert_eq!(placed_on(&[0, 0, 0, 1, 2], 3), [0, 0, 1, 2]);
        assert_eq!(placed_on(&[0; 5], 2), [0; 5]);
    }

    #[test]
    fn a_full_disk_does_not_put_a_whole_segment_on_another() {
        assert_eq!(free_space(&[(0, GIB), (0, GIB), (1, 0)]).shape_for(code56(3, 1)), None);
    }

    #[test]
    fn parity_yields_to_missing_members_but_not_to_full_ones() {
        assert_eq!(
            free_space(&[(0, GIB), (1, GIB), (2, GIB)]).shape_for(code56(5, 2)),
            Some(code56(3, 2))
        );
        assert_eq!(free_space(&[(0, GIB), (1, GIB)]).shape_for(code56(4, 2)), Some(code56(2, 1)));
        assert_eq!(free_space(&[(0, GIB), (1, GIB), (2, 0)]).shape_for(code56(3, 2)), None);
    }

    #[test]
    fn columns_rotate_and_the_tallest_gets_the_most_free_space() {
        let even = free_space(&[(0, GIB), (1, GIB), (2, GIB), (3, GIB), (4, GIB)]);
        let mut diagonals: Vec<_> = (0..5)
            .map(|rotation| even.place(code56(5, 2), rotation, &[]).unwrap().members[4].0)
            .collect();
        diagonals.sort_unstable();
        assert_eq!(diagonals, [0, 1, 2, 3, 4]);
        let uneven = free_space(&[(0, GIB), (1, 2 * GIB), (2, GIB), (3, GIB)]);
        assert!(
            (0..4).all(|rotation| uneven.place(code56(4, 2), rotation, &[]).unwrap().members[3]
                == MemberId(1))
        );
    }
}
