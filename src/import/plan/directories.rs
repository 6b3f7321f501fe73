//! Merging the sources' directories with each other, and with those that the destination has.
//!
//! A directory has the owner, mode and ACLs of the first to have it, the destination before all, and
//! the times of the one that was modified last. What the journal says stands, since the sources'
//! times may have been changed by removals since.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::path::Path;

use rustix::process::geteuid;

use crate::backend::RawPath;
use crate::import::error::Error;
use crate::import::journal::{Finish, Journal};
use crate::import::names::{candidates, is_quarantine};
use crate::import::stat::Stat;
use crate::import::survey::{Folder, Listing};
use crate::import::tree::{Opener, ROOT};

const OWNER_DOES_ALL: u32 = 0o700;

pub(in crate::import) struct Directories {
    /// Has the tree of the destination's directories, by whose numbers the rest goes.
    pub journal: Journal,
    /// For each, the source and the folder of those that make it up, in order.
    pub origins: Vec<Vec<(usize, usize)>>,
    /// For each, whether the destination has it already.
    pub exists: Vec<bool>,
    /// By source and folder.
    pub of_folder: Vec<Vec<usize>>,
}

impl Directories {
    /// `existing` opens those of the destination, if that exists. `holds` says whether an entry
    /// there is of the pool's live tree.
    pub fn merge(
        listings: &[Listing],
        journal: Journal,
        destination: &Path,
        holds: &dyn Fn(&Stat) -> bool,
        existing: &mut Option<Opener>,
    ) -> Result<Self, Error> {
        let (tree, recorded) = (&journal.tree, journal.tree.count());
        let entry = |id| (tree.entry(id).0, tree.entry(id).1.to_owned());
        let by_own_name = (1..recorded).map(|id| (entry(id), id)).collect();
        let mut search = Search { holds, existing, by_own_name };
        let (origins, exists) = (vec![Vec::new(); recorded], vec![false; recorded]);
        let mut merged = Self { journal, origins, exists, of_folder: Vec::new() };
        merged.exists[ROOT] = search.existing.is_some();

        let mut by_source_name = HashMap::new();
        for (source, listing) in listings.iter().enumerate() {
            let mut ids = vec![ROOT];
            merged.origins[ROOT].push((source, ROOT));
            for (number, folder) in listing.folders.iter().enumerate().skip(1) {
                let (parent, name) = listing.tree.entry(number);
                if is_quarantine(name) {
                    // An interrupted move has left it, with entries of the directory above.
                    ids.push(ids[parent]);
                    continue;
                }
                let key = (ids[parent], name);
                let id = match by_source_name.get(&key) {
                    Some(id) => *id,
                    None => merged.admit(key, folder, &mut search).map_err(|error| {
                        let path = merged.journal.tree.path(destination, key.0);
                        Error::BadDestination(RawPath(path), error)
                    })?,
                };
                by_source_name.insert(key, id);
                ids.push(id);
                merged.origins[id].push((source, number));
                if id >= recorded {
                    merged.journal.finish_mut(id).absorb(folder);
                }
            }
            merged.of_folder.push(ids);
        }
        Ok(merged)
    }

    /// Finds the directory for the first folder of its name: that of the same name, unless something
    /// else has that.
    fn admit(
        &mut self,
        (parent, name): (usize, &OsStr),
        folder: &Folder,
        search: &mut Search,
    ) -> io::Result<usize> {
        let opener = search.existing.as_mut().filter(|_| self.exists[parent]);
        let open = opener.map(|it| it.open(&self.journal.tree, parent)).transpose()?;
        for candidate in candidates(name) {
            let found = open.as_ref().map_or(Ok(None), |open| Stat::find(open, &candidate))?;
            if found.is_some_and(|it| !it.is_directory() || !(search.holds)(&it)) {
                continue;
            }
            let add = |key: &(usize, OsString)| self.add(key.clone(), Finish::first(folder, found));
            let id = *search.by_own_name.entry((parent, candidate)).or_insert_with_key(add);
            if self.origins[id].is_empty() {
                self.exists[id] = found.is_some();
                return Ok(id);
            }
        }
        unreachable!("the candidates have no end")
    }

    fn add(&mut self, (parent, name): (usize, OsString), finish: Finish) -> usize {
        self.origins.push(Vec::new());
        self.exists.push(false);
        self.journal.add(parent, name, finish)
    }
}

struct Search<'a> {
    holds: &'a dyn Fn(&Stat) -> bool,
    existing: &'a mut Option<Opener>,
    by_own_name: HashMap<(usize, OsString), usize>,
}

impl Finish {
    fn first(folder: &Folder, existing: Option<Stat>) -> Self {
        let own = (folder.attributes.times, folder.attributes.permissions);
        let (times, permissions) = existing.map_or(own, |it| (it.times, it.permissions));
        let keeps_out = permissions & OWNER_DOES_ALL != OWNER_DOES_ALL && !geteuid().is_root();
        Self { times, permissions: keeps_out.then_some(permissions), flags: 0 }
    }

    fn absorb(&mut self, folder: &Folder) {
        self.flags |= folder.attributes.flags.bits();
        if folder.attributes.times.modified > self.times.modified {
            self.times = folder.attributes.times;
        }
    }

    /// The permissions that a directory has until it is finished, if they are others.
    pub(in crate::import) fn interim_permissions(&self) -> Option<u32> {
        self.permissions.map(|permissions| permissions | OWNER_DOES_ALL)
    }
}
