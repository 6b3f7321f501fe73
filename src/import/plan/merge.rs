//! The plan of an import: the sources merged with each other and with the destination.
//!
//! Files that want the same name form a *conflict group*. They go in one batch, in the order of their
//! sources, so the first gets the name and the others can be compared with it.

use std::collections::{BTreeMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Arc;

use rustix::fs::CWD;

use super::directories::{Directories, Existing};
use super::files::{Similarity, catalog_bytes, join_hard_links};
use crate::backend::shown;
use crate::import::destination::{Destination, Journal};
use crate::import::error::Error;
use crate::import::inode::{DirectoryCache, DirectoryTree, ROOT, Stat, open_entry, read_access};
use crate::import::names::{candidates, has_conflict_suffix};
use crate::import::scan::{
    Listing, Source, SourceDirectory, SourceDirectoryId, SourceFile, SourceName,
};

#[derive(Default)]
pub(crate) struct ImportPlan {
    pub sources: Vec<Source>,
    /// By source. Their files have been moved to `files`.
    pub listings: Vec<Listing>,
    pub moves: bool,
    pub directories: Directories,
    /// A file's id is its index here.
    pub files: Vec<SourceFile>,
    /// By file.
    pub(super) similarities: Vec<Similarity>,
    /// The conflict groups, each under its first file.
    pub(super) conflicts: BTreeMap<usize, Vec<usize>>,
    /// The files that an earlier run has copied, and that have not changed since.
    pub copied: HashSet<usize>,
    /// Names in the sources that have a conflict suffix already, with their target directories. No
    /// other file may be renamed to them.
    reserved_names: HashSet<(usize, OsString)>,
}

impl ImportPlan {
    pub fn new(
        sources: Vec<Source>,
        mut listings: Vec<Listing>,
        destination: &Destination,
        journal: Journal,
    ) -> Result<Self, Error> {
        let unusable = |error| Error::BadDestination(shown(&destination.path), error);
        let access_to = |source: usize| listings[source].directories[ROOT].attributes.access();
        let (mut existing, access) = match open_entry(CWD, &destination.path) {
            // The destination will be created with the attributes of the first source.
            Err(error) if error.kind() == ErrorKind::NotFound => (None, access_to(0)),
            root => {
                let root = Arc::new(root.map_err(unusable)?);
                let access = Stat::of(&root).and_then(|stat| read_access(&root, &stat));
                let directories = DirectoryCache::new(&root, destination.device);
                (Some(Existing { destination, directories }), access.map_err(unusable)?)
            }
        };
        // Who may change the destination is the choice of whoever named it, so only reading counts.
        if let Some(source) = (0..sources.len()).find(|id| access.shows_more_than(&access_to(*id)))
        {
            let (origin, destination) = (shown(&sources[source].path), shown(&destination.path));
            return Err(Error::WouldExpose { origin, destination });
        }
        let (moves, files) = (journal.moves, join_hard_links(&mut listings));
        let directories = Directories::merge(&listings, journal, &mut existing)?;
        let mut plan = Self { sources, listings, moves, directories, files, ..Self::default() };
        plan.similarities = vec![Similarity::NoConflict; plan.files.len()];
        let names = plan.files.iter().flat_map(|file| &file.names);
        plan.reserved_names = (names.filter(|name| has_conflict_suffix(name.in_destination())))
            .map(|name| (plan.directory_of(name), name.in_destination().into()))
            .collect();
        plan.find_conflicts();
        if let Some(existing) = &mut existing {
            plan.compare_with_destination(existing)?;
        }
        Ok(plan)
    }

    /// The directories of the destination.
    pub fn tree(&self) -> &DirectoryTree {
        &self.directories.journal.tree
    }

    /// The number of the directory in the destination that a name goes to.
    pub fn directory_of(&self, name: &SourceName) -> usize {
        self.directories.target_of(name.parent)
    }

    pub fn disk_of(&self, file: &SourceFile) -> u64 {
        self.sources[file.source()].disk
    }

    /// Groups values by the disk of the file that each belongs to, and keeps their order.
    pub fn by_disk<T>(
        &self,
        values: impl IntoIterator<Item = T>,
        file_of: impl Fn(&T) -> usize,
    ) -> Vec<Vec<T>> {
        let mut disks = BTreeMap::<u64, Vec<T>>::new();
        for value in values {
            disks.entry(self.disk_of(&self.files[file_of(&value)])).or_default().push(value);
        }
        disks.into_values().collect()
    }

    pub fn source_directory(&self, id: SourceDirectoryId) -> &SourceDirectory {
        &self.listings[id.source].directories[id.number]
    }

    pub fn source_directory_path(&self, id: SourceDirectoryId) -> PathBuf {
        self.listings[id.source].tree.path(&self.sources[id.source].path, id.number)
    }

    pub fn source_path(&self, name: &SourceName) -> PathBuf {
        self.source_directory_path(name.parent).join(&name.name)
    }

    /// The names that a file may get in the destination, best first.
    pub fn names_for(&self, name: &SourceName) -> impl Iterator<Item = OsString> {
        let (directory, own) = (self.directory_of(name), name.in_destination());
        candidates(own).filter(move |candidate| {
            candidate == own || !self.reserved_names.contains(&(directory, candidate.clone()))
        })
    }

    /// The entries of `directory` that have those names, up to the first name that is free.
    pub fn occupants(
        &self,
        directory: impl AsFd,
        name: &SourceName,
    ) -> io::Result<Vec<(OsString, Stat)>> {
        let find = |name: OsString| Ok(Stat::find(&directory, &name)?.map(|stat| (name, stat)));
        self.names_for(name).map(find).map_while(Result::transpose).collect()
    }

    /// The files that still have to be imported, with their ids.
    pub fn pending(&self) -> impl Iterator<Item = (usize, &SourceFile)> {
        self.files.iter().enumerate().filter(|(id, _)| !self.copied.contains(id))
    }

    /// How many files will get another name, as far as that is known without reading them.
    pub fn known_conflicts(&self) -> u64 {
        self.pending().filter(|(id, _)| self.similarities[*id] == Similarity::Different).count()
            as u64
    }

    /// What the new directories add to each catalog replica.
    pub(super) fn directory_bytes(&self) -> u64 {
        let new = (1..self.tree().count()).filter(|id| !self.directories.exists[*id]);
        new.map(|id| catalog_bytes(self.tree().entry(id).1.len())).sum()
    }

    fn find_conflicts(&mut self) {
        let mut claims: Vec<((usize, &OsStr), usize)> = Vec::new();
        for (id, file) in self.files.iter().enumerate() {
            let targets =
                file.names.iter().map(|name| (self.directory_of(name), name.in_destination()));
            claims.extend(targets.map(|target| (target, id)));
        }
        claims.sort_unstable();
        claims.dedup();

        // A union-find forest: each file points to an earlier file of its group, unless it is the first.
        let mut earlier = BTreeMap::new();
        let first_of = |earlier: &BTreeMap<usize, usize>, id| {
            std::iter::successors(Some(id), |id| earlier.get(id).copied()).last().unwrap_or(id)
        };
        for same_name in claims.chunk_by(|one, next| one.0 == next.0) {
            for (rank, &(_, id)) in same_name.iter().enumerate().skip(1) {
                for &(_, other) in &same_name[..rank] {
                    let similarity =
                        Similarity::between(&self.files[other].stat, &self.files[id].stat);
                    self.similarities[id] = self.similarities[id].max(similarity);
                }
                let (one, other) = (first_of(&earlier, same_name[0].1), first_of(&earlier, id));
                if one != other {
                    earlier.insert(one.max(other), one.min(other));
                }
            }
        }
        for &id in earlier.keys() {
            let first = first_of(&earlier, id);
            self.conflicts.entry(first).or_insert_with(|| vec![first]).push(id);
        }
    }

    fn compare_with_destination(&mut self, existing: &mut Existing) -> Result<(), Error> {
        let in_conflict: HashSet<_> = self.conflicts.values().flatten().copied().collect();
        for (id, file) in self.files.iter().enumerate() {
            let mut is_copied =
                !self.moves && !in_conflict.contains(&id) && !file.stat.is_protected;
            for name in &file.names {
                let (directory, mut found) = (self.directory_of(name), Vec::new());
                if self.directories.exists[directory] {
                    let look = |directory: &_| self.occupants(directory, name);
                    found = existing.inspect(self.tree(), directory, look)?.unwrap_or_default();
                }
                let similarities =
                    found.iter().map(|(_, stat)| Similarity::between(stat, &file.stat));
                self.similarities[id] = similarities.fold(self.similarities[id], Ord::max);
                is_copied &=
                    found.first().is_some_and(|(_, copy)| self.is_earlier_copy(copy, &file.stat));
            }
            self.copied.extend(is_copied.then_some(id));
        }
        Ok(())
    }

    /// Whether an earlier run of this import has created `copy`, after the original last changed.
    fn is_earlier_copy(&self, copy: &Stat, original: &Stat) -> bool {
        copy.inode > self.directories.journal.first_inode
            && Similarity::between(copy, original) == Similarity::SameSizeAndTime
            && original.changed < copy.changed
    }
}
