//! The files of a stress run: where they lie, and reading them back.
//!
//! There are a few directories, and in each any client may have files, whose names start with its
//! number. Each client also owns one region of a file that all of them write at once.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fmt;
use std::sync::Arc;

use crate::fs::{Creator, Error, Filesystem, InodeId, Node};

pub(super) const DIRECTORIES: u8 = 3;
pub(super) const XATTR: &str = "user.stress";
pub(super) const FIRST_PERMISSIONS: u16 = 0o644;
const SHARED_FILE: &str = "shared";
/// Not a whole number of blocks, so that neighbours write to the same one.
pub(super) const REGION_BYTES: usize = 50_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Name {
    File { client: usize, directory: u8, number: u32 },
    Region { client: usize },
}

#[derive(Clone, PartialEq)]
pub(super) struct File {
    pub bytes: Vec<u8>,
    pub xattr: Option<Vec<u8>>,
    pub permissions: u16,
    pub links: u32,
}

pub(super) type Tree = BTreeMap<Name, Arc<File>>;

impl File {
    pub(super) fn of(bytes: Vec<u8>) -> Self {
        Self { bytes, xattr: None, permissions: FIRST_PERMISSIONS, links: 1 }
    }
}

impl fmt::Debug for File {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let summary = |bytes: &Vec<u8>| (bytes.len(), twox_hash::XxHash3_64::oneshot(bytes) as u16);
        let Self { bytes, xattr, permissions, links } = self;
        let (bytes, xattr) = (summary(bytes), xattr.as_ref().map(summary));
        write!(formatter, "bytes {bytes:?}, xattr {xattr:?}, mode {permissions:o}, {links} links")
    }
}

impl Name {
    pub(super) fn client(self) -> usize {
        let (Self::File { client, .. } | Self::Region { client }) = self;
        client
    }

    /// The directory below `root` that has it, and its name there.
    pub(super) fn place(self, fs: &Filesystem, root: InodeId) -> Result<(InodeId, String), Error> {
        match self {
            Self::File { client, directory, number } => {
                let parent = fs.lookup(root, directory.to_string().as_ref())?.inode;
                Ok((parent, format!("{client}-{number}")))
            }
            Self::Region { .. } => Ok((root, SHARED_FILE.into())),
        }
    }

    /// Its inode, and the offset at which its bytes start.
    pub(super) fn locate(self, fs: &Filesystem, root: InodeId) -> Result<(InodeId, u64), Error> {
        let (parent, name) = self.place(fs, root)?;
        let start = match self {
            Self::File { .. } => 0,
            Self::Region { client } => client * REGION_BYTES,
        };
        Ok((fs.lookup(parent, name.as_ref())?.inode, start as u64))
    }

    /// `None` if there is no such file.
    pub(super) fn read(self, fs: &Filesystem, root: InodeId) -> Result<Option<File>, Error> {
        let (inode, start) = match self.locate(fs, root) {
            Err(Error::NotFound) => return Ok(None),
            found => found?,
        };
        match self {
            Self::File { .. } => read_file(fs, inode).map(Some),
            Self::Region { .. } => Ok(Some(File::of(read_bytes(fs, inode, start, REGION_BYTES)?))),
        }
    }
}

/// Makes the directories and the shared file of a new pool.
pub(super) fn plant(fs: &Filesystem, clients: usize) -> Result<(), Error> {
    let create =
        |name: &str, node| fs.create(InodeId::ROOT, name.as_ref(), node, 0o755, Creator::default());
    for directory in 0..DIRECTORIES {
        create(&directory.to_string(), Node::Directory)?;
    }
    fs.write(create(SHARED_FILE, Node::File)?.inode, 0, &vec![0; clients * REGION_BYTES])
}

/// Reads all below `root`, which must not change meanwhile.
pub(super) fn read_tree(fs: &Filesystem, root: InodeId) -> Result<Tree, Error> {
    let shared_bytes = fs.lookup(root, SHARED_FILE.as_ref())?.size_bytes as usize;
    let mut names: Vec<_> =
        (0..shared_bytes / REGION_BYTES).map(|client| Name::Region { client }).collect();
    for directory in 0..DIRECTORIES {
        let parent = fs.lookup(root, directory.to_string().as_ref())?.inode;
        for entry in fs.list(parent, 0, usize::MAX)? {
            names.push(parse(directory, &entry.name).expect("a client has made that name"));
        }
    }
    let read = |name: Name| Ok((name, Arc::new(name.read(fs, root)?.ok_or(Error::NotFound)?)));
    names.into_iter().map(read).collect()
}

pub(super) fn read_file(fs: &Filesystem, inode: InodeId) -> Result<File, Error> {
    let attributes = fs.attributes(inode)?;
    let xattr = match fs.xattr(inode, XATTR.as_ref()) {
        Err(Error::NoXattr) => None,
        value => Some(value?),
    };
    let bytes = read_bytes(fs, inode, 0, attributes.size_bytes as usize)?;
    Ok(File { bytes, xattr, permissions: attributes.permissions, links: attributes.links })
}

/// Reads in pieces that fall across blocks and stripes, and follow each other as a stream's do.
fn read_bytes(fs: &Filesystem, inode: InodeId, start: u64, len: usize) -> Result<Vec<u8>, Error> {
    const PIECE_BYTES: usize = 70_000;
    let (mut bytes, mut read_len) = (vec![0xee; len], 0);
    for (offset, piece) in (start..).step_by(PIECE_BYTES).zip(bytes.chunks_mut(PIECE_BYTES)) {
        read_len += fs.read(inode, offset, piece)?;
    }
    bytes.truncate(read_len);
    Ok(bytes)
}

fn parse(directory: u8, name: &OsStr) -> Option<Name> {
    let (client, number) = name.to_str()?.split_once('-')?;
    Some(Name::File { client: client.parse().ok()?, directory, number: number.parse().ok()? })
}
