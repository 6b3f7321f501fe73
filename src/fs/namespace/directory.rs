//! Names: finding, listing, adding and removing them.
//!
//! A name is three rows that change together: one in `Entries`, one in `Listing`, and the way back
//! from the inode, which is its `home` or a row in `HardLinks`. An inode with no name is in
//! `Orphans`. A name keeps its cookie for life, so a listing can be resumed at any time.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::ops::Bound;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use crate::catalog::Rows;
use crate::fs::base::tables::hard_links_of;
use crate::fs::base::tables::{Entries, Entry, HardLinks, Inode, Inodes, Listing, Orphans};
use crate::fs::base::timestamp::Timestamp;
use crate::fs::{Attributes, Edit, Error, Filesystem, InodeId, Result};
use crate::store::Transaction;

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
    /// Give this to [`Filesystem::list`] to go on after this entry. It stays valid whatever is
    /// added or removed meanwhile, and across mounts.
    pub cookie: u64,
    /// The inode that it names.
    pub attributes: Attributes,
}

/// A name in a directory that still exists, and what the name leads to now.
pub(crate) struct Slot {
    key: (InodeId, Vec<u8>),
    pub entry: Option<Entry>,
}

/// The bytes of `name`, if a directory can have such an entry.
pub(crate) fn checked(name: &OsStr) -> Result<&[u8]> {
    let name = name.as_bytes();
    if name.len() > MAX_NAME_BYTES {
        return Err(Error::NameTooLong);
    }
    if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        return Err(Error::Invalid(INVALID_NAME));
    }
    Ok(name)
}

impl Slot {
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

    /// The entry, which must be there, and its inode.
    pub fn occupant(&self, rows: &impl Rows) -> Result<(Entry, Inode)> {
        let entry = self.entry.ok_or(Error::NotFound)?;
        Ok((entry, Inode::load_referenced(rows, entry.inode)?))
    }
}

impl Filesystem {
    /// The inode that `name` leads to in `parent`. The name may be `.` or `..`.
    pub fn lookup(&self, parent: InodeId, name: &OsStr) -> Result<Attributes> {
        if let Some(id) = self.find_on_the_way(parent, name)? {
            return self.attributes(id);
        }
        let (view, own) = self.view_of(parent)?;
        let id = match name.as_bytes() {
            b"." => return Ok(Inode::load(&view, own)?.attributes(parent)),
            b".." => match Inode::load_directory(&view, own)?.home {
                Some((above, _)) => above,
                None if own == InodeId::ROOT => own,
                None => return Err(Error::NotFound),
            },
            _ => match Slot::find(&view, own, name)?.entry {
                Some(entry) => entry.inode,
                None => {
                    drop(view);
                    return self.attributes(self.find_hidden(parent, name)?);
                }
            },
        };
        Ok(Inode::load_referenced(&view, id)?.attributes(id.beside(parent)))
    }

    /// Up to `limit` entries of a directory, oldest first, without `.` and `..`. They follow the
    /// one whose cookie is `after`; zero starts at the beginning.
    pub fn list(&self, id: InodeId, mut after: u64, limit: usize) -> Result<Vec<DirectoryEntry>> {
        if id.leads_to_snapshots() {
            return self.list_on_the_way(id, after, limit);
        }
        let mut entries = Vec::new();
        loop {
            let (view, own) = self.view_of(id)?;
            let last_cookie = Inode::load_directory(&view, own)?.last_cookie;
            let range = (Bound::Excluded((own, after)), Bound::Included((own, last_cookie)));
            let scan = view.scan_bounded::<Listing>(range, limit - entries.len())?;
            for ((_, cookie), (child, name)) in scan.rows {
                let attributes = Inode::load_referenced(&view, child)?.attributes(child.beside(id));
                entries.push(DirectoryEntry { name: OsString::from_vec(name), cookie, attributes });
            }
            match scan.stopped_after {
                Some((_, cookie)) => after = cookie,
                None => return Ok(entries),
            }
        }
    }

    /// The highest cookie that a directory has given out. Later entries get higher ones.
    pub(crate) fn last_cookie(&self, id: InodeId) -> Result<u64> {
        if id.leads_to_snapshots() {
            return Ok(self.snapshots.read().last_number);
        }
        let (view, id) = self.view_of(id)?;
        Ok(Inode::load_directory(&view, id)?.last_cookie)
    }

    /// Gives an inode other than a directory one more name.
    pub fn link(&self, id: InodeId, parent: InodeId, name: &OsStr) -> Result<Attributes> {
        self.admit_rows()?;
        let (mut txn, mut inode) = self.begin_on(id)?;
        let slot = Slot::find(&txn, parent, name)?;
        if slot.entry.is_some() {
            return Err(Error::Exists);
        }
        self.permit(&txn, parent, Edit::Append)?;
        self.permit(&txn, id, Edit::Alter)?;
        match inode.links {
            _ if inode.is_directory() => return Err(Error::LinkToDirectory),
            MAX_LINKS.. => return Err(Error::TooManyLinks),
            0 => txn.delete::<Orphans>(&id),
            _ => {}
        }
        attach(&mut txn, &slot, id, &mut inode, self.now())?;
        txn.apply()?;
        Ok(inode.attributes(id))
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
        let mut txn = self.begin()?;
        let slot = Slot::find(&txn, parent, name)?;
        self.permit_removal(&txn, &slot)?;
        let orphan = evict(&mut txn, &slot, is_directory, self.now())?;
        self.apply_unlinking(txn, orphan)
    }

