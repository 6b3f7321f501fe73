//! Ending a mount from outside its daemon.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::fs::{Mode, OFlags};

use super::busy;
use crate::backend::RawPath;
use crate::daemon::control::protocol::{Call, Greeting, Phase};
use crate::daemon::{Client, Error, Mount, MountTable};
use crate::fuse;

/// How long a forced unmount gives the daemon to write back dirty mapped pages.
const FORCE_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum UnmountMode {
    /// Waits until the pool is durable and its backends are released. Fails if it stays mounted.
    WholePool,
    /// As `umount(8)` does: the pool may stay mounted elsewhere, but its contents are durable.
    ThisMount,
    /// Returns at once. The daemon flushes when the last user has left.
    Lazy,
    /// Aborts the connection, so that every waiting caller gets an error. A daemon that still works
    /// then flushes the writes that it has accepted, and exits.
    Force,
}

/// Unmounts the pool at `path`. If the daemon had died, the mount is cleared and `on_dead` is called.
pub(crate) fn unmount(path: &Path, mode: UnmountMode, on_dead: impl FnOnce()) -> Result<(), Error> {
    let table = MountTable::read()?;
    let path = RawPath(table.resolve(path)?);
    let mount = match (table.at(&path), mode) {
        (Some(mount), UnmountMode::Lazy) => return detach(mount),
        (Some(mount), UnmountMode::Force) => return force(mount),
        (Some(mount), _) => mount,
        (None, UnmountMode::Lazy | UnmountMode::Force) => return Err(Error::NotMounted(path)),
        // After a plain umount the daemon may still be flushing.
        (None, _) => {
            return Client::left_behind_at(&path)?.ok_or(Error::NotMounted(path))?.await_close();
        }
    };
    // Connect first: the daemon reports the outcome only to clients that are already connected.
    match Client::connect(mount) {
        Ok(client) if mode == UnmountMode::WholePool => {
            match unmount_and_find_other(&table, mount)? {
                Some(other) => Err(Error::AlsoMounted(RawPath(other.path))),
                None => client.await_close(),
            }
        }
        Ok(client) => unmount_one(&table, mount, Some(client)),
        Err(Error::OutOfReach(_)) => unmount_one(&table, mount, None),
        Err(Error::Dead(_)) => {
            mount.detach().map(|()| on_dead()).map_err(|error| explain(mount, error))
        }
        Err(error) => Err(error),
    }
}

/// Unmounts, and returns another mount of the same pool if one remains.
fn unmount_and_find_other(table: &MountTable, mount: &Mount) -> Result<Option<Mount>, Error> {
    mount.unmount().map_err(|error| explain(mount, error))?;
    if table.of_device(mount.device).all(|other| other == mount) {
        return Ok(None);
    }
    // Mounts that were only propagated from this one have gone with it.
    Ok(MountTable::read()?.of_device(mount.device).next().cloned())
}

fn unmount_one(table: &MountTable, mount: &Mount, client: Option<Client>) -> Result<(), Error> {
    let synced = mount.sync().map_err(|error| Error::Flush(error.to_string()));
    let other_mount = unmount_and_find_other(table, mount)?;
    let Some(mut client) = client else { return synced };
    let lives_on = if mount.waits_for_flush {
        client.call::<Greeting>(&Call::Hello)?.phase == Phase::Serving
    } else {
        other_mount.is_some()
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

fn detach(mount: &Mount) -> Result<(), Error> {
    // If the process cannot be started, the only harm is that this waits.
    let _last_user = mount.waits_for_flush.then(|| start_last_user(mount));
    mount.detach().map_err(|error| explain(mount, error))
}

/// The last user of a `fuseblk` mount waits for the flush, or for a daemon that hangs. This starts a
/// process to be that user in our place. It exits when the result is dropped.
fn start_last_user(mount: &Mount) -> io::Result<Child> {
    let held = rustix::fs::open(&mount.path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    let mut cat = Command::new("/bin/cat");
    cat.current_dir("/").stdin(Stdio::piped()).stdout(Stdio::null()).stderr(held).spawn()
}

fn force(mount: &Mount) -> Result<(), Error> {
    if let Err(error) = mount.write_back(FORCE_TIMEOUT) {
        log::warn!("the latest writes to memory-mapped files may be lost: {error}");
    }
    // Forcing does not reach the sync relay, where the unmount would wait for the daemon.
    let _last_user = fuse::abort_relay(mount.device).map_err(|error| {
        log::debug!("cannot abort the connection of the sync relay: {error}");
        start_last_user(mount)
    });
    mount.force_unmount().map_err(|error| explain(mount, error))
}

fn explain(mount: &Mount, error: io::Error) -> Error {
    let path = RawPath(mount.path.clone());
    if error.kind() != ErrorKind::ResourceBusy {
        return Error::Unmount(path, error);
    }
    let (users, namespaces) =
        (busy::using_files_under(&mount.path), busy::in_other_namespaces(mount.device));
    let culprits = match (&users[..], &namespaces[..]) {
        ([], []) => String::new(),
        ([], others) => format!(", and also mounted in the namespace of {}", busy::list(others)),
        (users, _) => format!(": it is used by {}", busy::list(users)),
    };
    Error::Busy(path, culprits)
}
