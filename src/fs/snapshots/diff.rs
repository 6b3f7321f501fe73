//! What differs between two trees, found from the versions between them.
//!
//! Every change to a file changes its inode's row. So the only inodes to compare are those that
//! have a version between the two trees, and those that were created between them.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::iter;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::SystemTime;

use super::version_walk::VersionWalk;
use crate::catalog::{AsOf, Catalog, Rows, Table, Version, View};
use crate::fs::data::overlap::Overlap;
use crate::fs::namespace::directory::path_in;
use crate::fs::namespace::xattr;
use crate::fs::tables::{Entries, Flags, HardLinks, Inode, Inodes, Listing, Xattrs, hard_links_of};
use crate::fs::{Error, Filesystem, InodeId, Result};

/// One name that is not the same in two trees.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Difference {
    /// The path relative to the root, or `.` for the root. It is the path in the second tree,
    /// unless the name was removed.
    pub path: PathBuf,
    /// What happened to it.
    pub change: Change,
}

/// What happened to a name.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// Only the second tree has it.
    Added,
    /// Only the first tree has it.
    Removed,
    /// Its contents or attributes differ, or a new file has taken its place. That a directory's
    /// entries or times have changed does not count.
    Modified,
    /// It had this path in the first tree.
    Renamed(PathBuf),
}

/// A snapshot, or the live tree. Read its rows only within a view.
struct Tree<'a> {
    rows: AsOf<&'a Catalog>,
    first_new_inode: InodeId,
}

/// A directory, and a name in it.
type Name = (InodeId, Vec<u8>);

impl Filesystem {
    /// What changed from one snapshot to another, or to the live tree if `to` is `None`, in no
    /// particular order. It takes time in proportion to the changes. A file that was both renamed
    /// and modified is reported twice.
    pub fn differences(
        &self,
        from: &OsStr,
        to: Option<&OsStr>,
    ) -> Result<impl Iterator<Item = Result<Difference>> + use<'_>> {
        let trees = [Tree::named(self, Some(from))?, Tree::named(self, to)?];
        if to.is_none() {
            self.write_back_mapped_pages(|_| true);
        }
        let [older, newer] = by_age(&trees);
        let mut diff = Some(Diff {
            fs: self,
            versions: VersionWalk::during(older.position()..newer.position()),
            new_inodes: older.first_new_inode..newer.first_new_inode,
            candidates: VecDeque::new(),
            trees,
        });
        let mut found = VecDeque::new();
        Ok(iter::from_fn(move || {
            while found.is_empty() {
                let has_more = diff.as_mut()?.advance(&mut found);
                diff.take_if(|_| !matches!(has_more, Ok(true)));
                if let Err(error) = has_more {
                    return Some(Err(error));
                }
            }
            found.pop_front().map(Ok)
        }))
    }
}

struct Diff<'a> {
    fs: &'a Filesystem,
    /// From, and to.
    trees: [Tree<'a>; 2],
    versions: VersionWalk,
    /// The inodes that were created between the two trees, and have not been compared yet.
    new_inodes: Range<InodeId>,
    /// The inodes that are compared next.
    candidates: VecDeque<InodeId>,
}