    /// Fails if flags forbid taking the slot's name from its inode.
    pub(in crate::fs) fn permit_removal(&self, rows: &impl Rows, slot: &Slot) -> Result<()> {
        let entry = slot.entry.ok_or(Error::NotFound)?;
        self.permit(rows, slot.parent(), Edit::Alter)?;
        self.permit(rows, entry.inode, Edit::Alter)
    }

    /// One of an inode's paths, starting with `/` for the root, or `None` if it has no name.
    pub(crate) fn path_of(&self, id: InodeId) -> Result<Option<PathBuf>> {
        let (view, own) = match self.view_of(id) {
            Err(Error::Stale) => return Ok(None),
            other => other?,
        };
        Ok(path_in(&view, own)?.map(|path| self.path_of_root(id).join(path)))
    }
}

/// One of an inode's paths from the root of its tree, or `None` if it has no name.
pub(crate) fn path_in(rows: &impl Rows, mut id: InodeId) -> Result<Option<PathBuf>> {
    let mut names = Vec::new();
    let mut seen = HashSet::new();
    while id != InodeId::ROOT {
        let Some(home) = rows.get::<Inodes>(&id)?.and_then(|inode| inode.home) else {
            return Ok(None);
        };
        match rows.get::<Listing>(&home)? {
            Some((_, name)) if seen.insert(id) => names.push(OsString::from_vec(name)),
            _ => return Err(Error::Inconsistent(id)),
        }
        id = home.0;
    }
    Ok(Some(names.iter().rev().collect()))
}

/// Makes the slot's name lead to `inode`, and saves that. If the slot had an entry, it must have
/// been detached; its cookie is kept, so that a listing under way sees the name exactly once.
pub(crate) fn attach(
    txn: &mut Transaction,
    slot: &Slot,
    id: InodeId,
    inode: &mut Inode,
    now: Timestamp,
) -> Result<()> {
    let mut parent = Inode::load_referenced(txn, slot.parent())?;
    if inode.is_directory() {
        parent.links = parent.links.checked_add(1).ok_or(Error::TooManyLinks)?;
    }
    let cookie = slot.entry.map_or(parent.last_cookie + 1, |entry| entry.cookie);
    parent.last_cookie = parent.last_cookie.max(cookie);
    parent.touch(now);
    parent.save(txn, slot.parent());

    let place = (slot.parent(), cookie);
    txn.put::<Entries>(&slot.key, &Entry { inode: id, cookie });
    txn.put::<Listing>(&place, &(id, slot.key.1.clone()));
    match inode.home {
        None => inode.home = Some(place),
        Some(_) => txn.put::<HardLinks>(&(id, place.0, place.1), &()),
    }
    inode.links = inode.links.saturating_add(1);
    inode.changed = now;
    inode.save(txn, id);
    Ok(())
}

/// Takes the slot's name from its inode, and returns the inode for the caller to attach or save.
pub(crate) fn detach(
    txn: &mut Transaction,
    slot: &Slot,
    now: Timestamp,
) -> Result<(InodeId, Inode)> {
    let (Entry { inode: id, cookie }, mut inode) = slot.occupant(txn)?;
    let mut parent = Inode::load_referenced(txn, slot.parent())?;
    parent.links = parent.links.saturating_sub(inode.is_directory().into());
    parent.touch(now);
    parent.save(txn, slot.parent());

    let place = (slot.parent(), cookie);
    txn.delete::<Entries>(&slot.key);
    txn.delete::<Listing>(&place);
    if inode.home != Some(place) {
        txn.delete::<HardLinks>(&(id, place.0, place.1));
    } else if inode.links > 1
        && let Some((link, ())) = txn.last::<HardLinks>(hard_links_of(id))?
    {
        txn.delete::<HardLinks>(&link);
        inode.home = Some((link.1, link.2));
    } else {
        inode.home = None;
    }
    inode.links = inode.links.saturating_sub(1);
    inode.changed = now;
    Ok((id, inode))
}

/// Removes the slot's name for good, which must be that of an empty directory if `is_directory`,
/// and not of a directory otherwise. Returns the inode if it is now an orphan.
pub(crate) fn evict(
    txn: &mut Transaction,
    slot: &Slot,
    is_directory: bool,
    now: Timestamp,
) -> Result<Option<InodeId>> {
    let (id, mut inode) = detach(txn, slot, now)?;
    match (inode.is_directory(), is_directory) {
        (true, false) => return Err(Error::IsDirectory),
        (false, true) => return Err(Error::NotDirectory),
        (true, true) if txn.last::<Listing>((id, 0)..=(id, u64::MAX))?.is_some() => {
            return Err(Error::NotEmpty);
        }
        _ => {}
    }
    let is_orphan = inode.home.is_none();
    if is_orphan {
        inode.links = 0;
        txn.put::<Orphans>(&id, &());
    }
    inode.save(txn, id);
    Ok(is_orphan.then_some(id))
}
