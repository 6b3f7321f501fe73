//! What a [`Tree`](crate::harness::Tree) leaves out: hard links, holes and extended attributes.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{SeekFrom, lgetxattr, llistxattr, seek};
use rustix::io::Errno;

#[derive(Debug, PartialEq)]
pub(super) struct Details {
    links: u64,
    /// The first of its names.
    same_as: PathBuf,
    /// The parts of a file that are not holes.
    pub(super) data: Vec<Range<u64>>,
    /// ACLs and capabilities are among them.
    pub(super) xattrs: BTreeMap<String, Vec<u8>>,
}

/// The details of `root` and all below it, by relative path.
pub(super) fn details(root: &Path) -> BTreeMap<PathBuf, Details> {
    let (mut found, mut first_names) = (BTreeMap::new(), BTreeMap::new());
    let mut unvisited = vec![root.to_owned()];
    while let Some(path) = unvisited.pop() {
        let metadata = path.symlink_metadata().unwrap();
        if metadata.is_dir() {
            unvisited.extend(fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().path()));
            unvisited.sort();
        }
        let name = path.strip_prefix(root).unwrap().to_owned();
        let details = Details {
            // Filesystems differ in what they count for a directory.
            links: if metadata.is_dir() { 0 } else { metadata.nlink() },
            same_as: first_names.entry(metadata.ino()).or_insert(name.clone()).clone(),
            data: if metadata.is_file() { data_ranges(&path) } else { Vec::new() },
            xattrs: xattrs(&path),
        };
        found.insert(name, details);
    }
    found
}

fn data_ranges(path: &Path) -> Vec<Range<u64>> {
    let (file, mut ranges, mut end) = (File::open(path).unwrap(), Vec::new(), 0);
    loop {
        let start = match seek(&file, SeekFrom::Data(end)) {
            Err(Errno::NXIO) => return ranges,
            start => start.unwrap(),
        };
        end = seek(&file, SeekFrom::Hole(start)).unwrap();
        ranges.push(start..end);
    }
}

fn xattrs(path: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut buffer = [0; 4096];
    let len = llistxattr(path, &mut buffer).unwrap();
    let names = String::from_utf8(buffer[..len].to_vec()).unwrap();
    // SELinux labels every file by where it is mounted.
    let names = names.split_terminator('\0').filter(|name| *name != "security.selinux");
    let with_value = |name: &str| {
        let len = lgetxattr(path, name, &mut buffer).unwrap();
        (name.to_owned(), buffer[..len].to_vec())
    };
    names.map(with_value).collect()
}
