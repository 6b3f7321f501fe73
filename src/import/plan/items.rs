//! The files to be imported, each with all of its names.
//!
//! Names belong to one file if they have the same device and inode, and agree in size and times.

use std::collections::HashMap;
use std::ffi::OsString;

use crate::import::stat::Stat;
use crate::import::survey::{Entry, Listing};

/// What a name and its share of an inode add to each copy of the catalog, besides the name's bytes.
const ROW_BYTES: u64 = 640;
/// A name is in two rows, whose pages are half full and have two places.
const ROW_BYTES_PER_NAME_BYTE: u64 = 8;
/// What one more file takes in time, as bytes that could be read in it.
const EFFORT_PER_FILE_BYTES: u64 = 16 << 10;

/// An inode of a source that is no directory.
pub(in crate::import) struct Item {
    /// As it was when it was listed.
    pub stat: Stat,
    /// At least one.
    pub names: Vec<Name>,
    pub likeness: Likeness,
    /// What it holds, without its holes.
    pub data_bytes: u64,
    /// What its disk gains once it has been removed.
    pub freed_bytes: u64,
}

pub(in crate::import) struct Name {
    pub source: usize,
    pub folder: usize,
    pub name: OsString,
}

/// How much a file is like another that has one of its names, or will have.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::import) enum Likeness {
    /// There is no such file.
    Alone,
    Unlike,
    SameSize,
    SameSizeAndTime,
}

impl Likeness {
    pub(super) fn between(one: &Stat, other: &Stat) -> Self {
        match (one.resembles(other), one.times.modified == other.times.modified) {
            (false, _) => Self::Unlike,
            (true, false) => Self::SameSize,
            (true, true) => Self::SameSizeAndTime,
        }
    }
}

impl Item {
    /// Takes the entries out of the listings. The result is in order of source, then of inode.
    pub(super) fn gather(listings: &mut [Listing]) -> Vec<Self> {
        let (mut items, mut linked) = (Vec::<Self>::new(), HashMap::new());
        for (source, listing) in listings.iter_mut().enumerate() {
            let mut entries = std::mem::take(&mut listing.entries);
            entries.sort_by_key(|entry| entry.stat.identity());
            items.reserve(entries.len());
            for Entry { folder, name, stat, data_bytes, freed_bytes } in entries {
                let id = match stat.links {
                    0 | 1 => items.len(),
                    _ => *linked.entry(stat.stamp()).or_insert(items.len()),
                };
                let name = Name { source, folder, name };
                match items.get_mut(id) {
                    Some(item) => item.names.push(name),
                    None => {
                        let (names, likeness) = (vec![name], Likeness::Alone);
                        items.push(Self { stat, names, likeness, data_bytes, freed_bytes });
                    }
                }
            }
        }
        for item in &mut items {
            let can_go = |it: &Name| listings[it.source].folders[it.folder].lets_entries_go;
            if item.has_other_names() || item.stat.is_protected || !item.names.iter().all(can_go) {
                item.freed_bytes = 0;
            }
        }
        items
    }

    /// Whether it has hard links that are not imported with it.
    pub fn has_other_names(&self) -> bool {
        self.names.len() < self.stat.links as usize
    }

    pub(super) fn effort_bytes(&self) -> u64 {
        self.data_bytes + EFFORT_PER_FILE_BYTES
    }

    pub(super) fn catalog_bytes(&self) -> u64 {
        self.names.iter().map(|it| catalog_bytes(it.name.len())).sum()
    }
}

/// What an entry adds to each copy of the catalog, if its name has so many bytes.
pub(super) fn catalog_bytes(name_bytes: usize) -> u64 {
    ROW_BYTES + ROW_BYTES_PER_NAME_BYTE * name_bytes as u64
}
