//! Salvaging the directories, and the inodes that names and contents refer to.

use super::loss::{LossKind, Losses, path_of};
use crate::catalog::{Rows, Salvage};
use crate::fs::tables::is_directory;
use crate::fs::tables::{Entries, Entry, Extents, Flags, HardLinks, Inode, InodeFloor, Inodes};
use crate::fs::tables::{Listing, ListingKey, Orphans, Targets, Trims, Xattrs, hard_links_of};
use crate::fs::{Creator, InodeId, Kind, MAX_NAME_BYTES, Node, Result, Timestamp};
use crate::pool::Fault;

/// Gives each name both of its rows.
pub(super) fn restore_row_pairs(rows: &Salvage) -> Result<(), Fault> {
    rows.retain::<Entries>(.., |(parent, name), Entry { inode, cookie }| {
        match rows.get::<Listing>(&(parent, cookie))? {
            Some(listed) => Ok(listed == (inode, name)),
            None => rows.put::<Listing>(&(parent, cookie), &(inode, name)).map(|()| true),
        }
    })?;
    rows.retain::<Listing>(.., |(parent, cookie), (inode, name)| {
        let (key, entry) = ((parent, name), Entry { inode, cookie });
        match rows.get::<Entries>(&key)? {
            Some(found) => Ok(found == entry),
            None => rows.put::<Entries>(&key, &entry).map(|()| true),
        }
    })
}

/// Recreates the lost inodes that other rows refer to, and gives each name its back reference.
pub(super) fn restore_inodes(
    rows: &Salvage,
    now: Timestamp,
    losses: &mut Losses,
) -> Result<(), Fault> {
    let exists = |id: InodeId| Ok::<_, Fault>(rows.get::<Inodes>(&id)?.is_some());
    let mut restore = |id: InodeId, kind: Kind, size_bytes: u64| {
        if exists(id)? {
            return Ok(());
        }
        losses.note(id, LossKind::Attributes);
        let links = u32::from(rows.get::<Orphans>(&id)?.is_none());
        rows.put::<Inodes>(&id, &Inode { size_bytes, links, ..private_inode(kind, now) })
    };
    restore(InodeId::ROOT, Kind::Directory, 0)?;
    rows.visit::<Listing>(.., |(parent, _), _| restore(parent, Kind::Directory, 0))?;
    rows.visit::<Targets>(.., |id, target| restore(id, Kind::Symlink, target.len() as u64))?;
    rows.visit::<Extents>(.., |(id, _), _| {
        if exists(id)? {
            return Ok(());
        }
        // A deleted file has no extent before those that wait to be trimmed.
        let end = rows.get::<Trims>(&id)?.unwrap_or(u64::MAX);
        match rows.last::<Extents>((id, 0)..(id, end))? {
            Some(((_, offset), (_, len))) => restore(id, Kind::File, offset.saturating_add(len)),
            None => Ok(()),
        }
    })?;
    rows.retain::<Xattrs>(.., |(id, _), _| exists(id))?;
    rows.retain::<Flags>(.., |id, _| exists(id))?;
    rows.retain::<Orphans>(.., |id, ()| exists(id))?;
    rows.retain::<HardLinks>(.., |(id, ..), ()| exists(id))?;

    rows.visit::<Listing>(.., |key, (id, name)| {
        let is_in_directory = is_directory(rows, key.0)?;
        match rows.get::<Inodes>(&id)?.filter(|_| is_in_directory && id != InodeId::ROOT) {
            Some(inode) if inode.primary_name == Some(key) => Ok(()),
            Some(_) => rows.put::<HardLinks>(&(id, key.0, key.1), &()),
            None => {
                losses.note_dangling(key.0, name);
                remove_name(rows, key).map(drop)
            }
        }
    })
}

/// Makes each inode reachable from the root, and corrects its link count.
pub(super) fn reconcile_inodes(
    rows: &Salvage,
    now: Timestamp,
    losses: &mut Losses,
) -> Result<(), Fault> {
    let mut unnamed = Vec::new();
    update_inodes(rows, |id, inode| {
        let mut keys = names_of(rows, id, inode, losses)?;
        let is_orphan = keys.is_empty() && inode.links == 0 && id != InodeId::ROOT;
        let kept = if losses.has(id, LossKind::Bytes) {
            0
        } else if inode.is_directory() {
            1
        } else {
            usize::MAX
        };
        let mut old_name = Vec::new();
        for key in keys.split_off(kept.min(keys.len())) {
            old_name = remove_name(rows, key)?;
        }
        if keys.is_empty() && !is_orphan && id != InodeId::ROOT {
            unnamed.push((id, old_name));
        }
        inode.primary_name = keys.first().copied();
        if !inode.is_directory() || is_orphan {
            inode.links = keys.len() as u32;
        }
        rows.retain::<HardLinks>(hard_links_of(id), |(_, parent, cookie), ()| {
            Ok(inode.primary_name != Some((parent, cookie)) && keys.contains(&(parent, cookie)))
        })?;
        if is_orphan { rows.put::<Orphans>(&id, &()) } else { rows.delete::<Orphans>(&id) }
    })?;

    let mut lost_and_found = LostAndFound { rows, now, directory: None };
    for (id, old_name) in unnamed {
        lost_and_found.adopt(id, &old_name, losses)?;
    }
    rows.visit::<Inodes>(.., |id, inode| match inode.primary_name {
        Some(primary_name) if inode.is_directory() && path_of(rows, id)?.is_none() => {
            lost_and_found.adopt(id, &remove_name(rows, primary_name)?, losses)
        }
        _ => Ok(()),
    })?;
    update_inodes(rows, |id, inode| count_subdirectories(rows, id, inode))
}

