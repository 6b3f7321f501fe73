//! Names: finding, listing, adding and removing them.
//!
//! A name is three rows that change together: one in `Entries`, one in `Listing`, and a back
//! reference, which is the inode's `primary_name` or a row in `HardLinks`. An inode with no name is in
//! `Orphans`. A name never changes its cookie, so a listing can be resumed at any time.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::ops::Bound;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use crate::catalog::Rows;
use crate::fs::tables::hard_links_of;
use crate::fs::tables::{Entries, Entry, HardLinks, Inode, Inodes, Listing, Orphans};
use crate::fs::{Attributes, Edit, Error, Filesystem, FsTransaction, InodeId, Result};

/// The longest name in a directory.
pub const MAX_NAME_BYTES: usize = 255;
/// The most names that one file can have.
pub const MAX_LINKS: u32 = 65_000;
pub(crate) const INVALID_NAME: &str = "not a valid name for a directory entry";

/// One name in a directory.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirectoryEntry {
    /// The name: any bytes but `/` and zero.
    pub name: OsString,
    /// Pass this to [`Filesystem::list`] to resume after this entry. It stays valid whatever is
    /// added or removed meanwhile, and across mounts.
    pub cookie: u64,
    /// The inode that it names.
    pub attributes: Attributes,
}

/// A name in an existing directory, and the entry that has this name now, if any.
pub(crate) struct NameSlot {
    key: (InodeId, Vec<u8>),
    pub entry: Option<Entry>,
}

/// The bytes of `name`, if a directory can have such an entry.
pub(crate) fn checked(name: &OsStr) -> Result<&[u8]> {
    if name.len() > MAX_NAME_BYTES {
        return Err(Error::NameTooLong);
    }
    if is_plain_name(name) { Ok(name.as_bytes()) } else { Err(Error::Invalid(INVALID_NAME)) }
}

/// Whether `name` is a single component of a path, other than `.` and `..`.
pub(crate) fn is_plain_name(name: &OsStr) -> bool {
    let name = name.as_bytes();
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0)
}

impl NameSlot {
    pub fn find(rows: &impl Rows, parent: InodeId, name: &OsStr) -> Result<Self> {
        let key = (parent, checked(name)?.to_vec());
        let entry = rows.get::<Entries>(&key)?;
        if entry.is_none() && Inode::load_directory(rows, parent)?.links == 0 {
            return Err(Error::NotFound);
        }
        Ok(Self { key, entry })
    }

    pub fn parent(&self) -> InodeId {
        self.key.0
    }

    /// Fails if the flags of the directory or of the inode forbid removing the name.
    pub fn permit_removal(&self, txn: &FsTransaction) -> Result<()> {
        let entry = self.entry.ok_or(Error::NotFound)?;
        txn.permit(self.parent(), Edit::Alter)?;
        txn.permit(entry.inode, Edit::Alter)
    }

    /// The entry, which must exist, and its inode.
    pub fn occupant(&self, rows: &impl Rows) -> Result<(Entry, Inode)> {
        let entry = self.entry.ok_or(Error::NotFound)?;
        Ok((entry, Inode::load_referenced(rows, entry.inode)?))
    }

    /// Points the name at `inode`, and saves both inodes. If the slot had an entry, it must have
    /// been detached; its cookie is reused, so that a listing in progress sees the name exactly once.
    pub fn attach(&self, txn: &mut FsTransaction, id: InodeId, inode: &mut Inode) -> Result<()> {
        let mut parent = Inode::load_referenced(txn, self.parent())?;
        if inode.is_directory() {
            parent.links = parent.links.checked_add(1).ok_or(Error::TooManyLinks)?;
        }
        let cookie = self.entry.map_or(parent.last_cookie + 1, |entry| entry.cookie);
        parent.last_cookie = parent.last_cookie.max(cookie);
        parent.touch(txn.now());
        parent.save(txn, self.parent());

        let listing_key = (self.parent(), cookie);
        txn.put::<Entries>(&self.key, &Entry { inode: id, cookie });
        txn.put::<Listing>(&listing_key, &(id, self.key.1.clone()));
        match inode.primary_name {
            None => inode.primary_name = Some(listing_key),
            Some(_) => txn.put::<HardLinks>(&(id, listing_key.0, listing_key.1), &()),
        }
        inode.links = inode.links.saturating_add(1);
        inode.changed = txn.now();
        inode.save(txn, id);
        Ok(())
    }