impl Diff<'_> {
    /// Compares the next inode. Returns whether there may be more.
    fn advance(&mut self, found: &mut VecDeque<Difference>) -> Result<bool> {
        let Some(id) = self.candidates.pop_front() else {
            return self.find_candidates();
        };
        let is_modified = self.is_modified(id)?;
        let ([from, to], earlier) = (&self.trees, found.len());
        self.with_view(|_| {
            found.truncate(earlier);
            compare_names(from, to, (id, is_modified), found).map(|()| true)
        })
    }

    /// Blocks transactions while `read` runs, which it may do again, and fails if one of the snapshots
    /// has been deleted.
    fn with_view<T>(&self, mut read: impl FnMut(&View) -> Result<T>) -> Result<T> {
        self.fs.catalog().with_view(|view| {
            for number in self.trees.iter().filter_map(|tree| tree.rows.number) {
                self.fs.snapshots.read().first_new_inode(number).or(Err(Error::NoSnapshot))?;
            }
            read(&view)
        })
    }

    /// Looks for the next few inodes to compare. Returns whether there may be any.
    fn find_candidates(&mut self) -> Result<bool> {
        if let Some((changed, rest)) = self.with_view(|view| self.next_changed_inodes(view))? {
            self.candidates.extend(changed);
            self.versions = rest;
            return Ok(true);
        }
        let ([_, newer], limit) = (by_age(&self.trees), self.fs.limits().diff_step_inodes);
        let created = self.with_view(|_| {
            Ok(newer.rows.scan_bounded::<Inodes>(self.new_inodes.clone(), limit)?)
        })?;
        self.candidates.extend(created.rows.iter().map(|(id, _)| *id));
        let last = created.stopped_after.or(self.candidates.back().copied());
        last.inspect(|last| self.new_inodes.start = InodeId(last.0 + 1));
        Ok(last.is_some())
    }

    /// The inodes in the next batch of versions, and the rest of the walk. `None` at its end.
    fn next_changed_inodes(&self, view: &View) -> Result<Option<(Vec<InodeId>, VersionWalk)>> {
        let (mut walk, limit) = (self.versions.clone(), self.fs.limits().diff_step_inodes);
        let Some(versions) = walk.take_of(view, Inodes::TAG, limit)? else { return Ok(None) };
        let ([older, _], mut changed) = (by_age(&self.trees), Vec::new());
        for (number, key) in &versions {
            let first = Version::find(view, key, older.position())?.map(|first| first.number);
            let id = key.within::<Inodes>()?.filter(|id| *id < older.first_new_inode);
            changed.extend(id.filter(|_| first == Some(*number)));
        }
        Ok(Some((changed, walk)))
    }

    /// Whether both trees have the inode, with different contents or attributes.
    fn is_modified(&self, id: InodeId) -> Result<bool> {
        let [from, to] = &self.trees;
        let (is_modified, mut rest) =
            self.with_view(|_| match (from.inode(id)?, to.inode(id)?) {
                (Some(old), Some(new)) => {
                    Ok((from.metadata(id, &old)? != to.metadata(id, &new)?, 0..old.size_bytes))
                }
                _ => Ok((false, 0..0)),
            })?;
        while !is_modified && !rest.is_empty() {
            let find = |tree: &Tree| Overlap::find(&tree.rows, id, rest.clone());
            let (old, new) = self.with_view(|_| Ok((find(from)?, find(to)?)))?;
            let range = rest.start..old.range.end.min(new.range.end);
            if old.runs_within(range.clone()) != new.runs_within(range.clone()) {
                return Ok(true);
            }
            rest.start = range.end;
        }
        Ok(is_modified)
    }
}

fn by_age<'t, 'a>([from, to]: &'t [Tree<'a>; 2]) -> [&'t Tree<'a>; 2] {
    if from.position() <= to.position() { [from, to] } else { [to, from] }
}

fn compare_names(
    from: &Tree,
    to: &Tree,
    (id, is_modified): (InodeId, bool),
    found: &mut VecDeque<Difference>,
) -> Result<()> {
    let mut report = |path, change| found.push_back(Difference { path, change });
    let (old, new) = (from.inode(id)?, to.inode(id)?);
    let (old_names, new_names) = (from.names(id, &old)?, to.names(id, &new)?);
    let mut lost = old_names.iter().filter(|name| new_names.binary_search(name).is_err());
    if is_modified && id == InodeId::ROOT {
        report(".".into(), Change::Modified);
    }
    for name in &new_names {
        let is_gained = old_names.binary_search(name).is_err();
        let change = match is_gained.then(|| lost.next()) {
            None => None,
            Some(Some(earlier)) => Some(Change::Renamed(from.path(earlier)?)),
            Some(None) if is_replaced(from, to, name)? => Some(Change::Modified),
            Some(None) => Some(Change::Added),
        };
        let is_also_modified = is_modified && matches!(change, None | Some(Change::Renamed(_)));
        for change in change.into_iter().chain(is_also_modified.then_some(Change::Modified)) {
            report(to.path(name)?, change);
        }
    }
    for name in lost {
        if !is_replaced(from, to, name)? {
            report(from.path(name)?, Change::Removed);
        }
    }
    Ok(())
}

