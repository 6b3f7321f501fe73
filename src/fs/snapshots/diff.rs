//! What differs between two trees, found from the versions between them.
//!
//! Every change to a file changes its inode's row. So only the inodes that have a version in between
//! are compared, and those that were made in between.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::iter;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::SystemTime;

use crate::catalog::{AsOf, Catalog, Rows, Table, Version, View};
use crate::fs::base::snapshot_list::VersionWalk;
use crate::fs::base::tables::hard_links_of;
use crate::fs::base::tables::{Entries, Flags, HardLinks, Inode, Inodes, Listing, Xattrs};
use crate::fs::data::overlap::Overlap;
use crate::fs::namespace::directory::path_in;
use crate::fs::namespace::xattr;
use crate::fs::{Error, Filesystem, InodeId, Result};

/// One name that is not the same in two trees.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Difference {
    /// From the root, whose own is `.`. It is that in the second tree, unless the name was removed.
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

/// A snapshot, or the live tree.
#[derive(Clone, Copy)]
struct Side {
    number: Option<u64>,
    first_later: InodeId,
}

/// One of the two trees, while transactions are held off.
struct Tree<'a> {
    rows: AsOf<&'a Catalog>,
    first_later: InodeId,
}

type Name = (InodeId, Vec<u8>);

impl Filesystem {
    /// What changed from one snapshot to another, or with none to the live tree, in no order. It takes
    /// time in proportion to the changes. A file that was both renamed and modified comes twice.
    pub fn differences(
        &self,
        from: &OsStr,
        to: Option<&OsStr>,
    ) -> Result<impl Iterator<Item = Result<Difference>> + use<'_>> {
        let sides = [self.side(Some(from))?, self.side(to)?];
        if to.is_none() {
            self.collect_mapped_stores(|_| true);
        }
        let mut by_age = sides.map(|side| (side.number.unwrap_or(u64::MAX), side));
        by_age.sort_by_key(|(number, _)| *number);
        let [(start, older), (end, newer)] = by_age;
        let mut walk = Walk {
            sides,
            versions: VersionWalk::during(start..end),
            start,
            older,
            newer,
            later: older.first_later..newer.first_later,
            candidates: VecDeque::new(),
        };
        let (mut found, mut is_over) = (VecDeque::new(), false);
        Ok(iter::from_fn(move || {
            while found.is_empty() && !is_over {
                match walk.advance(self, &mut found) {
                    Ok(has_more) => is_over = !has_more,
                    Err(error) => {
                        is_over = true;
                        return Some(Err(error));
                    }
                }
            }
            found.pop_front().map(Ok)
        }))
    }

    fn side(&self, name: Option<&OsStr>) -> Result<Side> {
        let snapshots = self.snapshots.read();
        let number = name.map(|name| snapshots.number_of(name)).transpose()?.or(snapshots.rollback);
        let first_later = number.map_or(Ok(InodeId::LIMIT), |it| snapshots.first_later(it))?;
        Ok(Side { number, first_later })
    }
}

struct Walk {
    /// From, and to.
    sides: [Side; 2],
    versions: VersionWalk,
    start: u64,
    older: Side,
    newer: Side,
    /// The inodes that were made in between, and are yet to be looked at.
    later: Range<InodeId>,
    /// The inodes that are compared next.
    candidates: VecDeque<InodeId>,
}

impl Walk {
    /// Compares the next inode, and says whether there may be more.
    fn advance(&mut self, fs: &Filesystem, found: &mut VecDeque<Difference>) -> Result<bool> {
        let Some(id) = self.candidates.pop_front() else {
            return self.find_candidates(fs);
        };
        let is_modified = self.is_modified(fs, id)?;
        let view = self.view(fs)?;
        let [from, to] = self.sides.map(|side| side.tree(&view));
        compare_names(&from, &to, (id, is_modified), found).map(|()| true)
    }