    /// Removes the name, and returns its inode for the caller to attach or save.
    pub fn detach(&self, txn: &mut FsTransaction) -> Result<(InodeId, Inode)> {
        let (Entry { inode: id, cookie }, mut inode) = self.occupant(txn)?;
        let mut parent = Inode::load_referenced(txn, self.parent())?;
        parent.links = parent.links.saturating_sub(inode.is_directory().into());
        parent.touch(txn.now());
        parent.save(txn, self.parent());

        let listing_key = (self.parent(), cookie);
        txn.delete::<Entries>(&self.key);
        txn.delete::<Listing>(&listing_key);
        if inode.primary_name != Some(listing_key) {
            txn.delete::<HardLinks>(&(id, listing_key.0, listing_key.1));
        } else if inode.links > 1
            && let Some((link, ())) = txn.last::<HardLinks>(hard_links_of(id))?
        {
            txn.delete::<HardLinks>(&link);
            inode.primary_name = Some((link.1, link.2));
        } else {
            inode.primary_name = None;
        }
        inode.links = inode.links.saturating_sub(1);
        inode.changed = txn.now();
        Ok((id, inode))
    }

    /// Unlinks the name, which must be that of an empty directory if `is_directory`, and not of
    /// a directory otherwise. Returns the inode if it is now an orphan.
    pub fn unlink(&self, txn: &mut FsTransaction, is_directory: bool) -> Result<Option<InodeId>> {
        let (id, mut inode) = self.detach(txn)?;
        match (inode.is_directory(), is_directory) {
            (true, false) => return Err(Error::IsDirectory),
            (false, true) => return Err(Error::NotDirectory),
            (true, true) if txn.last::<Listing>((id, 0)..=(id, u64::MAX))?.is_some() => {
                return Err(Error::NotEmpty);
            }
            _ => {}
        }
        let is_orphan = inode.primary_name.is_none();
        if is_orphan {
            inode.links = 0;
            txn.put::<Orphans>(&id, &());
        }
        inode.save(txn, id);
        Ok(is_orphan.then_some(id))
    }
}

impl Filesystem {
    /// The inode that `name` leads to in `parent`. The name may be `.` or `..`.
    pub fn lookup(&self, parent: InodeId, name: &OsStr) -> Result<Attributes> {
        if let Some(id) = self.lookup_in_control_directory(parent, name)? {
            return self.attributes(id);
        }
        let found = self.with_view_of(parent, |view, live_id| {
            let id = match name.as_bytes() {
                b"." => return Ok(Some(Inode::load(view, live_id)?.attributes(parent))),
                b".." => match Inode::load_directory(view, live_id)?.primary_name {
                    Some((above, _)) => above,
                    None if live_id == InodeId::ROOT => live_id,
                    None => return Err(Error::NotFound),
                },
                _ => match NameSlot::find(view, live_id, name)?.entry {
                    Some(entry) => entry.inode,
                    None => return Ok(None),
                },
            };
            Ok(Some(Inode::load_referenced(view, id)?.attributes(id.in_same_tree_as(parent))))
        })?;
        found.map_or_else(|| self.attributes(self.lookup_unlisted(parent, name)?), Ok)
    }

