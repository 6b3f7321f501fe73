//! Salvaging the directories, and the inodes that names and contents refer to.

use super::loss::{Harm, Losses, path_of};
use crate::catalog::{Rows, Salvage};
use crate::fs::base::tables::hard_links_of;
use crate::fs::base::tables::{Entries, Entry, Extents, Flags, HardLinks, Inode, InodeFloor};
use crate::fs::base::tables::{Inodes, Listing, Orphans, Place, Targets, Trims, Xattrs};
use crate::fs::base::timestamp::Timestamp;
use crate::fs::{Creator, InodeId, Kind, MAX_NAME_BYTES, Node, Result};
use crate::pool::Fault;

/// Gives each name both of its rows.
pub(super) fn restore_twins(rows: &Salvage) -> Result<(), Fault> {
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

/// Makes up the inodes that other rows show to have been there, and has each know all its names.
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
        losses.note(id, Harm::Attributes);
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

    rows.visit::<Listing>(.., |place, (id, name)| {
        let is_in_directory = rows.get::<Inodes>(&place.0)?.is_some_and(|it| it.is_directory());
        match rows.get::<Inodes>(&id)?.filter(|_| is_in_directory && id != InodeId::ROOT) {
            Some(inode) if inode.home == Some(place) => Ok(()),
            Some(_) => rows.put::<HardLinks>(&(id, place.0, place.1), &()),
            None => {
                losses.note_dangling(place.0, name);
                remove_name(rows, place).map(drop)
            }
        }
    })
}

/// Gives each inode a way from the root, and the right count of links.
pub(super) fn settle_inodes(
    rows: &Salvage,
    now: Timestamp,
    losses: &mut Losses,
) -> Result<(), Fault> {
    let mut homeless = Vec::new();
    rows.visit::<Inodes>(.., |id, mut inode| {
        let mut places = names_of(rows, id, &inode, losses)?;
        let is_orphan = places.is_empty() && inode.links == 0 && id != InodeId::ROOT;
        let kept = if losses.has(id, Harm::Bytes) {
            0
        } else if inode.is_directory() {
            1
        } else {
            usize::MAX
        };
        let mut old_name = Vec::new();
        for place in places.split_off(kept.min(places.len())) {
            old_name = remove_name(rows, place)?;
        }
        if places.is_empty() && !is_orphan && id != InodeId::ROOT {
            homeless.push((id, old_name));
        }
        (inode.home, inode.links) = (places.first().copied(), places.len() as u32);
        rows.retain::<HardLinks>(hard_links_of(id), |(_, parent, cookie), ()| {
            Ok(inode.home != Some((parent, cookie)) && places.contains(&(parent, cookie)))
        })?;
        if is_orphan {
            rows.put::<Orphans>(&id, &())?
        } else {
            rows.delete::<Orphans>(&id)?
        }
        rows.put::<Inodes>(&id, &inode)
    })?;

    let mut lost_and_found = LostAndFound { rows, now, directory: None };
    homeless
        .into_iter()
        .try_for_each(|(id, old_name)| lost_and_found.adopt(id, &old_name, losses))?;
    rows.visit::<Inodes>(.., |id, inode| match inode.home {
        Some(home) if inode.is_directory() && path_of(rows, id)?.is_none() => {
            lost_and_found.adopt(id, &remove_name(rows, home)?, losses)
        }
        _ => Ok(()),
    })?;
    rows.visit::<Inodes>(.., |id, inode| count_subdirectories(rows, id, inode))
}

/// The places that list an inode, its home first.
fn names_of(
    rows: &Salvage,
    id: InodeId,
    inode: &Inode,
    losses: &mut Losses,
) -> Result<Vec<Place>, Fault> {
    let mut claimed = Vec::from_iter(inode.home);
    rows.visit::<HardLinks>(hard_links_of(id), |(_, parent, cookie), ()| {
        claimed.extend(Some((parent, cookie)).filter(|place| inode.home != Some(*place)));
        Ok(())
    })?;
    let mut places = Vec::new();
    for place in claimed {
        match rows.get::<Listing>(&place)?.is_some_and(|(listed, _)| listed == id) {
            true => places.push(place),
            false => losses.note(id, Harm::Name),
        }
    }
    // All three rows of a hard link may be lost, and then only the count shows that it was there.
    if !inode.is_directory() && places.len() < inode.links as usize {
        losses.note(id, Harm::Name);
    }
    Ok(places)
}

fn count_subdirectories(rows: &Salvage, id: InodeId, mut inode: Inode) -> Result<(), Fault> {
    if !inode.is_directory() || (inode.home.is_none() && id != InodeId::ROOT) {
        return Ok(());
    }
    inode.links = 2;
    rows.visit::<Listing>((id, 0)..=(id, u64::MAX), |(_, cookie), (child, _)| {
        inode.last_cookie = inode.last_cookie.max(cookie);
        inode.links += u32::from(rows.get::<Inodes>(&child)?.is_some_and(|it| it.is_directory()));
        Ok(())
    })?;
    rows.put::<Inodes>(&id, &inode)
}

/// Returns the name.
fn remove_name(rows: &Salvage, place: Place) -> Result<Vec<u8>, Fault> {
    let name = rows.get::<Listing>(&place)?.map(|(_, name)| name).unwrap_or_default();
    rows.delete::<Listing>(&place)?;
    rows.delete::<Entries>(&(place.0, name.clone())).map(|()| name)
}

/// It belongs to the user who runs the repair, and is closed to all others.
fn private_inode(kind: Kind, now: Timestamp) -> Inode {
    let (node, permissions) = match kind {
        Kind::Directory => (Node::Directory, 0o700),
        Kind::Symlink => (Node::File, 0o777),
        _ => (Node::File, 0o600),
    };
    Inode { kind, ..node.inode(permissions, Creator::current(), now) }
}

/// A new directory in the root, which is made when it is first needed.
struct LostAndFound<'a> {
    rows: &'a Salvage,
    now: Timestamp,
    directory: Option<InodeId>,
}

impl LostAndFound<'_> {
    /// Names an inode by its number, and by its `old_name` if that is known.
    fn adopt(&mut self, id: InodeId, old_name: &[u8], losses: &mut Losses) -> Result<(), Fault> {
        if !losses.has(id, Harm::Bytes) {
            losses.note(id, Harm::Name);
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

    /// Gives an inode that has no name its only one.
    fn attach(&self, id: InodeId, parent: InodeId, name: Vec<u8>) -> Result<(), Fault> {
        let rows = self.rows;
        let load =
            |id| rows.get::<Inodes>(&id)?.ok_or_else(|| Fault::damaged(format!("inode {id}")));
        let last = rows.last::<Listing>((parent, 0)..=(parent, u64::MAX))?;
        let cookie = last
            .map_or(0, |((_, cookie), _)| cookie)
            .max(load(parent)?.last_cookie)
            .saturating_add(1);
        rows.put::<Entries>(&(parent, name.clone()), &Entry { inode: id, cookie })?;
        rows.put::<Listing>(&(parent, cookie), &(id, name))?;
        rows.put::<Inodes>(&id, &Inode { home: Some((parent, cookie)), links: 1, ..load(id)? })
    }
}
