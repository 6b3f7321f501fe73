//! Reading a whole tree back, and comparing it with the model.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;

use super::model::{Kind, Node, Protection, Tree};
use super::workload::XATTR;
use crate::fs::{self, Attributes, Error, FileFlags, Filesystem, InodeId};

/// Reads fall across the boundaries of blocks and stripes.
const READ_BYTES: usize = 30_000;

/// What a filesystem showed.
#[derive(Default)]
pub(super) struct ObservedTree {
    entries: BTreeMap<String, Entry>,
    snapshots: BTreeMap<String, ObservedTree>,
}

struct Entry {
    node: Node,
    links: usize,
    /// Where reads gave `EIO`.
    unreadable: Vec<Range<usize>>,
}

impl ObservedTree {
    /// Fails if anything but the bytes of a file cannot be read.
    pub(super) fn of(fs: &Filesystem) -> Result<Self, Error> {
        let mut observed = Self::below(fs, InodeId::ROOT)?;
        for listed in fs.list(InodeId::SNAPSHOTS, 0, usize::MAX)? {
            let snapshot = Self::below(fs, listed.attributes.inode)?;
            observed.snapshots.insert(listed.name.display().to_string(), snapshot);
        }
        Ok(observed)
    }

    fn below(fs: &Filesystem, root: InodeId) -> Result<Self, Error> {
        let mut observed = Self::default();
        let mut directories = vec![(String::new(), root)];
        while let Some((directory, id)) = directories.pop() {
            for listed in fs.list(id, 0, usize::MAX)? {
                let path = format!("{directory}/{}", listed.name.display());
                assert_eq!(fs.lookup(id, &listed.name)?, listed.attributes, "{path} has two faces");
                if listed.attributes.kind == fs::Kind::Directory {
                    directories.push((path.clone(), listed.attributes.inode));
                }
                observed.entries.insert(path, Entry::read(fs, &listed.attributes)?);
            }
        }
        Ok(observed)
    }

    /// Some file that could not be read in full.
    pub(super) fn unreadable(&self) -> Option<(&String, &[Range<usize>])> {
        let mut files = self.entries.iter().map(|(path, entry)| (path, &entry.unreadable[..]));
        let live = files.find(|(_, ranges)| !ranges.is_empty());
        live.or_else(|| self.snapshots.values().find_map(Self::unreadable))
    }

    /// The first way in which what could be read differs from `tree`.
    pub(super) fn difference(&self, tree: &Tree) -> Option<String> {
        if !self.entries.keys().eq(tree.nodes.keys()) {
            return Some(format!("it has {:?}, not {:?}", self.entries.keys(), tree.nodes.keys()));
        }
        if !self.snapshots.keys().eq(tree.snapshots.keys()) {
            let (seen, expected) = (self.snapshots.keys(), tree.snapshots.keys());
            return Some(format!("it has the snapshots {seen:?}, not {expected:?}"));
        }
        let live = self.entries.iter().find_map(|(path, entry)| {
            entry.difference(&tree.nodes[path], tree.links(path)).map(|how| format!("{path} {how}"))
        });
        live.or_else(|| {
            self.snapshots.iter().find_map(|(name, seen)| {
                seen.difference(&tree.snapshots[name])
                    .map(|how| format!("in snapshot {name}, {how}"))
            })
        })
    }
}

impl Entry {
    fn read(fs: &Filesystem, attributes: &Attributes) -> Result<Self, Error> {
        let id = attributes.inode;
        let mut unreadable = Vec::new();
        let (kind, bytes) = match attributes.kind {
            fs::Kind::Directory => (Kind::Directory, Vec::new()),
            fs::Kind::Symlink => (Kind::Symlink, fs.read_link(id)?.into_vec()),
            _ => {
                let mut bytes = vec![0xee; attributes.size_bytes as usize];
                for (start, out) in (0..).step_by(READ_BYTES).zip(bytes.chunks_mut(READ_BYTES)) {
                    match fs.read(id, start as u64, out) {
                        Ok(len) => assert_eq!(len, out.len(), "a read came back short"),
                        Err(error) if error.errno() == libc::EIO => {
                            unreadable.push(start..start + out.len())
                        }
                        Err(error) => return Err(error),
                    }
                }
                (Kind::File, bytes)
            }
        };
        let xattr = match fs.xattr(id, OsStr::new(XATTR)) {
            Err(Error::NoXattr) => None,
            value => Some(value?),
        };
        let protection = match fs.flags(id)? {
            FileFlags::NONE => Protection::None,
            FileFlags::APPEND_ONLY => Protection::AppendOnly,
            FileFlags::IMMUTABLE => Protection::Immutable,
            flags => panic!("nobody set {flags:?}"),
        };
        let links = if kind == Kind::Directory { 1 } else { attributes.links as usize };
        Ok(Self {
            node: Node { kind, permissions: attributes.permissions, protection, bytes, xattr },
            links,
            unreadable,
        })
    }

    fn difference(&self, expected: &Node, links: usize) -> Option<String> {
        let Self { node, unreadable, .. } = self;
        let outline =
            |node: &Node| (node.kind, node.permissions, node.protection, node.bytes.len());
        if outline(node) != outline(expected) || node.xattr != expected.xattr || self.links != links
        {
            return Some(format!(
                "is {node:?} with {} links, not {expected:?} with {links}",
                self.links
            ));
        }
        let pieces = node.bytes.chunks(READ_BYTES).zip(expected.bytes.chunks(READ_BYTES));
        let mut pieces = (0..).step_by(READ_BYTES).zip(pieces);
        let was_read = |start: usize| !unreadable.iter().any(|range| range.start == start);
        let (start, (seen, expected)) =
            pieces.find(|(start, (seen, expected))| was_read(*start) && seen != expected)?;
        let offset =
            seen.iter().zip(expected).take_while(|(seen, expected)| seen == expected).count();
        Some(format!("has a wrong byte at {}", start + offset))
    }
}
