//! Removing a file so that the request does nothing if it arrives after another host has the lock.
//!
//! No lock covers `unlink`, and by then the name may be that of the other host's file. So the file
//! leaves through a *gate*: a directory with a name of its own, made before the lock is confirmed.
//! A host that takes the lock first removes all gates, and nothing can be moved into one that is gone.

use std::io::{self, ErrorKind};

use rustix::fs::{self, AtFlags, Mode};

use super::root::{Root, found};
use crate::backend::{is_out_of_space, split_name};

const PREFIX: &str = ".removing-";
/// What a file is called while it is in a gate.
const INSIDE: &str = "file";

/// Removes the file `name` if `confirm` succeeds, and no other host has taken the lock since.
pub(super) fn remove_file(
    root: &Root,
    name: &str,
    confirm: impl Fn() -> io::Result<()>,
) -> io::Result<()> {
    // Removing is how a full disk gets free space, and not every filesystem can move a file.
    let has_no_gate = |error: &io::Error| {
        is_out_of_space(error)
            || matches!(error.kind(), ErrorKind::CrossesDevices | ErrorKind::Unsupported)
    };
    match pass_through_gate(root, name, &confirm) {
        Err(error) if has_no_gate(&error) => confirm().and_then(|()| root.remove(name)),
        outcome => outcome,
    }
}

fn pass_through_gate(
    root: &Root,
    name: &str,
    confirm: impl Fn() -> io::Result<()>,
) -> io::Result<()> {
    let (gate, (parent, last)) = (format!("{PREFIX}{:016x}", fastrand::u64(..)), split_name(name));
    fs::mkdirat(root.descriptor(), &gate, Mode::RWXU)?;
    let moved = root.within(&gate, |gate| {
        confirm()?;
        root.within(parent, |parent| Ok(fs::renameat(parent, last, gate, INSIDE)?))
    });
    close(root, &gate).and(moved)
}

/// Removes the gates of earlier hosts among `names`, which are those at the top.
pub(super) fn close_all(root: &Root, names: &[String]) -> io::Result<()> {
    names.iter().filter(|name| name.starts_with(PREFIX)).try_for_each(|gate| close(root, gate))
}

/// Removes a gate with what has gone into it. Another host may be doing the same.
fn close(root: &Root, gate: &str) -> io::Result<()> {
    match found(root.remove(gate)) {
        Ok(_) => return Ok(()),
        // Then no host can move a file into it either.
        Err(error) if error.kind() == ErrorKind::ReadOnlyFilesystem => return Ok(()),
        // Not every network filesystem can say that it is not empty. Another cause shows below.
        Err(_) => {}
    }
    // A file that is still open would linger in the gate under a hidden name, so it leaves first.
    let (top, outside) = (root.descriptor(), format!("{gate}.{INSIDE}"));
    found(root.within(gate, |gate| Ok(fs::renameat(gate, INSIDE, top, &outside)?)))?;
    found(fs::unlinkat(top, &outside, AtFlags::empty()).map_err(Into::into))?;
    found(root.remove(gate)).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(path: &std::path::Path) -> Vec<String> {
        let entries = std::fs::read_dir(path).unwrap();
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
    }

    #[test]
    fn a_removal_that_is_overtaken_by_another_host_does_nothing() {
        let scratch = tempfile::tempdir().unwrap();
        let (root, pages) = (Root::open(scratch.path()).unwrap(), scratch.path().join("pages"));
        std::fs::write(&pages, "theirs").unwrap();
        let other_host_locks = || close_all(&root, &names(scratch.path()));
        remove_file(&root, "pages", other_host_locks).unwrap_err();
        remove_file(&root, "pages", || Err(ErrorKind::NotConnected.into())).unwrap_err();
        assert_eq!(names(scratch.path()), ["pages"]);

        remove_file(&root, "pages", || Ok(())).unwrap();
        assert_eq!(names(scratch.path()), [""; 0]);
    }

    #[test]
    fn what_a_crash_leaves_at_any_step_is_cleared() {
        let scratch = tempfile::tempdir().unwrap();
        for gate in [".removing-1", ".removing-2", ".removing-3"] {
            std::fs::create_dir(scratch.path().join(gate)).unwrap();
        }
        for file in [".removing-2/file", ".removing-3.file", "kept"] {
            std::fs::write(scratch.path().join(file), "bytes").unwrap();
        }
        close_all(&Root::open(scratch.path()).unwrap(), &names(scratch.path())).unwrap();
        assert_eq!(names(scratch.path()), ["kept"]);
    }
}
