//! Merging the sources' directories with each other, and with those that the destination has.
//!
//! A directory has the owner, mode and ACLs of the first to have it, the destination before all, and
//! the times of the one that was modified last. What the journal says stands, since the sources'
//! times may have been changed by removals since.
//!
//! A directory does not join one that admits users whom it keeps out. It gets the next name instead.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use rustix::process::geteuid;

use crate::backend::RawPath;
use crate::import::access::Access;
use crate::import::attributes::{Handle, access_of};
use crate::import::error::{Error, concerns_one_file};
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
    /// The first source that keeps out users who could read its files in the destination.
    pub exposed_source: Option<usize>,
    /// The source and the folder of each that gets another name, so that its files stay protected.
    pub kept_apart: Vec<(usize, usize)>,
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
        let mut search = Search { holds, existing, by_own_name, claims: HashMap::new() };
        let (origins, exists) = (vec![Vec::new(); recorded], vec![false; recorded]);
        let (of_folder, exposed_source, kept_apart) = Default::default();
        let mut merged = Self { journal, origins, exists, of_folder, exposed_source, kept_apart };
        merged.exists[ROOT] = search.existing.is_some();
        let unusable = |merged: &Self, directory, error| {
            Error::BadDestination(RawPath(merged.journal.tree.path(destination, directory)), error)
        };
        merged.exposed_source = (merged.find_exposed_source(listings, &mut search))
            .map_err(|error| unusable(&merged, ROOT, error))?;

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
                let (id, is_kept_apart) = (merged.admit((ids[parent], name), folder, &mut search))
                    .map_err(|error| unusable(&merged, ids[parent], error))?;
                ids.push(id);
                merged.origins[id].push((source, number));
                merged.kept_apart.extend(is_kept_apart.then_some((source, number)));
                if id >= recorded {
                    merged.journal.finish_mut(id).absorb(folder);
                }
            }
            merged.of_folder.push(ids);
        }
        Ok(merged)
    }

    /// Who may change the destination is the choice of whoever named it, so only reading counts here.
    fn find_exposed_source(
        &self,
        listings: &[Listing],
        search: &mut Search,
    ) -> io::Result<Option<usize>> {
        let mut tops = listings.iter().map(|listing| listing.folders[ROOT].attributes.access());
        let destination = match search.existing {
            Some(opener) => {
                let root = opener.open(&self.journal.tree, ROOT)?;
                Some(access_of(Handle::Open(root.as_fd()), &Stat::of(&root)?)?)
            }
            // It is made like the first source.
            None => tops.clone().next(),
        };
        Ok(destination.and_then(|it| tops.position(|top| it.shows_more_than(&top))))
    }

    /// Finds the directory for a folder: that of the same name, unless something else has that name
    /// or the directory admits more users. Also says whether the latter has happened.
    fn admit<'a>(
        &mut self,
        (parent, name): (usize, &'a OsStr),
        folder: &Folder,
        search: &mut Search<'a>,
    ) -> io::Result<(usize, bool)> {
        let (own, mut is_kept_apart) = (folder.attributes.access(), false);
        for candidate in candidates(name) {
            let key = (parent, candidate);
            let known = search.by_own_name.get(&key).copied();
            if let Some((id, (claimant, access))) =
                known.and_then(|id| Some((id, search.claims.get(&id)?)))
            {
                if *claimant == name {
                    if !access.allows_more_than(&own) {
                        return Ok((id, is_kept_apart));
                    }
                    is_kept_apart = true;
                }
                continue;
            }
            let (found, access) = match self.occupant(&key, search) {
                Ok(Occupant::Other) => continue,
                Ok(Occupant::Directory(_, access)) if access.allows_more_than(&own) => {
                    is_kept_apart = true;
                    continue;
                }
                Ok(Occupant::Directory(stat, access)) => (Some(stat), access),
                Err(error) if !concerns_one_file(&error) => return Err(error),
                // Making the directory meets the same error, and reports it.
                Ok(Occupant::None) | Err(_) => (None, own),
            };
            let id = known.unwrap_or_else(|| self.add(key.clone(), Finish::first(folder, found)));
            self.exists[id] = found.is_some();
            search.by_own_name.insert(key, id);
            search.claims.insert(id, (name, access));
            return Ok((id, is_kept_apart));
        }
        unreachable!("the candidates have no end")
    }

    fn occupant(
        &self,
        (parent, name): &(usize, OsString),
        search: &mut Search,
    ) -> io::Result<Occupant> {
        let Some(opener) = search.existing.as_mut().filter(|_| self.exists[*parent]) else {
            return Ok(Occupant::None);
        };
        let open = opener.open(&self.journal.tree, *parent)?;
        Ok(match Stat::find(&open, name)? {
            Some(stat) if stat.is_directory() && (search.holds)(&stat) => {
                Occupant::Directory(stat, access_of(Handle::Named(open.as_fd(), name), &stat)?)
            }
            Some(_) => Occupant::Other,
            None => Occupant::None,
        })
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
    /// For each directory that folders go to, their name and who may use the directory.
    claims: HashMap<usize, (&'a OsStr, Access)>,
}

/// What has a name in the destination.
enum Occupant {
    None,
    Directory(Stat, Access),
    Other,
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

    /// The permissions that a directory has until it is finished, if they are others than `present`.
    pub(in crate::import) fn interim_permissions(&self, present: u32) -> Option<u32> {
        self.permissions.map(|_| present | OWNER_DOES_ALL)
    }

    /// Those that it has in the end. Only the owner's are set back, since any others may have been
    /// revoked since the journal was written.
    pub(in crate::import) fn final_permissions(&self, present: u32) -> u32 {
        self.permissions.map_or(present, |it| present & (it | !OWNER_DOES_ALL))
    }
}
