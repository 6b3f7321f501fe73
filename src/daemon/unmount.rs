//! Ending a mount from outside its daemon.

use std::io::{self, ErrorKind};
use std::path::Path;

use super::{Client, Error, Mount, MountTable};
use crate::jobs::RawPath;

/// How many of the processes that keep a mount busy are named.
const USERS_NAMED: usize = 8;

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
        Err(Error::Dead(_)) => {
            mount.detach().map_err(|error| explain(mount, error))?;
            on_dead();
            return Ok(());
        }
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

/// Takes the pool at `path` out of the tree. Its daemon flushes once the last user has left.
pub(crate) fn detach(path: &Path) -> Result<(), Error> {
    let table = MountTable::read()?;
    let path = table.resolve(path)?;
    let mount = table.at(&path).ok_or_else(|| Error::NotMounted(RawPath(path.clone())))?;
    mount.detach().map_err(|error| explain(mount, error))
}

fn explain(mount: &Mount, error: io::Error) -> Error {
    let path = RawPath(mount.path.clone());
    if error.kind() != ErrorKind::ResourceBusy {
        return Error::Unmount(path, error);
    }
    // This process is among them if it was started from inside the mount, but so is its parent.
    let others = mount.users().into_iter().filter(|(pid, _)| *pid != std::process::id());
    let users: Vec<_> =
        others.take(USERS_NAMED).map(|(pid, name)| format!("{name} ({pid})")).collect();
    let culprits = if users.is_empty() { "" } else { ": it is used by " };
    Error::Busy(path, format!("{culprits}{}", users.join(", ")))
}