/// Lets `update` change each inode, and saves only the inodes that it changes. Saving an unchanged
/// row of format 1 would change its encoding, and a repair keeps every changed row in memory.
pub(super) fn update_inodes(
    rows: &Salvage,
    mut update: impl FnMut(InodeId, &mut Inode) -> Result<(), Fault>,
) -> Result<(), Fault> {
    rows.visit::<Inodes>(.., |id, old| {
        let mut inode = old.clone();
        update(id, &mut inode)?;
        if inode == old { Ok(()) } else { rows.put::<Inodes>(&id, &inode) }
    })
}

/// The entries that list an inode, with its primary name first.
fn names_of(
    rows: &Salvage,
    id: InodeId,
    inode: &Inode,
    losses: &mut Losses,
) -> Result<Vec<ListingKey>, Fault> {
    let mut claimed = Vec::from_iter(inode.primary_name);
    rows.visit::<HardLinks>(hard_links_of(id), |(_, parent, cookie), ()| {
        claimed.extend(Some((parent, cookie)).filter(|key| inode.primary_name != Some(*key)));
        Ok(())
    })?;
    let mut keys = Vec::new();
    for key in claimed {
        match rows.get::<Listing>(&key)?.is_some_and(|(listed, _)| listed == id) {
            true => keys.push(key),
            false => losses.note(id, LossKind::Name),
        }
    }
    // All three rows of a hard link may be lost, and then only the count shows that it was there.
    if !inode.is_directory() && keys.len() < inode.links as usize {
        losses.note(id, LossKind::Name);
    }
    Ok(keys)
}

/// Sets the link count and the last cookie of a directory that is in the tree.
fn count_subdirectories(rows: &Salvage, id: InodeId, inode: &mut Inode) -> Result<(), Fault> {
    if !inode.is_directory() || (inode.primary_name.is_none() && id != InodeId::ROOT) {
        return Ok(());
    }
    inode.links = 2;
    rows.visit::<Listing>((id, 0)..=(id, u64::MAX), |(_, cookie), (child, _)| {
        inode.last_cookie = inode.last_cookie.max(cookie);
        inode.links += u32::from(is_directory(rows, child)?);
        Ok(())
    })
}

/// Removes both rows of a name, and returns the name.
fn remove_name(rows: &Salvage, key: ListingKey) -> Result<Vec<u8>, Fault> {
    let name = rows.get::<Listing>(&key)?.map(|(_, name)| name).unwrap_or_default();
    rows.delete::<Listing>(&key)?;
    rows.delete::<Entries>(&(key.0, name.clone())).map(|()| name)
}

/// An inode that belongs to the user who runs the repair, and is closed to all others.
fn private_inode(kind: Kind, now: Timestamp) -> Inode {
    let (node, permissions) = match kind {
        Kind::Directory => (Node::Directory, 0o700),
        Kind::Symlink => (Node::File, 0o777),
        _ => (Node::File, 0o600),
    };
    Inode { kind, ..node.inode(permissions, Creator::current(), now) }
}

/// A new directory in the root, which is created when it is first needed.
struct LostAndFound<'a> {
    rows: &'a Salvage,
    now: Timestamp,
    directory: Option<InodeId>,
}

impl LostAndFound<'_> {
    /// Names an inode by its number, and by its `old_name` if that is known.
    fn adopt(&mut self, id: InodeId, old_name: &[u8], losses: &mut Losses) -> Result<(), Fault> {
        if !losses.has(id, LossKind::Bytes) {
            losses.note(id, LossKind::Name);
        }
        let separator = if old_name.is_empty() { "" } else { "-" };
        let mut name = [format!("{id}{separator}").as_bytes(), old_name].concat();
        name.truncate(MAX_NAME_BYTES);
        let directory = match self.directory {
            Some(directory) => directory,
            None => *self.directory.insert(self.create()?),
        };
        self.attach(id, directory, name)
    }

    fn create(&self) -> Result<InodeId, Fault> {
        let rows = self.rows;
        // The inode of a deleted file may be gone while its extents are still there.
        let last_used =
            [rows.last::<Inodes>(..)?.map(|row| row.0), rows.last::<Trims>(..)?.map(|row| row.0)];
        let next = last_used.into_iter().flatten().map(|id| InodeId(id.0.saturating_add(1)));
        let id = next.chain(rows.get::<InodeFloor>(&())?).max().unwrap_or(InodeId::ROOT);
        rows.put::<Inodes>(&id, &private_inode(Kind::Directory, self.now))?;
        let mut name = b"lost+found".to_vec();
        for count in 2.. {
            if rows.get::<Entries>(&(InodeId::ROOT, name.clone()))?.is_none() {
                break;
            }
            name = format!("lost+found-{count}").into_bytes();
        }
        self.attach(id, InodeId::ROOT, name).map(|()| id)
    }

    /// Gives a name to an inode that has none.
    fn attach(&self, id: InodeId, parent: InodeId, name: Vec<u8>) -> Result<(), Fault> {
        let rows = self.rows;
        let load =
            |id| rows.get::<Inodes>(&id)?.ok_or_else(|| Fault::damaged(format!("inode {id}")));
        let last = rows.last::<Listing>((parent, 0)..=(parent, u64::MAX))?;
        let last_listed = last.map_or(0, |((_, cookie), _)| cookie);
        let cookie = last_listed.max(load(parent)?.last_cookie).saturating_add(1);
        rows.put::<Entries>(&(parent, name.clone()), &Entry { inode: id, cookie })?;
        rows.put::<Listing>(&(parent, cookie), &(id, name))?;
        let primary_name = Some((parent, cookie));
        rows.put::<Inodes>(&id, &Inode { primary_name, links: 1, ..load(id)? })
    }
}
