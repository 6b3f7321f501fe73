//! Whether other users can read what a pool writes to a directory.
//!
//! A backend's files are made for their owner alone. But FAT, exFAT and NTFS keep no modes, and some
//! network filesystems keep them without enforcing them.

use std::fs::File;
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::{fs, thread};

use rustix::process::{Gid, Uid, dumpable_behavior, geteuid, set_dumpable_behavior};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

use super::device;

/// A user and group that owns nothing. `nobody` would not do, as NFS gives that user root's files.
const UNPRIVILEGED_ID: u32 = 65533;

/// Whether every user could read a backend at `path`, which need not exist yet.
///
/// Unless the filesystem is known to enforce modes, this briefly makes a file there. If that fails, so
/// will making the backend, with a better message.
pub(crate) fn would_be_readable_by_all(path: &Path) -> bool {
    let try_a_file = || -> io::Result<bool> {
        let path = std::path::absolute(path)?;
        let existing =
            path.ancestors().find(|ancestor| ancestor.is_dir()).ok_or(io::ErrorKind::NotFound)?;
        if device::enforces_modes(existing)? {
            return Ok(false);
        }
        let mut directory = tempfile::Builder::new();
        directory.permissions(fs::Permissions::from_mode(0o700));
        let made = (existing != path).then(|| directory.tempdir_in(existing)).transpose()?;
        let file =
            tempfile::NamedTempFile::new_in(made.as_ref().map_or(existing, |made| made.path()))?;
        Ok(can_anyone_read(file.path()))
    };
    try_a_file()
        .inspect_err(|error| log::debug!("cannot check whether file modes are enforced: {error}"))
        .unwrap_or(false)
}

/// Root tries to open `file` as another user. Any other user has to rely on the modes.
pub(crate) fn can_anyone_read(file: &Path) -> bool {
    let has_mode = |path: &Path, bit: u32| path.metadata().is_ok_and(|stat| stat.mode() & bit != 0);
    let seems_readable = || {
        has_mode(file, libc::S_IROTH)
            && file.ancestors().skip(1).all(|directory| has_mode(directory, libc::S_IXOTH))
            && File::open(file).is_ok_and(|opened| !device::admits_only_mounter(&opened.into()))
    };
    !device::enforces_modes(file).unwrap_or(true)
        && geteuid()
            .is_root()
            .then(|| open_as_other_user(file).ok())
            .flatten()
            .unwrap_or_else(seems_readable)
}

fn open_as_other_user(file: &Path) -> io::Result<bool> {
    let open = || {
        let (uid, gid) = (Uid::from_raw(UNPRIVILEGED_ID), Gid::from_raw(UNPRIVILEGED_ID));
        set_thread_groups(&[])?;
        set_thread_res_gid(gid, gid, gid)?;
        set_thread_res_uid(uid, uid, uid)?;
        Ok(File::open(file).is_ok())
    };
    // One thread's change of user turns core dumps off for the whole process.
    let dumpable = dumpable_behavior()?;
    let opened = thread::scope(|scope| {
        let opener = thread::Builder::new().spawn_scoped(scope, open)?;
        opener.join().unwrap_or_else(|payload| std::panic::resume_unwind(payload))
    });
    set_dumpable_behavior(dumpable)?;
    opened
}
