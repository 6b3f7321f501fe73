//! The sources and the destination laid over one another.
//!
//! Files that have a name in common are *rivals*. They go in one batch, in the order of their
//! sources, so the first gets the name and the others can be compared with it.

use std::collections::{BTreeMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Arc;

use rustix::fs::CWD;

use super::directories::Directories;
use super::items::{Item, Likeness, Name, catalog_bytes};
use crate::backend::{RawPath, shown};
use crate::import::destination::Destination;
use crate::import::error::{Error, concerns_one_file};
use crate::import::journal::Journal;
use crate::import::names::{candidates, is_marked};
use crate::import::stat::Stat;
use crate::import::survey::{Listing, Source};
use crate::import::tree::{Opener, open_entry};

pub(in crate::import) struct Plan {
    pub sources: Vec<Source>,
    /// By source, with their entries taken out.
    pub listings: Vec<Listing>,
    pub moves: bool,
    pub directories: Directories,
    pub items: Vec<Item>,
    /// The items that have rivals, all together under the first of them.
    pub rivals: BTreeMap<usize, Vec<usize>>,
    /// The items that an earlier run of this copy has made, and that have not changed since.
    pub copied: HashSet<usize>,
    /// Names in the sources that could be given to another file, with their directories.
    marked: HashSet<(usize, OsString)>,
}

impl Plan {
    pub fn new(
        (sources, mut listings): (Vec<Source>, Vec<Listing>),
        destination: &Destination,
        journal: Journal,
    ) -> Result<Self, Error> {
        let mut existing = match open_entry(CWD, destination.path.as_os_str()) {
            Ok(root) => Some(Opener::new(&Arc::<OwnedFd>::new(root), destination.device)),
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            Err(error) => return Err(Error::BadDestination(shown(&destination.path), error)),
        };
        let (moves, items) = (journal.moves, Item::gather(&mut listings));
        let holds = |stat: &Stat| destination.holds(stat);
        let directories =
            Directories::merge(&listings, journal, &destination.path, &holds, &mut existing)?;
        if let Some(source) = directories.exposed_source {
            let (origin, destination) = (shown(&sources[source].path), shown(&destination.path));
            return Err(Error::WouldExpose { origin, destination });
        }
        let (rivals, copied, marked) = Default::default();
        let mut plan =
            Self { sources, listings, moves, directories, items, rivals, copied, marked };
        let names = plan.items.iter().flat_map(|item| &item.names).filter(|it| is_marked(&it.name));
        plan.marked = names.map(|it| (plan.directory_of(it), it.name.clone())).collect();
        plan.find_rivals();
        if let Some(opener) = &mut existing {
            plan.look_in_destination(destination, opener)?;
        }
        Ok(plan)
    }

    /// The number of the directory in the destination that a name goes to.
    pub fn directory_of(&self, name: &Name) -> usize {
        self.directories.of_folder[name.source][name.folder]
    }

    pub fn disk_of(&self, item: &Item) -> u64 {
        self.sources[item.names[0].source].disk
    }

    /// Sorts whatever belongs to items by the disks that those are on, and keeps its order.
    pub fn by_disk<T>(
        &self,
        things: impl IntoIterator<Item = T>,
        item_of: impl Fn(&T) -> usize,
    ) -> Vec<Vec<T>> {
        let mut disks = BTreeMap::<u64, Vec<T>>::new();
        for thing in things {
            disks.entry(self.disk_of(&self.items[item_of(&thing)])).or_default().push(thing);
        }
        disks.into_values().collect()
    }

    pub fn folder_path(&self, source: usize, folder: usize) -> PathBuf {
        self.listings[source].tree.path(&self.sources[source].path, folder)
    }

    pub fn source_path(&self, name: &Name) -> PathBuf {
        self.folder_path(name.source, name.folder).join(&name.name)
    }

    /// What a file may be called in the destination, best first.
    pub fn names_for(&self, name: &Name) -> impl Iterator<Item = OsString> {
        let is_anothers =
            |it: &OsString| self.marked.contains(&(self.directory_of(name), it.clone()));
        candidates(&name.name).filter(move |it| *it == name.name || !is_anothers(it))
    }

    /// The entries of `directory` that have those names, up to the first name that is free.
    pub fn occupants(
        &self,
        directory: impl AsFd,
        name: &Name,
    ) -> io::Result<Vec<(OsString, Stat)>> {
        let find = |it: OsString| Ok(Stat::find(&directory, &it)?.map(|stat| (it, stat)));
        self.names_for(name).map(find).map_while(Result::transpose).collect()
    }

    /// The items that are yet to be imported.
    pub fn pending(&self) -> impl Iterator<Item = (usize, &Item)> {
        self.items.iter().enumerate().filter(|(id, _)| !self.copied.contains(id))
    }

    /// How many files will be given another name, for all that can be told without reading them.
    pub fn clashes(&self) -> u64 {
        self.pending().filter(|(_, item)| item.likeness == Likeness::Unlike).count() as u64
    }

    /// What the new directories add to each copy of the catalog.
    pub(super) fn directory_bytes(&self) -> u64 {
        let Directories { journal, exists, .. } = &self.directories;
        let new = (1..exists.len()).filter(|id| !exists[*id]);
        new.map(|id| catalog_bytes(journal.tree.entry(id).1.len())).sum()
    }

    fn find_rivals(&mut self) {
        let mut claims: Vec<(usize, &OsStr, usize)> = Vec::new();
        for (id, item) in self.items.iter().enumerate() {
            claims.extend(item.names.iter().map(|it| (self.directory_of(it), &*it.name, id)));
        }
        claims.sort_unstable();
        claims.dedup();
        let contests = claims.chunk_by(|one, next| (one.0, one.1) == (next.0, next.1));
        let ids = |claims: &[(usize, &OsStr, usize)]| claims.iter().map(|it| it.2).collect();
        let contests: Vec<Vec<_>> = contests.filter(|it| it.len() > 1).map(ids).collect();

        // Each points to an earlier rival, or else is the first.
        let mut earlier = BTreeMap::new();
        let first_of = |earlier: &BTreeMap<usize, usize>, id| {
            std::iter::successors(Some(id), |it| earlier.get(it).copied()).last().unwrap_or(id)
        };
        for contest in &contests {
            for (rank, &id) in contest.iter().enumerate().skip(1) {
                let like =
                    |it: &usize| Likeness::between(&self.items[*it].stat, &self.items[id].stat);
                let likeness =
                    contest[..rank].iter().map(like).fold(self.items[id].likeness, Ord::max);
                self.items[id].likeness = likeness;
                let (one, other) = (first_of(&earlier, contest[0]), first_of(&earlier, id));
                if one != other {
                    earlier.insert(one.max(other), one.min(other));
                }
            }
        }
        for &id in earlier.keys() {
            let first = first_of(&earlier, id);
            self.rivals.entry(first).or_insert_with(|| vec![first]).push(id);
        }
    }

    fn look_in_destination(
        &mut self,
        destination: &Destination,
        opener: &mut Opener,
    ) -> Result<(), Error> {
        let contested: HashSet<_> = self.rivals.values().flatten().copied().collect();
        for id in 0..self.items.len() {
            let (item, tree) = (&self.items[id], &self.directories.journal.tree);
            let mut likeness = item.likeness;
            let mut is_copied = !self.moves && !contested.contains(&id) && !item.stat.is_protected;
            for name in &item.names {
                let directory = self.directory_of(name);
                let look = || self.occupants(opener.open(tree, directory)?, name);
                let found = match self.directories.exists[directory].then(look) {
                    // Placing the file meets the same error, and reports it.
                    Some(Err(error)) if concerns_one_file(&error) => Ok(Vec::new()),
                    found => found.unwrap_or(Ok(Vec::new())),
                };
                let found = found.map_err(|error| {
                    Error::BadDestination(RawPath(tree.path(&destination.path, directory)), error)
                })?;
                let like = |(_, stat): &(OsString, Stat)| Likeness::between(stat, &item.stat);
                likeness = found.iter().map(like).fold(likeness, Ord::max);
                is_copied &=
                    found.first().is_some_and(|it| self.is_earlier_copy(&it.1, &item.stat));
            }
            self.items[id].likeness = likeness;
            self.copied.extend(is_copied.then_some(id));
        }
        Ok(())
    }

    /// Whether this import has made `copy`, and since the original last changed.
    fn is_earlier_copy(&self, copy: &Stat, original: &Stat) -> bool {
        copy.inode > self.directories.journal.first_inode
            && Likeness::between(copy, original) == Likeness::SameSizeAndTime
            && original.changed < copy.changed
    }
}
