//! The pages of redb's file format 3, parsed with every offset and checksum checked.
//!
//! The format is described in redb's `docs/design.md`. Each pointer to a page holds the XXH3-128 of
//! the part of that page that is in use.

use std::cmp::Reverse;
use std::ops::Range;

use twox_hash::XxHash3_128;

use crate::backend::BLOCK_BYTES;

const MAGIC: &[u8] = b"redb\x1a\x0a\xa9\x0d\x0a";
const FORMAT_VERSION: u8 = 3;
const LEAF: u8 = 1;
const BRANCH: u8 = 2;
/// A page is a power of two of blocks long. No row needs more than this power.
const MAX_ORDER: u64 = 12;

/// Leads to a page, and says what that must hold.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Pointer {
    number: u64,
    checksum: u128,
}

/// The lengths of a table's keys and of its values, where those are fixed.
#[derive(Clone, Copy, Default)]
pub(super) struct Widths(Option<usize>, Option<usize>);

/// One B-tree.
#[derive(Clone, Copy, Default)]
pub(super) struct Table {
    /// `None` if it is empty.
    pub root: Option<Pointer>,
    pub rows: u64,
    pub widths: Widths,
}

/// What the first block says of the last commit.
#[derive(Clone, Copy, Default)]
pub(super) struct Header {
    /// The user's tables by name.
    pub user_tables: Table,
    /// redb's own tables by name, which say what pages are free.
    pub system_tables: Table,
    region_header_blocks: u64,
    region_blocks: u64,
}

pub(super) struct Node {
    bytes: Vec<u8>,
    keys: Vec<Range<usize>>,
    /// In a leaf, one for each key.
    values: Vec<Range<usize>>,
    /// In a branch, one more than keys. No key under a child is above the key with its index.
    pub children: Vec<Pointer>,
    is_sorted: bool,
}

impl Header {
    pub(super) fn parse(block: &[u8]) -> Option<Self> {
        let primary = usize::from(*block.strip_prefix(MAGIC)?.first()? & 1);
        let slot = block.get(64 + 128 * primary..)?.get(..128)?;
        let is_healthy = slot[0] == FORMAT_VERSION
            && u32_at(block, 12)? == BLOCK_BYTES
            && XxHash3_128::oneshot(&slot[..112]) == u128::from_le_bytes(at(slot, 112)?);
        let region_header_blocks = u32_at(block, 16)? as u64;
        is_healthy.then_some(Self {
            user_tables: Table::parse_root(slot[1], &slot[8..])?,
            system_tables: Table::parse_root(slot[2], &slot[40..])?,
            region_header_blocks,
            region_blocks: region_header_blocks + u32_at(block, 20)? as u64,
        })
    }

    /// Where in the file a page lies.
    pub(super) fn blocks_of(&self, pointer: Pointer) -> Option<Range<u64>> {
        let order = Some(pointer.number >> 59).filter(|order| *order <= MAX_ORDER)?;
        let (region, index) = (pointer.number >> 20 & 0xf_ffff, pointer.number & 0xf_ffff >> order);
        let first = 1 + region * self.region_blocks + self.region_header_blocks + (index << order);
        Some(first..first + (1 << order))
    }
}

impl Table {
    /// Parses a value of one of the header's two tables.
    pub(super) fn parse(definition: &[u8]) -> Option<Self> {
        let width = |offset| match *definition.get(offset)? {
            0 => Some(None),
            _ => u32_at(definition, offset + 1).map(Some),
        };
        let table = Self::parse_root(*definition.get(9)?, definition.get(10..)?)?;
        Some(Self { widths: Widths(width(42)?, width(47)?), ..table })
    }

    fn parse_root(is_present: u8, bytes: &[u8]) -> Option<Self> {
        if is_present == 0 {
            return Some(Self::default());
        }
        let (number, checksum) =
            (u64::from_le_bytes(at(bytes, 0)?), u128::from_le_bytes(at(bytes, 8)?));
        let rows = u64::from_le_bytes(at(bytes, 24)?);
        Some(Self { root: Some(Pointer { number, checksum }), rows, widths: Widths::default() })
    }
}

