//! Merging the sources' directories with each other, and with those that the destination has.
//!
//! A merged directory takes its owner, mode and ACLs from the destination or else the first source, and
//! its times from the directory that was modified last. Times in the journal take precedence, since
//! removals may have changed the sources' times.
//!
//! A directory does not join one that admits users whom it keeps out. It gets the next name instead.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::OwnedFd;

use crate::backend::RawPath;
use crate::import::destination::{Destination, FinalAttributes, Journal};
use crate::import::error::{Error, concerns_one_file};
use crate::import::inode::{
    Access, Attributes, DirectoryCache, DirectoryTree, ROOT, Stat, open_path, read_access,
};
use crate::import::names::{candidates, is_quarantine};
use crate::import::scan::{Listing, SourceDirectoryId};

/// The directories of the destination. They are numbered as in the journal's tree.
#[derive(Default)]
pub(crate) struct Directories {
    pub journal: Journal,
    /// For each directory, the source directories that are merged into it, in order.
    pub origins: Vec<Vec<SourceDirectoryId>>,
    /// For each directory, whether the destination has it already.
    pub exists: Vec<bool>,
    /// The directory that each source directory goes to, by source.
    targets: Vec<Vec<usize>>,
    /// The source directories that get another name, so that their files stay protected.
    pub kept_apart: Vec<SourceDirectoryId>,
}

/// A destination that exists already.
pub(crate) struct Existing<'a> {
    pub destination: &'a Destination,
    pub directories: DirectoryCache,
}

impl Existing<'_> {
    /// Runs `look` on a directory. An error that concerns only one file gives `None`, since creating
    /// that file will meet the same error and report it.
    pub(super) fn inspect<T>(
        &mut self,
        tree: &DirectoryTree,
        id: usize,
        look: impl FnOnce(&OwnedFd) -> io::Result<T>,
    ) -> Result<Option<T>, Error> {
        match self.directories.open(tree, id).and_then(|directory| look(&directory)) {
            Err(error) if concerns_one_file(&error) => Ok(None),
            Err(error) => {
                Err(Error::BadDestination(RawPath(tree.path(&self.destination.path, id)), error))
            }
            Ok(found) => Ok(Some(found)),
        }
    }
}

/// The names that have been given out so far.
struct Claims<'a> {
    /// Each directory, by its parent and its name in the destination.
    by_name: HashMap<(usize, OsString), usize>,
    /// For each directory that has origins: their name in the sources, and who may use the directory.
    owners: HashMap<usize, (&'a OsStr, Access)>,
}

impl Directories {
    pub fn merge(
        listings: &[Listing],
        journal: Journal,
        existing: &mut Option<Existing>,
    ) -> Result<Self, Error> {
        let (tree, recorded) = (&journal.tree, journal.tree.count());
        let by_name = (1..recorded).map(|id| ((tree.entry(id).0, tree.entry(id).1.into()), id));
        let mut claims = Claims { by_name: by_name.collect(), owners: HashMap::new() };
        let (origins, exists) = (vec![Vec::new(); recorded], vec![false; recorded]);
        let mut merged = Self { journal, origins, exists, ..Self::default() };
        merged.exists[ROOT] = existing.is_some();

        for (source, listing) in listings.iter().enumerate() {
            let mut targets = vec![ROOT];
            merged.origins[ROOT].push(SourceDirectoryId { source, number: ROOT });
            for (number, directory) in listing.directories.iter().enumerate().skip(1) {
                let (parent, name) = listing.tree.entry(number);
                if is_quarantine(name) {
                    // An interrupted move has left it, with entries that belong to its parent.
                    targets.push(targets[parent]);
                    continue;
                }
                let (origin, attributes) =
                    (SourceDirectoryId { source, number }, &directory.attributes);
                let (id, is_kept_apart) =
                    merged.claim((targets[parent], name), attributes, &mut claims, existing)?;
                targets.push(id);
                merged.origins[id].push(origin);
                merged.kept_apart.extend(is_kept_apart.then_some(origin));
                if id >= recorded {
                    merged.journal.final_attributes_mut(id).merge(attributes);
                }
            }
            merged.targets.push(targets);
        }
        Ok(merged)
    }

    pub fn target_of(&self, origin: SourceDirectoryId) -> usize {
        self.targets[origin.source][origin.number]
    }

    /// Chooses the target of a source directory: the directory of the same name, unless something
    /// else has that name or that directory admits more users. Also says whether the latter happened.
    fn claim<'a>(
        &mut self,
        (parent, name): (usize, &'a OsStr),
        attributes: &Attributes,
        claims: &mut Claims<'a>,
        existing: &mut Option<Existing>,
    ) -> Result<(usize, bool), Error> {
        let (own, mut is_kept_apart) = (attributes.access(), false);
        for candidate in candidates(name) {
            let key = (parent, candidate);
            let known = claims.by_name.get(&key).copied();
            if let Some(id) = known
                && let Some((owner, access)) = claims.owners.get(&id)
            {
                if *owner == name && !access.allows_more_than(&own) {
                    return Ok((id, is_kept_apart));
                }
                is_kept_apart |= *owner == name;
                continue;
            }
            let (found, access) = match self.occupant(parent, &key.1, existing)? {
                None => (None, own),
                Some((_, None)) => continue,
                Some((_, Some(access))) if access.allows_more_than(&own) => {
                    is_kept_apart = true;
                    continue;
                }
                Some((stat, Some(access))) => (Some(stat), access),
            };
            let id = known.unwrap_or_else(|| {
                self.origins.push(Vec::new());
                self.exists.push(false);
                self.journal.add(parent, key.1.clone(), FinalAttributes::new(attributes, found))
            });
            self.exists[id] = found.is_some();
            claims.by_name.insert(key, id);
            claims.owners.insert(id, (name, access));
            return Ok((id, is_kept_apart));
        }
        unreachable!("the sequence of names is endless")
    }

    /// What has a name in the destination and, if that is a directory of the pool, who may use it.
    fn occupant(
        &self,
        parent: usize,
        name: &OsStr,
        existing: &mut Option<Existing>,
    ) -> Result<Option<(Stat, Option<Access>)>, Error> {
        let Some(existing) = existing.as_mut().filter(|_| self.exists[parent]) else {
            return Ok(None);
        };
        let destination = existing.destination;
        existing.inspect(&self.journal.tree, parent, |parent| {
            let entry = open_path(parent, name)?;
            let stat = Stat::of(&entry)?;
            let can_be_joined = stat.is_directory() && destination.holds(&stat);
            Ok((stat, can_be_joined.then(|| read_access(&entry, &stat)).transpose()?))
        })
    }
}
