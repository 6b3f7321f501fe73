//! A model of the pool's disks, on which writing and deleting can be simulated.
//!
//! It places stripes by the pool's own rules, and is pessimistic about everything else.

use serde::{Deserialize, Serialize};

use crate::backend::{PhysicalDisk, RawPath, Space};
use crate::code::{Code, Shape};
use crate::pool::{Fault, FreeSpace, MemberId, Role, Settings};
use crate::store::{Store, cleaner_bytes};

/// What checksums and padding add to file data, as a divisor.
const OVERHEAD_DIVISOR: u64 = 192;
/// Writing changes which disks have the most free space, so each write is split into this many steps.
const STEPS: u64 = 8;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SpaceModel {
    settings: Settings,
    pub disks: Vec<Disk>,
    /// For each backend that takes columns, its disk and the bytes that it holds.
    backends: Vec<(usize, u64)>,
    /// How much more capacity the pool has reported than its free space explains, such as from cleaning.
    extra_bytes: i64,
    /// Whether any data is in the stripes that the pool writes while some backends are full.
    pub has_narrow_stripes: bool,
    /// Whether any data differs from the pool's layout in another way, as a migration leaves it.
    pub has_other_layouts: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Disk {
    device: u64,
    /// Partitions of one physical disk do not take columns of the same stripe.
    physical: Vec<PhysicalDisk>,
    /// The first backend on it.
    pub path: RawPath,
    pub free_bytes: u64,
    /// The space that files outside the pool take.
    pub other_bytes: u64,
}

impl SpaceModel {
    /// Commits first, so that no data is dirty or waiting to be freed.
    pub fn measure(store: &Store) -> Result<Self, Fault> {
        let pool = store.pool();
        store.commit()?;
        pool.measure_space();
        let mut members = pool.members();
        members.retain(|member| member.role() == Role::Active && member.is_online());
        let (mut disks, mut backends) = (Vec::<Disk>::new(), Vec::new());
        for member in members {
            let Space { device, total_bytes, free_bytes, .. } = member.space();
            let index = disks.iter().position(|disk| disk.device == device).unwrap_or_else(|| {
                let other_bytes = total_bytes.saturating_sub(free_bytes);
                let (physical, path) = (member.disks().to_vec(), RawPath(member.path()));
                disks.push(Disk { device, physical, path, free_bytes, other_bytes });
                disks.len() - 1
            });
            let held_bytes = member.used_bytes();
            disks[index].other_bytes = disks[index].other_bytes.saturating_sub(held_bytes);
            backends.push((index, held_bytes));
        }
        let available_bytes = store.usage().available_bytes;
        let (settings, groups) = (pool.settings(), store.index().groups()?);
        let own = settings.shape;
        let is_narrow = |shape: Shape| {
            shape.code() == Code::Code56
                && shape.parity() == own.parity()
                && shape.width() < own.width()
        };
        let others = || groups.iter().filter(|group| group.data_bytes > 0 && group.shape != own);
        let has_narrow_stripes = others().any(|group| is_narrow(group.shape));
        let has_other_layouts = others().any(|group| !is_narrow(group.shape));
        let model = Self {
            settings,
            disks,
            backends,
            extra_bytes: 0,
            has_narrow_stripes,
            has_other_layouts,
        };
        let extra_bytes = signed(available_bytes) - signed(model.writable_bytes());
        Ok(Self { extra_bytes, ..model })
    }

    /// The bytes of file data that still fit in the pool.
    pub fn capacity_bytes(&self) -> u64 {
        self.net(self.writable_bytes())
    }

    /// The same, but at most `enough_bytes`. This is much faster while the pool has plenty of space.
    pub fn capacity_up_to(&self, enough_bytes: u64) -> u64 {
        let free_space = self.free_space();
        let portions =
            (0..self.backends.len() as u64).map(|id| free_space.free_bytes(MemberId(id)));
        let mut portions: Vec<_> =
            portions.map(|bytes| bytes / self.backends.len() as u64).collect();
        portions.sort_unstable();
        // This much fits in the narrowest stripes, even if all backends share a disk.
        let least_bytes = portions.iter().rev().nth(self.settings.shape.parity()).unwrap_or(&0);
        let least_bytes =
            self.net(least_bytes.saturating_sub(cleaner_bytes(&free_space, self.settings)));
        if least_bytes >= enough_bytes {
            enough_bytes
        } else {
            self.capacity_bytes().min(enough_bytes)
        }
    }

    fn net(&self, writable_bytes: u64) -> u64 {
        let bytes = writable_bytes.saturating_add_signed(self.extra_bytes);
        bytes - bytes / OVERHEAD_DIVISOR
    }

    /// The columns of a full stripe that hold data.
    pub fn data_columns(&self) -> u64 {
        (self.settings.shape.width() - self.settings.shape.parity()) as u64
    }

    /// The space that the pool can still use on a device, if it has a backend there.
    pub fn space_on(&self, device: u64) -> Option<u64> {
        let member =
            self.backends.iter().position(|(disk, _)| self.disks[*disk].device == device)?;
        Some(self.free_space().free_bytes(MemberId(member as u64)))
    }

    /// Adds files, each given as its bytes of data and of catalog rows. Returns how many bytes of
    /// data went into narrow stripes.
    pub fn grow(&mut self, files: impl IntoIterator<Item = (u64, u64)>) -> u64 {
        let add = |sum: (u64, u64), file: (u64, u64)| (sum.0 + file.0, sum.1 + file.1);
        let (data_bytes, row_bytes) = files.into_iter().fold((0, 0), add);
        // Every backend is assumed to hold a catalog replica.
        for (disk, _) in &self.backends {
            self.disks[*disk].free_bytes = self.disks[*disk].free_bytes.saturating_sub(row_bytes);
        }
        let (mut left_bytes, mut narrow_bytes) = (data_bytes + data_bytes / OVERHEAD_DIVISOR, 0);
        let step_bytes = left_bytes.div_ceil(STEPS);
        while left_bytes > 0
            && let free_space = self.free_space()
            && let Some(placement) = free_space.place(self.settings.shape, 0, &[])
        {
            let layout = placement.shape.layout();
            let cells = layout.data_cells() as u64;
            let heights = (0..layout.width()).map(|column| layout.column(column).len() as u64);
            let columns: Vec<_> = placement.members.iter().zip(heights).collect();
            let fitting =
                columns.iter().map(|(member, height)| free_space.free_bytes(**member) / height);
            let element_bytes =
                fitting.fold(left_bytes.min(step_bytes).div_ceil(cells), u64::min).max(1);
            for (member, height) in columns {
                let (disk, held_bytes) = &mut self.backends[member.0 as usize];
                let taken_bytes = (element_bytes * height).min(self.disks[*disk].free_bytes);
                self.disks[*disk].free_bytes -= taken_bytes;
                *held_bytes += taken_bytes;
            }
            let written_bytes = left_bytes.min(element_bytes * cells);
            left_bytes -= written_bytes;
            narrow_bytes += if placement.shape == self.settings.shape { 0 } else { written_bytes };
        }
        self.extra_bytes -= signed(left_bytes);
        narrow_bytes.min(data_bytes)
    }

    pub fn free(&mut self, device: u64, bytes: u64) {
        if let Some(disk) = self.disks.iter_mut().find(|disk| disk.device == device) {
            disk.free_bytes = disk.free_bytes.saturating_add(bytes);
        }
    }

    fn writable_bytes(&self) -> u64 {
        let free_space = self.free_space();
        free_space
            .capacity_bytes(self.settings.shape)
            .saturating_sub(cleaner_bytes(&free_space, self.settings))
    }

    fn free_space(&self) -> FreeSpace {
        let add = |free_space: FreeSpace, (&(disk, held_bytes), id): (&(usize, u64), u64)| {
            let on_same_disk = self.backends.iter().filter(|other| other.0 == disk);
            let pool_bytes: u64 = on_same_disk.map(|other| other.1).sum();
            let bytes = self.disks[disk].free_bytes.saturating_add(pool_bytes);
            let space = Space {
                device: disk as u64,
                total_bytes: bytes,
                free_bytes: bytes,
                ..Space::default()
            };
            let physical = self.disks[disk].physical.as_slice().into();
            free_space
                .with(MemberId(id), space)
                .on_disks(MemberId(id), physical)
                .debit(MemberId(id), held_bytes)
        };
        self.backends.iter().zip(0..).fold(FreeSpace::default(), add)
    }
}

fn signed(bytes: u64) -> i64 {
    bytes.min(1 << 62) as i64
}
