//! Joining the hard links of each source file, comparing files, and estimating what they cost.

use std::collections::HashMap;

use crate::import::inode::Stat;
use crate::import::scan::{Listing, SourceFile, SourceName};

/// What a name and its inode add to each catalog replica, besides the bytes of the name.
const ROW_BYTES: u64 = 640;
/// A name is in two rows, whose pages are half full and have two places in the page file.
const ROW_BYTES_PER_NAME_BYTE: u64 = 8;

/// How similar a file is to another file that has, or wants, one of its names.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Similarity {
    NoConflict,
    Different,
    SameSize,
    SameSizeAndTime,
}

impl Similarity {
    pub(super) fn between(one: &Stat, other: &Stat) -> Self {
        match (one.has_kind_and_size_of(other), one.times.modified == other.times.modified) {
            (false, _) => Self::Different,
            (true, false) => Self::SameSize,
            (true, true) => Self::SameSizeAndTime,
        }
    }
}

/// Takes the files out of the listings, in order of source and then of inode. Names belong to one
/// file if they have the same device and inode, and agree in size and times.
pub(super) fn join_hard_links(listings: &mut [Listing]) -> Vec<SourceFile> {
    let (mut files, mut linked) = (Vec::<SourceFile>::new(), HashMap::new());
    for listing in listings.iter_mut() {
        listing.files.sort_by_key(|file| file.stat.identity());
        files.reserve(listing.files.len());
        for file in std::mem::take(&mut listing.files) {
            let id = match file.stat.links {
                0 | 1 => files.len(),
                _ => *linked.entry(file.stat.version()).or_insert(files.len()),
            };
            match files.get_mut(id) {
                Some(first) => first.names.extend(file.names),
                None => files.push(file),
            }
        }
    }
    let is_removable = |SourceName { parent, .. }: &SourceName| {
        listings[parent.source].directories[parent.number].allows_removal
    };
    for file in &mut files {
        if file.has_other_names() || file.stat.is_protected || !file.names.iter().all(is_removable)
        {
            file.freed_bytes = 0;
        }
    }
    files
}

/// What a directory entry adds to each catalog replica.
pub(super) fn catalog_bytes(name_bytes: usize) -> u64 {
    ROW_BYTES + ROW_BYTES_PER_NAME_BYTE * name_bytes as u64
}
