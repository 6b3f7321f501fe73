//! What one run of an import leaves for the next, and its bytes. Pure.
//!
//! The bytes are the fields in their order, as postcard spells them. The last field is left out if it is
//! empty. The bytes are read back from the destination, and so are not trusted.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use super::stat::Times;
use super::tree::Tree;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Journal {
    pub(super) sources: Vec<OsString>,
    /// Whether the sources are being emptied.
    pub(super) moves: bool,
    /// The files that were made for this order have higher inode numbers.
    pub(super) first_inode: u64,
    /// The directories of the destination that it fills.
    pub(super) tree: Tree,
    /// One for each of those but the root.
    finishes: Vec<Finish>,
    /// The patterns of `--exclude`, from every run so far.
    #[serde(skip)]
    pub(super) excludes: Vec<OsString>,
}

/// What a directory is given once it has all its entries.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Finish {
    pub times: Times,
    /// If they would have kept the import out.
    pub permissions: Option<u32>,
    pub flags: u32,
}

impl Journal {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let encoded = match self.excludes.is_empty() {
            true => postcard::to_stdvec(self),
            false => postcard::to_stdvec(&(self, &self.excludes)),
        };
        encoded.expect("a journal is plain data")
    }

    /// `None` unless its tree is sound, and each directory has its finish.
    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let is_healthy =
            |it: &Self| it.tree.is_healthy() && it.tree.count() == it.finishes.len() + 1;
        let (mut journal, rest) = postcard::take_from_bytes::<Self>(bytes).ok()?;
        if !rest.is_empty() {
            journal.excludes = postcard::from_bytes(rest).ok()?;
        }
        Some(journal).filter(is_healthy)
    }

    /// Adds a directory, and returns its number.
    pub(super) fn add(&mut self, parent: usize, name: OsString, finish: Finish) -> usize {
        self.finishes.push(finish);
        self.tree.add(parent, name)
    }

    /// That of any directory but the root.
    pub(super) fn finish(&self, directory: usize) -> &Finish {
        &self.finishes[directory - 1]
    }

    pub(super) fn finish_mut(&mut self, directory: usize) -> &mut Finish {
        &mut self.finishes[directory - 1]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FINISH: &[u8] = &[2, 3, 4, 5, 1, 0o100, 16];

    /// A move from `/a`, with the first inode 7 and one directory.
    fn stored(parent: u8, name: &[u8], finishes: usize) -> Vec<u8> {
        let tree = [&[1, parent, 0, name.len() as u8], name].concat();
        [b"\x01\x00\x02/a\x01\x07", &tree[..], &[finishes as u8], &FINISH.repeat(finishes)].concat()
    }

    #[test]
    fn the_stored_form_stays() {
        let journal = Journal::decode(&stored(0, b"films", 1)).unwrap();
        assert_eq!(journal.sources, ["/a"]);
        assert_eq!((journal.moves, journal.first_inode), (true, 7));
        assert_eq!(journal.tree.entry(1), (0, "films".as_ref()));
        assert_eq!((journal.finish(1).permissions, journal.finish(1).flags), (Some(0o100), 16));
        assert_eq!(journal.encode(), stored(0, b"films", 1));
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
    fn one_that_cannot_be_walked_is_refused() {
        for name in ["", ".", "..", "/", "a/b", "a/"] {
            assert!(Journal::decode(&stored(0, name.as_bytes(), 1)).is_none(), "{name:?}");
        }
        for (parent, finishes) in [(1, 1), (2, 1), (0, 0), (0, 2)] {
            assert!(Journal::decode(&stored(parent, b"films", finishes)).is_none());
        }
    }
}