    /// Holds transactions off, and fails if one of the snapshots has been deleted.
    fn view<'a>(&self, fs: &'a Filesystem) -> Result<View<'a>> {
        let view = fs.catalog().view();
        for number in self.sides.iter().filter_map(|side| side.number) {
            fs.snapshots.read().first_later(number).or(Err(Error::NoSnapshot))?;
        }
        Ok(view)
    }

    /// Looks for the next few inodes to compare, and says whether there may be any.
    fn find_candidates(&mut self, fs: &Filesystem) -> Result<bool> {
        let (view, step_inodes) = (self.view(fs)?, fs.limits().diff_step_inodes);
        let Some(changed) = self.versions.take_of(&view, Inodes::TAG, step_inodes)? else {
            let made = self
                .newer
                .tree(&view)
                .rows
                .scan_bounded::<Inodes>(self.later.clone(), step_inodes)?;
            self.candidates.extend(made.rows.iter().map(|(id, _)| *id));
            let last = made.stopped_after.or(self.candidates.back().copied());
            last.inspect(|last| self.later.start = InodeId(last.0 + 1));
            return Ok(last.is_some());
        };
        for (number, key) in &changed {
            let is_first =
                Version::find(&view, key, self.start)?.is_some_and(|it| it.number == *number);
            self.candidates.extend(
                key.within::<Inodes>()?.filter(|id| is_first && *id < self.older.first_later),
            );
        }
        Ok(true)
    }

    /// Whether both trees have the inode, with different contents or attributes.
    fn is_modified(&self, fs: &Filesystem, id: InodeId) -> Result<bool> {
        let view = self.view(fs)?;
        let [from, to] = self.sides.map(|side| side.tree(&view));
        let (Some(old), Some(new)) = (from.inode(id)?, to.inode(id)?) else {
            return Ok(false);
        };
        if attributes_differ((&from, &old), (&to, &new), id)? {
            return Ok(true);
        }
        drop(view);
        let mut rest = 0..old.size_bytes;
        while !rest.is_empty() {
            let view = self.view(fs)?;
            let [from, to] = self.sides.map(|side| side.tree(&view));
            let (old, new) = (
                Overlap::find(&from.rows, id, rest.clone())?,
                Overlap::find(&to.rows, id, rest.clone())?,
            );
            let range = rest.start..old.range.end.min(new.range.end);
            if old.runs_within(range.clone()) != new.runs_within(range.clone()) {
                return Ok(true);
            }
            rest.start = range.end;
        }
        Ok(false)
    }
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
        let entry = tree.rows.get::<Entries>(name)?.filter(|_| name.0 < tree.first_later);
        let Some(id) = entry.map(|entry| entry.inode) else {
            return Ok(false);
        };
        Ok(tree.inode(id)?.is_some_and(|it| !it.is_directory()) && other.inode(id)?.is_none())
    };
    Ok(is_only_in(from, to)? && is_only_in(to, from)?)
}

fn attributes_differ(
    (from, old): (&Tree, &Inode),
    (to, new): (&Tree, &Inode),
    id: InodeId,
) -> Result<bool> {
    let outline = |inode: &Inode| {
        let modified = (!inode.is_directory()).then(|| SystemTime::from(inode.modified));
        (inode.permissions, inode.uid, inode.gid, inode.size_bytes, modified)
    };
    let details = |tree: &Tree| -> Result<_> {
        Ok((
            tree.rows.get::<Flags>(&id)?,
            tree.rows.scan::<Xattrs>(xattr::keys_of(id), xattr::MAX_PER_INODE.into())?,
        ))
    };
    Ok(outline(old) != outline(new) || details(from)? != details(to)?)
}

impl Side {
    fn tree(self, rows: &Catalog) -> Tree<'_> {
        Tree { rows: AsOf { rows, number: self.number }, first_later: self.first_later }
    }
}

impl Tree<'_> {
    /// The inode, if this tree shows it.
    fn inode(&self, id: InodeId) -> Result<Option<Inode>> {
        Ok(self.rows.get::<Inodes>(&id)?.filter(|inode| id < self.first_later && inode.links > 0))
    }

    /// Sorted.
    fn names(&self, id: InodeId, inode: &Option<Inode>) -> Result<Vec<Name>> {
        let Some(inode) = inode else {
            return Ok(Vec::new());
        };
        let more = if inode.is_directory() { 0 } else { inode.links as usize - 1 };
        let links = self.rows.scan::<HardLinks>(hard_links_of(id), more)?;
        let places = links.into_iter().map(|((_, parent, cookie), ())| (parent, cookie));
        let name = |place| {
            let (_, name) = self.rows.get::<Listing>(&place)?.ok_or(Error::Inconsistent(id))?;
            Ok((place.0, name))
        };
        let mut names = places.chain(inode.home).map(name).collect::<Result<Vec<_>>>()?;
        names.sort();
        Ok(names)
    }

    fn path(&self, (parent, name): &Name) -> Result<PathBuf> {
        let directory = path_in(&self.rows, *parent)?.ok_or(Error::Inconsistent(*parent))?;
        Ok(directory.join(OsString::from_vec(name.clone())))
    }
}
