//! The free space on each backend, in enough detail to predict the effect of writing and deleting.

use serde::{Deserialize, Serialize};

use crate::backend::{PhysicalDisk, RawPath};
use crate::code::{Code, Shape};
use crate::pool::{Fault, Role, Settings};
use crate::store::Store;

#[derive(Serialize, Deserialize)]
pub(crate) struct SpaceReport {
    pub settings: Settings,
    /// The file data that can be written, as `df` counts it.
    pub available_bytes: u64,
    /// The backends that take file data.
    pub backends: Vec<BackendSpace>,
    /// Whether any data is in the stripes that the pool writes while some backends are full.
    pub has_narrow_stripes: bool,
    /// Whether any data differs from the pool's layout in another way, as a migration leaves it.
    pub has_other_layouts: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct BackendSpace {
    pub path: RawPath,
    /// Equal for directories that draw on the same free space.
    pub device: u64,
    pub disks: Vec<PhysicalDisk>,
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub held_bytes: u64,
}

impl SpaceReport {
    /// Commits first, so that no data is dirty or waiting to be freed.
    pub fn measure(store: &Store) -> Result<Self, Fault> {
        let pool = store.pool();
        store.commit()?;
        pool.measure_space();
        let mut members = pool.members();
        members.retain(|member| member.role() == Role::Active && member.is_online());
        let backends = members.iter().map(|member| {
            let space = member.space();
            BackendSpace {
                path: RawPath(member.path()),
                device: space.device,
                disks: member.disks().to_vec(),
                total_bytes: space.total_bytes,
                free_bytes: space.free_bytes,
                held_bytes: member.used_bytes(),
            }
        });
        let available_bytes = store.usage().available_bytes;
        let (settings, groups) = (pool.settings(), store.groups()?);
        let own = settings.shape;
        let shapes = groups.iter().filter(|group| group.data_bytes > 0).map(|group| group.shape);
        let is_narrow = |shape: &Shape| {
            shape.code() == Code::Code56
                && shape.parity() == own.parity()
                && shape.width() < own.width()
        };
        let (narrow, others): (Vec<_>, Vec<_>) =
            shapes.filter(|shape| *shape != own).partition(is_narrow);
        Ok(Self {
            settings,
            available_bytes,
            backends: backends.collect(),
            has_narrow_stripes: !narrow.is_empty(),
            has_other_layouts: !others.is_empty(),
        })
    }
}
