//! A file in memory that knows which of its blocks a power cut may take back.
//!
//! Blocks are shared and never changed, so copying a file, and with it a machine, is cheap.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;

use crate::backend::BLOCK_BYTES;

const SECTOR_BYTES: usize = 512;
static ZEROS: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];

#[derive(Clone)]
enum Block {
    Hole,
    /// Takes space on the disk, but none in memory.
    Zeros,
    Bytes(Arc<[u8]>),
}

impl Block {
    fn new(bytes: &[u8]) -> Self {
        if bytes == ZEROS { Self::Zeros } else { Self::Bytes(bytes.into()) }
    }

    fn bytes(&self) -> &[u8] {
        match self {
            Self::Hole | Self::Zeros => &ZEROS,
            Self::Bytes(bytes) => bytes,
        }
    }

    /// Each sector is old, new or neither.
    fn torn(old: &Self, new: &Self, rng: &mut Rng) -> Self {
        let mut bytes = old.bytes().to_vec();
        let sectors = bytes.chunks_mut(SECTOR_BYTES).zip(new.bytes().chunks(SECTOR_BYTES));
        for (sector, new) in sectors {
            match rng.u8(..3) {
                0 => rng.fill(sector),
                1 => sector.copy_from_slice(new),
                _ => {}
            }
        }
        Self::new(&bytes)
    }
}

/// How much of what was not synced had reached the disk anyway.
#[derive(Clone, Copy, Debug)]
pub(super) enum Luck {
    Nothing,
    Everything,
    /// Each change had, with this probability.
    Some(f32),
}

impl Luck {
    pub(super) fn draw(rng: &mut Rng) -> Self {
        match rng.u8(..6) {
            0 | 1 => Self::Nothing,
            2 => Self::Everything,
            3 => Self::Some(0.9),
            _ => Self::Some(0.5),
        }
    }

    /// Which of `count` successive states is left. The first is the one that was synced.
    pub(super) fn pick(self, count: usize, rng: &mut Rng) -> usize {
        match self {
            Self::Nothing => 0,
            Self::Some(probability) if rng.f32() > probability => rng.usize(..(count - 1).max(1)),
            _ => count - 1,
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct File {
    /// What a read sees.
    blocks: Vec<Block>,
    /// How many of them are not holes.
    allocated: usize,
    synced_len: usize,
    /// What each block written since the last sync held before, oldest first.
    earlier: BTreeMap<usize, Vec<Block>>,
    /// What the disk really holds where a sync failed. No later sync puts that right.
    abandoned: BTreeMap<usize, Block>,
}

impl File {
    /// The length, in blocks.
    pub(super) fn len(&self) -> usize {
        self.blocks.len()
    }

    pub(super) fn allocated_blocks(&self) -> usize {
        self.allocated
    }

    fn recount(&mut self) {
        self.allocated = (0..self.len()).filter(|index| self.is_allocated(*index)).count();
    }

    pub(super) fn is_allocated(&self, index: usize) -> bool {
        !matches!(self.blocks.get(index), None | Some(Block::Hole))
    }

    pub(super) fn read(&self, first: usize, out: &mut [u8]) -> usize {
        let blocks = self.blocks.iter().skip(first);
        let copies = out.chunks_mut(BLOCK_BYTES).zip(blocks);
        copies.map(|(out, block)| out.copy_from_slice(block.bytes())).count() * BLOCK_BYTES
    }

    pub(super) fn write(&mut self, index: usize, bytes: &[u8]) {
        self.allocated += usize::from(!self.is_allocated(index));
        if self.blocks.len() <= index {
            self.blocks.resize(index + 1, Block::Hole);
        }
        let visible = std::mem::replace(&mut self.blocks[index], Block::new(bytes));
        let before = self.abandoned.remove(&index).unwrap_or(visible);
        self.earlier.entry(index).or_default().push(before);
    }

    pub(super) fn sync(&mut self) {
        self.earlier.clear();
        self.synced_len = self.blocks.len();
    }

    /// As Linux does, keeps showing the unsynced blocks but gives up on writing them.
    pub(super) fn fail_sync(&mut self, luck: Luck, rng: &mut Rng) {
        for (index, mut versions) in std::mem::take(&mut self.earlier) {
            versions.push(self.blocks[index].clone());
            let mut left = versions[luck.pick(versions.len(), rng)].clone();
            if matches!(luck, Luck::Some(_)) && rng.u8(..2) == 0 {
                left = Block::torn(&versions[0], &self.blocks[index], rng);
            }
            self.abandoned.insert(index, left);
        }
    }

    /// Lets reads see what failed syncs left on the disk.
    pub(super) fn evict(&mut self) {
        for (index, block) in std::mem::take(&mut self.abandoned) {
            self.blocks[index] = block;
        }
        self.recount();
    }

    pub(super) fn is_durable(&self) -> bool {
        self.earlier.is_empty() && self.abandoned.is_empty() && self.synced_len == self.len()
    }

    pub(super) fn cut_power(&mut self, luck: Luck, rng: &mut Rng) {
        self.fail_sync(luck, rng);
        self.evict();
        self.synced_len += luck.pick(self.len() - self.synced_len + 1, rng);
        self.blocks.truncate(self.synced_len);
        self.recount();
    }

    /// Changes a block, in every version that a power cut could bring back.
    pub(super) fn overwrite_at_rest(&mut self, index: usize, bytes: &[u8]) {
        self.blocks[index] = Block::new(bytes);
        self.earlier.remove(&index);
        self.abandoned.remove(&index);
        self.recount();
    }

    pub(super) fn truncate_at_rest(&mut self, len: usize) {
        self.blocks.truncate(len);
        self.synced_len = self.synced_len.min(len);
        self.earlier.split_off(&len);
        self.abandoned.split_off(&len);
        self.recount();
    }
}
