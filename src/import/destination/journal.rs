//! The journal: what one run of an import leaves for the next.
//!
//! It is stored as its fields in order, encoded by postcard. The journals of release 0.2.0 end before
//! `excludes`. The bytes are read back from the destination, and so are not trusted.

use std::ffi::OsString;

use rustix::process::geteuid;
use serde::{Deserialize, Serialize};

use crate::import::inode::{Attributes, DirectoryTree, Stat, Times};

const OWNER_RWX: u32 = 0o700;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Journal {
    pub sources: Vec<OsString>,
    /// Whether the sources are being emptied.
    pub moves: bool,
    /// The copies that this import has created have higher inode numbers.
    pub first_inode: u64,
    /// The directories of the destination that the import fills.
    pub tree: DirectoryTree,
    /// One for each directory of `tree` but the root.
    final_attributes: Vec<FinalAttributes>,
    /// The patterns of `--exclude`, from every run so far.
    #[serde(skip)]
    pub excludes: Vec<OsString>,
}

/// What a directory is given once it has all its entries.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct FinalAttributes {
    pub times: Times,
    /// Set only if the permissions would keep the import itself out.
    pub permissions: Option<u32>,
    pub flags: u32,
}

impl Journal {
    pub fn encode(&self) -> Vec<u8> {
        postcard::to_stdvec(&(self, &self.excludes)).expect("a journal is plain data")
    }

    /// `None` unless the tree is valid, and each directory has its final attributes.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (mut journal, rest) = postcard::take_from_bytes::<Self>(bytes).ok()?;
        if !rest.is_empty() {
            journal.excludes = postcard::from_bytes(rest).ok()?;
        }
        let is_complete = journal.tree.count() == journal.final_attributes.len() + 1;
        (is_complete && journal.tree.is_valid()).then_some(journal)
    }

    /// Adds a directory, and returns its number.
    pub fn add(&mut self, parent: usize, name: OsString, attributes: FinalAttributes) -> usize {
        self.final_attributes.push(attributes);
        self.tree.add(parent, name)
    }

    /// The root has none.
    pub fn final_attributes(&self, directory: usize) -> &FinalAttributes {
        &self.final_attributes[directory - 1]
    }

    pub fn final_attributes_mut(&mut self, directory: usize) -> &mut FinalAttributes {
        &mut self.final_attributes[directory - 1]
    }
}

impl FinalAttributes {
    /// Starts from the directory that the destination has, or else from the first source directory.
    pub fn new(first: &Attributes, existing: Option<Stat>) -> Self {
        let (times, permissions) = existing
            .map_or((first.times, first.permissions), |stat| (stat.times, stat.permissions));
        let keeps_out = permissions & OWNER_RWX != OWNER_RWX && !geteuid().is_root();
        Self { times, permissions: keeps_out.then_some(permissions), flags: 0 }
    }

    pub fn merge(&mut self, source: &Attributes) {
        self.flags |= source.flags.bits();
        if source.times.modified > self.times.modified {
            self.times = source.times;
        }
    }

    /// The permissions that a directory has while the import fills it.
    pub fn interim_permissions(&self, present: u32) -> u32 {
        self.permissions.map_or(present, |_| present | OWNER_RWX)
    }

    /// The permissions that it has in the end. Only the owner's are restored, since any others may
    /// have been revoked after the journal was written.
    pub fn final_permissions(&self, present: u32) -> u32 {
        self.permissions.map_or(present, |saved| present & (saved | !OWNER_RWX))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FINAL_ATTRIBUTES: &[u8] = &[2, 3, 4, 5, 1, 0o100, 16];

    /// A move from `/a`, with the first inode 7 and one directory.
    fn stored(parent: u8, name: &[u8], count: usize) -> Vec<u8> {
        let tree = [&[1, parent, 0, name.len() as u8], name].concat();
        [b"\x01\x00\x02/a\x01\x07", &tree[..], &[count as u8], &FINAL_ATTRIBUTES.repeat(count)]
            .concat()
    }

    #[test]
    fn the_journal_of_release_0_2_0_is_read() {
        let journal = Journal::decode(&stored(0, b"films", 1)).unwrap();
        assert_eq!(journal.sources, ["/a"]);
        assert_eq!((journal.moves, journal.first_inode), (true, 7));
        assert_eq!(journal.tree.entry(1), (0, "films".as_ref()));
        assert_eq!(
            (journal.final_attributes(1).permissions, journal.final_attributes(1).flags),
            (Some(0o100), 16)
        );
        assert_eq!(journal.encode(), [stored(0, b"films", 1), vec![0]].concat());
    }

    #[test]
    fn exclusions_follow_the_other_fields() {
        let bytes = [&stored(0, b"films", 1)[..], b"\x01\x00\x03*.o"].concat();
        let journal = Journal::decode(&bytes).unwrap();
        assert_eq!(journal.excludes, ["*.o"]);
        assert_eq!(journal.encode(), bytes);
        assert!(Journal::decode(&bytes[..bytes.len() - 1]).is_none());
    }

    #[test]
    fn an_invalid_tree_is_refused() {
        for name in ["", ".", "..", "/", "a/b", "a/"] {
            assert!(Journal::decode(&stored(0, name.as_bytes(), 1)).is_none(), "{name:?}");
        }
        for (parent, count) in [(1, 1), (2, 1), (0, 0), (0, 2)] {
            assert!(Journal::decode(&stored(parent, b"films", count)).is_none());
        }
    }
}
