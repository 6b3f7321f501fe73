//! The shape of the checksum tree, and where its nodes lie in the file.
//!
//! redb's pages are the leaves. An inner node is a list of pointers, little-endian:
//!
//! ```text
//! 0                      8                                  16     32    48
//! | XXH3-64 of the child | birth mark; its low bit: the side | salt | tag |    all zero: a page of zeros
//! ```
//!
//! Only an encrypted tree has the salt and the tag. It therefore has another shape, and its own file.
//!
//! Nodes are numbered in preorder. The file alternates between 64 of them on side 0 and the same
//! 64 on side 1.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::backend::{BLOCK_BYTES, FileName};
use crate::crypto::{Salt, Tag};

pub(crate) type Page = [u8; BLOCK_BYTES];

pub(super) const ZEROS: Page = [0; BLOCK_BYTES];

pub(super) const RUN_PAGES: u64 = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum TreeKind {
    #[default]
    Plain,
    Encrypted,
}

impl TreeKind {
    pub(crate) const ALL: [Self; 2] = [Self::Plain, Self::Encrypted];

    pub(crate) fn other(self) -> Self {
        if self == Self::Plain { Self::Encrypted } else { Self::Plain }
    }

    /// The file that the tree lies in.
    pub(crate) fn file(self) -> FileName {
        FileName::cached(match self {
            Self::Plain => "catalog/pages",
            Self::Encrypted => "catalog/encrypted-pages",
        })
    }

    pub(super) fn fanout(self) -> u64 {
        (BLOCK_BYTES / self.pointer_bytes()) as u64
    }

    /// Either kind then has space for 16 TiB.
    pub(super) fn top_level(self) -> u32 {
        match self {
            Self::Plain => 4,
            Self::Encrypted => 5,
        }
    }

    pub(super) fn max_len_bytes(self) -> u64 {
        self.fanout().pow(self.top_level()) * BLOCK_BYTES as u64
    }

    fn pointer_bytes(self) -> usize {
        match self {
            Self::Plain => 16,
            Self::Encrypted => 48,
        }
    }
}

/// One version of redb's whole file. Its serialised form is that of a plain tree, which an anchor
/// follows with [`Root::seal`].
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Root {
    pub(super) top: Pointer,
    pub(super) len_bytes: u64,
    #[serde(skip)]
    pub(super) kind: TreeKind,
}

impl Root {
    pub(crate) fn empty(kind: TreeKind) -> Self {
        Self { kind, ..Self::default() }
    }

    pub(crate) fn kind(&self) -> TreeKind {
        self.kind
    }

    pub(crate) fn len_bytes(&self) -> u64 {
        self.len_bytes
    }

    /// The seal of the top node, if the tree is encrypted.
    pub(crate) fn seal(&self) -> Option<Seal> {
        (self.kind == TreeKind::Encrypted).then_some(self.top.seal)
    }

    pub(crate) fn with_seal(self, seal: Option<Seal>) -> Self {
        let kind = if seal.is_some() { TreeKind::Encrypted } else { TreeKind::Plain };
        Self { top: Pointer { seal: seal.unwrap_or_default(), ..self.top }, kind, ..self }
    }

    pub(crate) fn is_plausible(&self) -> bool {
        self.len_bytes <= self.kind.max_len_bytes()
    }

    pub(super) fn top_node(&self) -> Node {
        Node { kind: self.kind, level: self.kind.top_level(), index: 0 }
    }
}

/// What authenticates a page of an encrypted tree. In a plain tree it is zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Seal {
    pub(super) salt: Salt,
    pub(super) tag: Tag,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Pointer {
    /// Of the page as it is stored.
    checksum: u64,
    /// Random, so equal pointers mean one write, and not merely equal bytes.
    birth: u64,
    #[serde(skip)]
    pub(super) seal: Seal,
}