    /// Up to `limit` entries of a directory, oldest first, without `.` and `..`. They follow the
    /// one whose cookie is `after`; zero starts at the beginning.
    pub fn list(&self, id: InodeId, mut after: u64, limit: usize) -> Result<Vec<DirectoryEntry>> {
        if id.is_control_directory() {
            return self.list_control_directory(id, after, limit);
        }
        let mut entries = Vec::new();
        loop {
            // A restart goes on after the entries that it has.
            let stopped_after = self.with_view_of(id, |view, live_id| {
                let last_cookie = Inode::load_directory(view, live_id)?.last_cookie;
                let range =
                    (Bound::Excluded((live_id, after)), Bound::Included((live_id, last_cookie)));
                let scan = view.scan_bounded::<Listing>(range, limit - entries.len())?;
                for ((_, cookie), (child, name)) in scan.rows {
                    let attributes =
                        Inode::load_referenced(view, child)?.attributes(child.in_same_tree_as(id));
                    entries.push(DirectoryEntry {
                        name: OsString::from_vec(name),
                        cookie,
                        attributes,
                    });
                    after = cookie;
                }
                Ok(scan.stopped_after)
            })?;
            match stopped_after {
                Some((_, cookie)) => after = cookie,
                None => return Ok(entries),
            }
        }
    }

    /// The highest cookie that a directory has assigned. Later entries get higher cookies.
    pub(crate) fn last_cookie(&self, id: InodeId) -> Result<u64> {
        if id.is_control_directory() {
            return Ok(self.snapshots.read().last_number);
        }
        self.with_view_of(id, |view, id| Ok(Inode::load_directory(view, id)?.last_cookie))
    }

    /// Gives an inode other than a directory one more name.
    pub fn link(&self, id: InodeId, parent: InodeId, name: &OsStr) -> Result<Attributes> {
        self.admit_names()?;
        self.transact_on(id, |mut txn, mut inode| {
            let slot = NameSlot::find(&txn, parent, name)?;
            if slot.entry.is_some() {
                return Err(Error::Exists);
            }
            txn.permit(parent, Edit::Append)?;
            txn.permit(id, Edit::Alter)?;
            match inode.links {
                _ if inode.is_directory() => return Err(Error::LinkToDirectory),
                MAX_LINKS.. => return Err(Error::TooManyLinks),
                0 => txn.delete::<Orphans>(&id),
                _ => {}
            }
            slot.attach(&mut txn, id, &mut inode)?;
            txn.apply()?;
            Ok(inode.attributes(id))
        })
    }

    /// Removes a name of anything but a directory. The inode is deleted once it has no name and
    /// is not [held](Self::hold). This works on a full pool.
    pub fn unlink(&self, parent: InodeId, name: &OsStr) -> Result<()> {
        self.remove(parent, name, false)
    }

    /// Removes an empty directory.
    pub fn remove_directory(&self, parent: InodeId, name: &OsStr) -> Result<()> {
        self.remove(parent, name, true)
    }

    fn remove(&self, parent: InodeId, name: &OsStr, is_directory: bool) -> Result<()> {
        self.admit()?;
        self.transact(|mut txn| {
            let slot = NameSlot::find(&txn, parent, name)?;
            slot.permit_removal(&txn)?;
            let orphan = slot.unlink(&mut txn, is_directory)?;
            self.apply_unlinking(txn, orphan)
        })
    }

    /// One of an inode's paths, starting with `/` for the root, or `None` if it has no name.
    pub(crate) fn path_of(&self, id: InodeId) -> Result<Option<PathBuf>> {
        match self.with_view_of(id, |view, live_id| path_in(view, live_id)) {
            Err(Error::Stale) => Ok(None),
            path => Ok(path?.map(|path| self.path_of_root(id).join(path))),
        }
    }
}

/// One of an inode's paths from the root of its tree, or `None` if it has no name.
pub(crate) fn path_in(rows: &impl Rows, mut id: InodeId) -> Result<Option<PathBuf>> {
    let mut names = Vec::new();
    let mut seen = HashSet::new();
    while id != InodeId::ROOT {
        let Some(primary_name) = rows.get::<Inodes>(&id)?.and_then(|inode| inode.primary_name)
        else {
            return Ok(None);
        };
        match rows.get::<Listing>(&primary_name)? {
            Some((_, name)) if seen.insert(id) => names.push(OsString::from_vec(name)),
            _ => return Err(Error::Inconsistent(id)),
        }
        id = primary_name.0;
    }
    Ok(Some(names.iter().rev().collect()))
}
