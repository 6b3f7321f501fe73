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

use super::list::VersionWalk;
use crate::catalog::{AsOf, Catalog, Rows, Table, Version};
use crate::fs::directory::path_in;
use crate::fs::tables::{BATCH_ROWS, Entries, Extents, Flags, HardLinks, Inode, Inodes, Listing};
use crate::fs::tables::{Xattrs, hard_links_of};
use crate::fs::{Error, Filesystem, InodeId, Result, xattr};

const INODES_AT_ONCE: usize = 64;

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
}

impl Walk {
    /// Compares the next few inodes, and says whether there were any.
    fn advance(&mut self, fs: &Filesystem, found: &mut VecDeque<Difference>) -> Result<bool> {
        let view = fs.catalog().view();
        for number in self.sides.iter().filter_map(|side| side.number) {
            fs.snapshots.read().first_later(number).or(Err(Error::NoSnapshot))?;
        }
        let tree = |Side { number, first_later }| Tree {
            rows: AsOf { rows: &*view, number },
            first_later,
        };
        let changed = self.versions.take_of(&view, Inodes::TAG, INODES_AT_ONCE)?;
        let mut ids = Vec::new();
        for (number, key) in &changed {
            let is_first =
                Version::find(&view, key, self.start)?.is_some_and(|it| it.number == *number);
            ids.extend(
                key.within::<Inodes>()?.filter(|id| is_first && *id < self.older.first_later),
            );
        }
        if changed.is_empty() {
            let made = tree(self.newer).rows.scan::<Inodes>(self.later.clone(), INODES_AT_ONCE)?;
            ids.extend(made.iter().map(|(id, _)| *id));
            let Some(last) = ids.last() else {
                return Ok(false);
            };
            self.later.start = InodeId(last.0 + 1);
        }
        let [from, to] = self.sides.map(tree);
        ids.into_iter().try_for_each(|id| compare(&from, &to, id, found)).map(|()| true)
    }
}

fn compare(from: &Tree, to: &Tree, id: InodeId, found: &mut VecDeque<Difference>) -> Result<()> {
    let mut report = |path, change| found.push_back(Difference { path, change });
    let (old, new) = (from.inode(id)?, to.inode(id)?);
    let (old_names, new_names) = (from.names(id, &old)?, to.names(id, &new)?);
    let mut lost = old_names.iter().filter(|name| new_names.binary_search(name).is_err());
    let is_modified = match (&old, &new) {
        (Some(old), Some(new)) => differs((from, old), (to, new), id)?,
        _ => false,
    };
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

fn differs((from, old): (&Tree, &Inode), (to, new): (&Tree, &Inode), id: InodeId) -> Result<bool> {
    let outline = |inode: &Inode| {
        let modified = (!inode.is_directory()).then(|| SystemTime::from(inode.modified));
        (inode.permissions, inode.uid, inode.gid, inode.size_bytes, modified)
    };
    let details = |tree: &Tree| -> Result<_> {
        Ok((
            tree.rows.get::<Flags>(&id)?,
            tree.rows.scan::<Xattrs>(xattr::keys_of(id), BATCH_ROWS)?,
        ))
    };
    if outline(old) != outline(new) || details(from)? != details(to)? {
        return Ok(true);
    }
    let mut offset = 0;
    loop {
        let range = (id, offset)..(id, old.size_bytes);
        let extents = from.rows.scan::<Extents>(range.clone(), BATCH_ROWS)?;
        if extents != to.rows.scan::<Extents>(range, BATCH_ROWS)? {
            return Ok(true);
        }
        let Some(((_, last), _)) = extents.get(BATCH_ROWS - 1) else {
            return Ok(false);
        };
        offset = last + 1;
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