impl Node {
    /// `None` unless `bytes` are the page that `pointer` was made for.
    pub(super) fn parse(bytes: Vec<u8>, pointer: Pointer, widths: Widths) -> Option<Self> {
        let count = usize::from(u16::from_le_bytes(at(&bytes, 2)?));
        let table_bytes = |width: Option<usize>| if width.is_some() { 0 } else { 4 * count };
        let (mut values, mut children) = (Vec::new(), Vec::new());
        let keys = match bytes[0] {
            LEAF => {
                let value_ends = 4 + table_bytes(widths.0);
                let keys = items(&bytes, count, widths.0, 4, value_ends + table_bytes(widths.1))?;
                values = items(&bytes, count, widths.1, value_ends, keys.last()?.end)?;
                keys
            }
            BRANCH => {
                let (numbers, key_ends) = (8 + 16 * (count + 1), 8 + 24 * (count + 1));
                for child in 0..=count {
                    let number = u64::from_le_bytes(at(&bytes, numbers + 8 * child)?);
                    let checksum = u128::from_le_bytes(at(&bytes, 8 + 16 * child)?);
                    children.push(Pointer { number, checksum });
                }
                items(&bytes, count, widths.0, key_ends, key_ends + table_bytes(widths.0))?
            }
            _ => return None,
        };
        let used = &bytes[..values.last().or(keys.last())?.end];
        let is_expected = XxHash3_128::oneshot(used) == pointer.checksum;
        let is_sorted = keys.is_sorted_by(|one, next| bytes[one.clone()] < bytes[next.clone()]);
        is_expected.then_some(Self { bytes, keys, values, children, is_sorted })
    }

    pub(super) fn size_bytes(&self) -> usize {
        self.bytes.len()
    }

    /// How many keys it has, which is never zero.
    pub(super) fn len(&self) -> usize {
        self.keys.len()
    }

    pub(super) fn key(&self, index: usize) -> &[u8] {
        &self.bytes[self.keys[index].clone()]
    }

    /// For a leaf only.
    pub(super) fn value(&self, index: usize) -> &[u8] {
        &self.bytes[self.values[index].clone()]
    }

    /// How many of its keys are below `key`.
    pub(super) fn count_below(&self, key: &[u8]) -> usize {
        self.keys.partition_point(|range| &self.bytes[range.clone()] < key)
    }

    pub(super) fn is_sorted(&self) -> bool {
        self.is_sorted
    }

    /// The indexes of the keys that are in every longest increasing subsequence of those that
    /// `is_eligible`. Of two keys that contradict only each other, either could be the misplaced one.
    pub(super) fn undisputed_keys(&self, is_eligible: impl Fn(&[u8]) -> bool) -> Vec<usize> {
        let eligible: Vec<_> = (0..self.len()).filter(|it| is_eligible(self.key(*it))).collect();
        let before = longest_runs(eligible.iter().map(|it| self.key(*it)));
        let after = longest_runs(eligible.iter().rev().map(|it| Reverse(self.key(*it))));
        let longest = before.iter().max().copied().unwrap_or(0);
        // Each key that is in some longest subsequence, after its position there.
        let mut placed: Vec<_> = (before.iter().zip(after.iter().rev()).zip(eligible))
            .filter(|((before, after), _)| *before + *after == longest + 1)
            .map(|((position, _), index)| (*position, index))
            .collect();
        placed.sort_unstable();
        let rivals = placed.chunk_by(|one, other| one.0 == other.0);
        rivals.filter(|rivals| rivals.len() == 1).map(|only| only[0].1).collect()
    }
}

/// For each item, the length of the longest increasing subsequence that ends with it.
fn longest_runs<T: Ord>(items: impl Iterator<Item = T>) -> Vec<usize> {
    // For each length, the lowest item that ends a subsequence of that length.
    let mut ends = Vec::new();
    let run = |item| {
        let shorter = ends.partition_point(|end| *end < item);
        match ends.get_mut(shorter) {
            Some(end) => *end = item,
            None => ends.push(item),
        }
        shorter + 1
    };
    items.map(run).collect()
}

/// Where `count` items lie that follow one another from `start`. Unless they have one `width`, a
/// table at the offset `ends` says where each ends.
fn items(
    bytes: &[u8],
    count: usize,
    width: Option<usize>,
    ends: usize,
    mut start: usize,
) -> Option<Vec<Range<usize>>> {
    let item = |index: usize| {
        let end =
            width.map_or_else(|| u32_at(bytes, ends + 4 * index), |width| Some(start + width))?;
        bytes.get(start..end)?;
        Some(std::mem::replace(&mut start, end)..end)
    };
    (0..count).map(item).collect()
}

fn at<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

fn u32_at(bytes: &[u8], offset: usize) -> Option<usize> {
    at(bytes, offset).map(|number| u32::from_le_bytes(number) as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn undisputed(keys: &[u8]) -> Vec<u8> {
        let (bytes, ranges) = (keys.to_vec(), (0..keys.len()).map(|at| at..at + 1).collect());
        let node = Node { bytes, keys: ranges, values: vec![], children: vec![], is_sorted: false };
        node.undisputed_keys(|key| key[0] < 90).into_iter().map(|index| keys[index]).collect()
    }

    #[test]
    fn a_key_is_trusted_only_if_no_other_could_take_its_place() {
        assert_eq!(undisputed(&[10, 50, 20, 30, 40, 60]), [10, 20, 30, 40, 60]);
        assert_eq!(undisputed(&[10, 30, 20, 40]), [10, 40]);
        assert_eq!(undisputed(&[10, 20, 20, 99]), [10]);
        assert_eq!(undisputed(&[99]), [] as [u8; 0]);
    }
}
