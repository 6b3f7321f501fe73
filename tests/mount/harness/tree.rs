//! Comparing whole directory trees.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File, Metadata};
use std::hash::Hasher;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use twox_hash::XxHash3_64;

/// What `cp -a` preserves of everything below a directory, by relative path.
#[derive(Debug, PartialEq)]
pub(crate) struct Tree(BTreeMap<PathBuf, Entry>);

#[derive(Debug, PartialEq)]
struct Entry {
    mode: u32,
    owner: (u32, u32),
    modified: (i64, i64),
    body: Body,
}

#[derive(Debug, PartialEq)]
enum Body {
    File { len: u64, hash: u64 },
    Symlink(PathBuf),
    Other { device: u64 },
}

impl Tree {
    #[track_caller]
    pub(crate) fn read(root: &Path) -> Self {
        let entries = walk(root).into_iter().map(|(path, metadata)| {
            let entry = Entry::read(&path, &metadata)
                .unwrap_or_else(|error| panic!("cannot read {}: {error}", path.display()));
            (path.strip_prefix(root).unwrap().to_owned(), entry)
        });
        Self(entries.collect())
    }

    /// Checks that the tree under `root` is the same as this one.
    #[track_caller]
    pub(crate) fn verify(&self, root: &Path) {
        let (expected, found) = (&self.0, &Self::read(root).0);
        let paths: BTreeSet<_> = expected.keys().chain(found.keys()).collect();
        let differences: Vec<_> = paths
            .into_iter()
            .map(|path| (path, expected.get(path), found.get(path)))
            .filter(|(_, expected, found)| expected != found)
            .map(|(path, expected, found)| {
                format!("{path:?}: expected {expected:?}, found {found:?}")
            })
            .take(10)
            .collect();
        assert!(differences.is_empty(), "{} differs:\n{}", root.display(), differences.join("\n"));
    }
}

impl Entry {
    fn read(path: &Path, metadata: &Metadata) -> io::Result<Self> {
        let body = if metadata.is_file() {
            Body::File { len: metadata.len(), hash: hash_file(path)? }
        } else if metadata.is_symlink() {
            Body::Symlink(fs::read_link(path)?)
        } else {
            Body::Other { device: metadata.rdev() }
        };
        Ok(Self {
            mode: metadata.mode(),
            owner: (metadata.uid(), metadata.gid()),
            modified: (metadata.mtime(), metadata.mtime_nsec()),
            body,
        })
    }
}

fn hash_file(path: &Path) -> io::Result<u64> {
    let (mut file, mut hasher, mut buffer) = (File::open(path)?, XxHash3_64::new(), [0; 1 << 16]);
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(hasher.finish()),
            count => hasher.write(&buffer[..count]),
        }
    }
}

pub(crate) fn is_empty(directory: &Path) -> bool {
    fs::read_dir(directory).unwrap().next().is_none()
}

/// The regular files below `root`, sorted.
pub(crate) fn files_under(root: &Path) -> Vec<PathBuf> {
    walk(root)
        .into_iter()
        .filter(|(_, metadata)| metadata.is_file())
        .map(|(path, _)| path)
        .collect()
}

/// The disk space taken by everything below `root`, as `du` counts it.
pub(crate) fn allocated_bytes(root: &Path) -> u64 {
    walk(root).values().map(|metadata| metadata.blocks() * 512).sum()
}

/// Everything below `root`, without following symlinks.
fn walk(root: &Path) -> BTreeMap<PathBuf, Metadata> {
    let (mut found, mut unlisted) = (BTreeMap::new(), vec![root.to_owned()]);
    while let Some(directory) = unlisted.pop() {
        let entries = fs::read_dir(&directory)
            .unwrap_or_else(|error| panic!("cannot list {}: {error}", directory.display()));
        for entry in entries.map(Result::unwrap) {
            let metadata = match entry.metadata() {
                // A running daemon may free a segment at any time.
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                other => other.unwrap(),
            };
            if metadata.is_dir() {
                unlisted.push(entry.path());
            }
            found.insert(entry.path(), metadata);
        }
    }
    found
}
