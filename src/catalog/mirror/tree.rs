//! The shape of the checksum tree, and where its nodes lie in the file.
//!
//! redb's pages are the leaves. An inner node is 256 pointers, little-endian:
//!
//! ```text
//! 0                      8                                  16
//! | XXH3-64 of the child | birth mark; its low bit: the side |     all zero: a page of zeros
//! ```
//!
//! Nodes are numbered in preorder. The file alternates between 64 of them on side 0 and the same
//! 64 on side 1.

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::backend::{BLOCK_BYTES, FileName};

pub(crate) type Page = [u8; BLOCK_BYTES];

pub(super) const ZEROS: Page = [0; BLOCK_BYTES];

const POINTER_BYTES: usize = 16;
pub(super) const FANOUT: u64 = (BLOCK_BYTES / POINTER_BYTES) as u64;
pub(super) const TOP_LEVEL: u32 = 4;
pub(super) const MAX_LEN_BYTES: u64 = FANOUT.pow(TOP_LEVEL) * BLOCK_BYTES as u64;
pub(super) const RUN_PAGES: u64 = 64;

/// One version of redb's whole file.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Root {
    pub(super) top: Pointer,
    pub(super) len_bytes: u64,
}

impl Root {
    pub(crate) fn len_bytes(&self) -> u64 {
        self.len_bytes
    }

    pub(crate) fn is_plausible(&self) -> bool {
        self.len_bytes <= MAX_LEN_BYTES
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Pointer {
    checksum: u64,
    /// Random, so equal pointers mean one write, and not merely equal bytes.
    birth: u64,
}

impl Pointer {
    /// Points to `page` on the side that `self` does not use.
    pub(super) fn succeeded_by(self, page: &Page, birth: u64) -> Self {
        Self { checksum: XxHash3_64::oneshot(page), birth: (birth | 2) & !1 | self.side() ^ 1 }
    }

    pub(super) fn is_null(self) -> bool {
        self.birth == 0
    }

    pub(super) fn side(self) -> u64 {
        self.birth & 1
    }

    pub(super) fn matches(self, page: &Page) -> bool {
        XxHash3_64::oneshot(page) == self.checksum
    }

    /// The pointer that `parent` holds for the child with this index in its level.
    pub(super) fn load(parent: &Page, child: u64) -> Self {
        let words = &parent.as_chunks::<8>().0[2 * (child % FANOUT) as usize..];
        Self { checksum: u64::from_le_bytes(words[0]), birth: u64::from_le_bytes(words[1]) }
    }

    pub(super) fn store(self, parent: &mut Page, child: u64) {
        let words = &mut parent.as_chunks_mut::<8>().0[2 * (child % FANOUT) as usize..];
        (words[0], words[1]) = (self.checksum.to_le_bytes(), self.birth.to_le_bytes());
    }
}

/// The file that the tree lies in.
pub(crate) fn file() -> FileName {
    FileName::cached("catalog/pages")
}

/// A place in the tree. Level 0 is redb's pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Node {
    pub(super) level: u32,
    pub(super) index: u64,
}

impl Node {
    pub(super) const TOP: Self = Self { level: TOP_LEVEL, index: 0 };

    pub(super) fn leaf(index: u64) -> Self {
        Self { level: 0, index }
    }

    pub(super) fn parent(self) -> Option<Self> {
        (self.level < TOP_LEVEL).then(|| Self { level: self.level + 1, index: self.index / FANOUT })
    }

    fn children(self) -> impl Iterator<Item = Self> {
        (0..FANOUT)
            .map(move |child| Self { level: self.level - 1, index: self.index * FANOUT + child })
    }

    /// The children that `page`, which is this node's, points to.
    pub(super) fn pointers(self, page: &Page) -> impl Iterator<Item = (Self, Pointer)> {
        let all = self.children().map(|child| (child, Pointer::load(page, child.index)));
        all.filter(|(_, pointer)| !pointer.is_null())
    }

    pub(super) fn offset(self, side: u64) -> u64 {
        let number = self.preorder();
        ((number / RUN_PAGES * 2 + side) * RUN_PAGES + number % RUN_PAGES) * BLOCK_BYTES as u64
    }

    fn preorder(self) -> u64 {
        let subtree_nodes = (0..=self.level).map(|depth| FANOUT.pow(depth)).sum::<u64>();
        self.parent()
            .map_or(0, |parent| parent.preorder() + 1 + self.index % FANOUT * subtree_nodes)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn no_two_places_overlap_and_the_file_is_dense() {
        let pages = FANOUT * FANOUT + 300;
        let level =
            |level| (0..pages.div_ceil(FANOUT.pow(level))).map(move |index| Node { level, index });
        let nodes: Vec<_> = (0..=TOP_LEVEL).flat_map(level).collect();
        let offsets: HashSet<_> =
            nodes.iter().flat_map(|node| [node.offset(0), node.offset(1)]).collect();
        assert_eq!(offsets.len(), 2 * nodes.len());
        assert!(offsets.iter().all(|offset| offset / 4096 < 2 * (nodes.len() as u64 + RUN_PAGES)));
    }

    #[test]
    fn each_version_of_a_page_takes_the_other_side() {
        let first = Pointer::default().succeeded_by(&[1; BLOCK_BYTES], 0);
        let second = first.succeeded_by(&[2; BLOCK_BYTES], u64::MAX);
        assert!(!first.is_null() && !second.is_null());
        assert_ne!(first.side(), second.side());
    }
}
