//! What the administrator chooses: the pool's layout, how it is opened, and each member's role.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::backend::BLOCK_BYTES;
use crate::code::Shape;
use crate::crypto::NewSlot;
use crate::pool::{Compression, Refusal};

/// A stripe is encoded in memory, so its data is bounded.
const MAX_STRIPE_BYTES: usize = 16 << 20;
const DEFAULT_STRIPE_BYTES: usize = 2 << 20;
const DEFAULT_ELEMENT_BYTES: usize = 64 << 10;

/// What new segments aim for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub(crate) shape: Shape,
    /// With `None`, the size is chosen by the width.
    pub(crate) element_bytes: Option<u32>,
}

impl Settings {
    pub(crate) fn check(&self) -> Result<(), Refusal> {
        let max_bytes = (max_element_blocks(self.shape) * BLOCK_BYTES) as u32;
        match self.element_bytes {
            Some(bytes) if bytes == 0 || bytes > max_bytes || bytes % BLOCK_BYTES as u32 != 0 => {
                Err(Refusal::ElementSize { bytes, max_bytes })
            }
            _ => Ok(()),
        }
    }

    /// The data blocks in a full stripe of `shape`, which may be narrower than the pool's own.
    pub(crate) fn stripe_blocks(&self, shape: Shape) -> usize {
        let cells = shape.layout().data_cells();
        let by_width = DEFAULT_ELEMENT_BYTES.min(1 << (DEFAULT_STRIPE_BYTES / cells).ilog2());
        let element_bytes = self.element_bytes.map_or(by_width, |bytes| bytes as usize);
        cells * (element_bytes / BLOCK_BYTES).clamp(1, max_element_blocks(shape))
    }

    /// The most data blocks that any stripe has.
    pub(crate) const MAX_STRIPE_BLOCKS: usize = MAX_STRIPE_BYTES / BLOCK_BYTES;
}

fn max_element_blocks(shape: Shape) -> usize {
    Settings::MAX_STRIPE_BLOCKS / shape.layout().data_cells()
}

/// Everything that is chosen when a pool is created.
#[derive(Clone, Debug)]
pub(crate) struct NewPool {
    pub(crate) settings: Settings,
    pub(crate) compression: Compression,
    /// Without any, the pool is not encrypted.
    pub(crate) key_slots: Vec<NewSlot>,
}

impl From<Settings> for NewPool {
    fn from(settings: Settings) -> Self {
        Self { settings, compression: Compression::ZSTD, key_slots: Vec::new() }
    }
}

/// How a pool is opened.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Access {
    pub(crate) read_only: bool,
    /// Write even with half of the members or fewer.
    pub(crate) degraded: bool,
    /// How long a backend may take over one request before it is taken offline.
    pub(crate) io_timeout: Duration,
}

impl Default for Access {
    fn default() -> Self {
        // Long enough for a disk to spin up.
        Self { read_only: false, degraded: false, io_timeout: Duration::from_secs(30) }
    }
}

/// What a member is for. A member with any role may hold a catalog replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Role {
    /// Takes new columns.
    Active,
    /// Waits to replace another member.
    Spare,
    /// Takes no new columns, and is removed once it holds none.
    Leaving,
    /// Takes no columns, and is the first choice for the catalog unless it is leaving.
    Metadata { is_leaving: bool },
}

impl Role {
    pub(crate) const METADATA: Self = Self::Metadata { is_leaving: false };

    pub(crate) fn is_metadata(self) -> bool {
        matches!(self, Self::Metadata { .. })
    }

    pub(crate) fn is_leaving(self) -> bool {
        matches!(self, Self::Leaving | Self::Metadata { is_leaving: true })
    }

    /// The role that this one becomes when the member is to leave.
    pub(crate) fn leaving(self) -> Self {
        if self.is_metadata() { Self::Metadata { is_leaving: true } } else { Self::Leaving }
    }

    /// The role of a member that was to leave and stays, or of its replacement.
    pub(crate) fn staying(self) -> Self {
        if self.is_metadata() { Self::METADATA } else { Self::Active }
    }
}