impl Pointer {
    /// Points to `page` on the side that `self` does not use.
    pub(super) fn succeeded_by(self, page: &Page, birth: u64, seal: Seal) -> Self {
        let birth = (birth | 2) & !1 | self.side() ^ 1;
        Self { checksum: XxHash3_64::oneshot(page), birth, seal }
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

    /// The pointer that `parent` holds for `child`.
    pub(super) fn load(parent: &Page, child: Node) -> Self {
        let (fields, _) = parent[child.place_in_parent()].as_chunks::<16>();
        let (words, _) = fields[0].as_chunks::<8>();
        let seal = match fields {
            [_, salt, tag] => Seal { salt: Salt(*salt), tag: *tag },
            _ => Seal::default(),
        };
        Self { checksum: u64::from_le_bytes(words[0]), birth: u64::from_le_bytes(words[1]), seal }
    }

    pub(super) fn store(self, parent: &mut Page, child: Node) {
        let (fields, _) = parent[child.place_in_parent()].as_chunks_mut::<16>();
        let (words, _) = fields[0].as_chunks_mut::<8>();
        (words[0], words[1]) = (self.checksum.to_le_bytes(), self.birth.to_le_bytes());
        if let [_, salt, tag] = fields {
            (*salt, *tag) = (self.seal.salt.0, self.seal.tag);
        }
    }
}

/// A place in a tree. Level 0 is redb's pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Node {
    pub(super) kind: TreeKind,
    pub(super) level: u32,
    pub(super) index: u64,
}

impl Node {
    pub(super) fn leaf(kind: TreeKind, index: u64) -> Self {
        Self { kind, level: 0, index }
    }

    pub(super) fn parent(self) -> Option<Self> {
        let index = self.index / self.kind.fanout();
        (self.level < self.kind.top_level()).then(|| Self { level: self.level + 1, index, ..self })
    }

    fn children(self) -> impl Iterator<Item = Self> {
        let first = self.index * self.kind.fanout();
        (first..first + self.kind.fanout()).map(move |index| Self {
            level: self.level - 1,
            index,
            ..self
        })
    }

    /// The children that `page`, which is this node's, points to.
    pub(super) fn pointers(self, page: &Page) -> impl Iterator<Item = (Self, Pointer)> {
        let all = self.children().map(|child| (child, Pointer::load(page, child)));
        all.filter(|(_, pointer)| !pointer.is_null())
    }

    pub(super) fn offset(self, side: u64) -> u64 {
        let number = self.preorder();
        ((number / RUN_PAGES * 2 + side) * RUN_PAGES + number % RUN_PAGES) * BLOCK_BYTES as u64
    }

    /// Its number among all nodes of the full tree.
    pub(super) fn preorder(self) -> u64 {
        let fanout = self.kind.fanout();
        let subtree_nodes = (0..=self.level).map(|depth| fanout.pow(depth)).sum::<u64>();
        self.parent()
            .map_or(0, |parent| parent.preorder() + 1 + self.index % fanout * subtree_nodes)
    }

    fn place_in_parent(self) -> Range<usize> {
        let start = (self.index % self.kind.fanout()) as usize * self.kind.pointer_bytes();
        start..start + self.kind.pointer_bytes()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn no_two_places_overlap_and_the_file_is_dense() {
        for kind in TreeKind::ALL {
            let pages = kind.fanout().pow(2) + 300;
            let count = |level| pages.div_ceil(kind.fanout().pow(level));
            let level = |level| (0..count(level)).map(move |index| Node { kind, level, index });
            let nodes: Vec<_> = (0..=kind.top_level()).flat_map(level).collect();
            let offsets: HashSet<_> =
                nodes.iter().flat_map(|node| [node.offset(0), node.offset(1)]).collect();
            assert_eq!(offsets.len(), 2 * nodes.len());
            assert!(
                offsets.iter().all(|offset| offset / 4096 < 2 * (nodes.len() as u64 + RUN_PAGES))
            );
        }
    }

    #[test]
    fn each_version_of_a_page_takes_the_other_side() {
        let first = Pointer::default().succeeded_by(&[1; BLOCK_BYTES], 0, Seal::default());
        let second = first.succeeded_by(&[2; BLOCK_BYTES], u64::MAX, Seal::default());
        assert!(!first.is_null() && !second.is_null());
        assert_ne!(first.side(), second.side());
    }
}