/// Whether a file has gone and a new one has its name, as after an editor has saved it.
fn is_replaced(from: &Tree, to: &Tree, name: &Name) -> Result<bool> {
    let is_only_in = |tree: &Tree, other: &Tree| -> Result<bool> {
        let entry = tree.rows.get::<Entries>(name)?.filter(|_| name.0 < tree.first_new_inode);
        let Some(id) = entry.map(|entry| entry.inode) else {
            return Ok(false);
        };
        Ok(tree.inode(id)?.is_some_and(|inode| !inode.is_directory()) && other.inode(id)?.is_none())
    };
    Ok(is_only_in(from, to)? && is_only_in(to, from)?)
}

impl<'a> Tree<'a> {
    /// The snapshot with this name, or the live tree.
    fn named(fs: &'a Filesystem, name: Option<&OsStr>) -> Result<Self> {
        let snapshots = fs.snapshots.read();
        let number = name.map(|name| snapshots.number_of(name)).transpose()?.or(snapshots.rollback);
        let first_new_inode =
            number.map_or(Ok(InodeId::LIMIT), |number| snapshots.first_new_inode(number))?;
        Ok(Self { rows: AsOf { rows: fs.catalog(), number }, first_new_inode })
    }

    /// The snapshot's number. The live tree comes after all snapshots.
    fn position(&self) -> u64 {
        self.rows.number.unwrap_or(u64::MAX)
    }

    /// Everything but the contents whose change makes an inode count as modified.
    fn metadata(&self, id: InodeId, inode: &Inode) -> Result<impl PartialEq + use<'a>> {
        let modified = (!inode.is_directory()).then(|| SystemTime::from(inode.modified));
        let flags = self.rows.get::<Flags>(&id)?;
        let xattrs = self.rows.scan::<Xattrs>(xattr::keys_of(id), xattr::MAX_PER_INODE.into())?;
        Ok((inode.permissions, inode.uid, inode.gid, inode.size_bytes, modified, flags, xattrs))
    }

    /// The inode, if this tree shows it.
    fn inode(&self, id: InodeId) -> Result<Option<Inode>> {
        Ok(self
            .rows
            .get::<Inodes>(&id)?
            .filter(|inode| id < self.first_new_inode && inode.links > 0))
    }

    /// The inode's names, sorted.
    fn names(&self, id: InodeId, inode: &Option<Inode>) -> Result<Vec<Name>> {
        let Some(inode) = inode else {
            return Ok(Vec::new());
        };
        let more = if inode.is_directory() { 0 } else { inode.links as usize - 1 };
        let links = self.rows.scan::<HardLinks>(hard_links_of(id), more)?;
        let places = links.into_iter().map(|((_, parent, cookie), ())| (parent, cookie));
        let name = |listing_key| {
            let (_, name) =
                self.rows.get::<Listing>(&listing_key)?.ok_or(Error::Inconsistent(id))?;
            Ok((listing_key.0, name))
        };
        let mut names = places.chain(inode.primary_name).map(name).collect::<Result<Vec<_>>>()?;
        names.sort();
        Ok(names)
    }

    fn path(&self, (parent, name): &Name) -> Result<PathBuf> {
        let directory = path_in(&self.rows, *parent)?.ok_or(Error::Inconsistent(*parent))?;
        Ok(directory.join(OsString::from_vec(name.clone())))
    }
}
