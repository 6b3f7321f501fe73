//! Ending a mount from outside its daemon.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::fs::{Mode, OFlags};

use super::busy as users;
use crate::backend::RawPath;
use crate::daemon::{Client, Error, Mount, MountTable};
use crate::fuse;

/// How long a forced unmount gives the daemon to take in the stores to mapped files.
const FORCE_PATIENCE: Duration = Duration::from_secs(3);

/// Unmounts the pool at `path`, and waits until it is durable and its backends are released.
///
/// A dead mount is cleared, and `on_dead` is called.
pub(crate) fn unmount(path: &Path, on_dead: impl FnOnce()) -> Result<(), Error> {
    let table = MountTable::read()?;
    let path = table.resolve(path)?;
    let Some(mount) = table.at(&path) else {
        // After a plain umount the daemon may still be flushing.
        return Client::left_behind_at(&path)?
            .ok_or(Error::NotMounted(RawPath(path)))?
            .await_close();
    };
    // Connect first: the daemon stays to tell the outcome only to those who are connected.
    let client = match Client::connect(mount) {
        Err(Error::Dead(_)) => return clear(mount).map(|()| on_dead()),
        Err(Error::OutOfReach(_)) => return unmount_one(&path, on_dead),
        client => client?,
    };
    let is_bound_elsewhere = table.of_device(&mount.device).any(|other| other.path != path);
    mount.unmount().map_err(|error| explain(mount, error))?;
    if is_bound_elsewhere {
        let table = MountTable::read()?;
        // Mounts that were mere propagations of this one have gone with it.
        if let Some(other) = table.of_device(&mount.device).next() {
            return Err(Error::AlsoMounted(RawPath(other.path.clone())));
        }
    }
    client.await_close()
}

/// Unmounts as `umount(8)` does: the pool may stay mounted elsewhere, but what it holds is durable.
pub(crate) fn unmount_one(path: &Path, on_dead: impl FnOnce()) -> Result<(), Error> {
    let table = MountTable::read()?;
    let Some(mount) = table.at(&table.resolve(path)?) else {
        return unmount(path, on_dead);
    };
    let client = match Client::connect(mount) {
        Err(Error::Dead(_)) => return clear(mount).map(|()| on_dead()),
        Err(Error::OutOfReach(_)) => None,
        client => Some(client?),
    };
    let synced = mount.sync().map_err(|error| Error::Flush(error.to_string()));
    let is_bound_elsewhere = table.of_device(&mount.device).any(|other| other != mount);
    mount.unmount().map_err(|error| explain(mount, error))?;
    let Some(mut client) = client else { return synced };
    let lives_on = if mount.waits_for_flush {
        client.is_serving()?
    } else {
        is_bound_elsewhere && MountTable::read()?.of_device(&mount.device).next().is_some()
    };
    if lives_on {
        return synced;
    }
    match client.await_close() {
        Err(
            Error::AlsoMounted(_)
            | Error::HeldByNamespaces(..)
            | Error::StillServed(..)
            | Error::StillServedOutOfSight(_),
        ) => synced,
        closed => closed,
    }
}

fn clear(dead: &Mount) -> Result<(), Error> {
    dead.detach().map_err(|error| explain(dead, error))
}

/// Takes the pool at `path` out of the tree. Its daemon flushes once the last user has left.
pub(crate) fn detach(path: &Path) -> Result<(), Error> {
    let table = MountTable::read()?;
    let path = table.resolve(path)?;
    let mount = table.at(&path).ok_or_else(|| Error::NotMounted(RawPath(path.clone())))?;
    // If there can be no stand-in, the only harm is that this waits.
    let _last_user = mount.waits_for_flush.then(|| start_stand_in(mount));
    mount.detach().map_err(|error| explain(mount, error))
}

/// Ends the pool's connection, so that all who wait on it get an error, and takes the mount at `path`
/// out of the tree. A daemon that still works then flushes what it has accepted, and ends.
pub(crate) fn force_unmount(path: &Path) -> Result<(), Error> {
    let table = MountTable::read()?;
    let path = table.resolve(path)?;
    let mount = table.at(&path).ok_or_else(|| Error::NotMounted(RawPath(path.clone())))?;
    if let Err(error) = mount.write_back(FORCE_PATIENCE) {
        log::warn!("the latest stores to mapped files may be lost: {error}");
    }
    // Forcing does not reach the barrier, at which the last user would wait for the daemon.
    let is_barrier_up = mount.waits_for_flush
        && fuse::abort_barrier(mount.device_number)
            .inspect_err(|error| log::debug!("cannot abort the barrier's connection: {error}"))
            .is_err();
    let _last_user = is_barrier_up.then(|| start_stand_in(mount));
    mount.force_unmount().map_err(|error| explain(mount, error))
}

/// The last user of a mount waits for the flush, or for a daemon that hangs. This starts a process
/// to be that user in our place. It ends when the result is dropped.
fn start_stand_in(mount: &Mount) -> io::Result<Child> {
    let held = rustix::fs::open(&mount.path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    let mut cat = Command::new("/bin/cat");
    cat.current_dir("/").stdin(Stdio::piped()).stdout(Stdio::null()).stderr(held).spawn()
}

fn explain(mount: &Mount, error: io::Error) -> Error {
    let path = RawPath(mount.path.clone());
    if error.kind() != ErrorKind::ResourceBusy {
        return Error::Unmount(path, error);
    }
    let (users, holders) =
        (users::of_files_under(&mount.path), users::in_other_namespaces(&mount.device));
    let culprits = match (&users[..], &holders[..]) {
        ([], []) => String::new(),
        ([], holders) => format!(", and also mounted in the namespace of {}", users::list(holders)),
        (users, _) => format!(": it is used by {}", users::list(users)),
    };
    Error::Busy(path, culprits)
}
