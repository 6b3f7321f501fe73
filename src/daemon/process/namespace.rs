//! Mount namespaces: entering another one for `mount -N`, and keeping our own alive.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::OnceLock;

use rustix::fs::{Mode, OFlags, openat};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::backend::RawPath;
use crate::daemon::Error;

/// The `/proc` of the original namespace. A container's `/proc` does not show a process from
/// outside.
static OWN_PROC: OnceLock<File> = OnceLock::new();

/// Moves into a namespace that is named by a file or a process id. No other thread may exist yet.
pub(crate) fn enter_mount_namespace(name: &Path) -> Result<(), Error> {
    let file = match name.to_str().and_then(|name| name.parse::<u32>().ok()) {
        Some(pid) => format!("/proc/{pid}/ns/mnt").into(),
        None => name.to_owned(),
    };
    let enter = || {
        let (proc, namespace) = (File::open("/proc")?, File::open(file)?);
        OWN_PROC.get_or_init(|| proc);
        Ok(move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Mount))?)
    };
    enter().map_err(|error| Error::Namespace(RawPath(name.into()), error))
}

/// Keeps this mount namespace alive until the process's descriptors are closed.
///
/// When the last process of a namespace dies, as in a container, the kernel unmounts everything
/// before it closes that process's descriptors. Unmounting the pool would then wait for ever for
/// the dead daemon's reply, and block every `sync` on the host. With this descriptor open, the
/// namespace ends only after the connection has.
///
/// Call this before opening the connection, and after the launcher has taken its own descriptor
/// table: a copy in there could be the last to close.
pub(crate) fn pin_mount_namespace() -> io::Result<()> {
    static PIN: OnceLock<File> = OnceLock::new();
    let namespace = open_proc("self/ns/mnt")?;
    PIN.get_or_init(|| namespace);
    Ok(())
}

fn open_proc(name: &str) -> io::Result<File> {
    let Some(proc) = OWN_PROC.get() else { return File::open(Path::new("/proc").join(name)) };
    Ok(openat(proc, name, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty())?.into())
}

/// Reads the file at `name` under `/proc`.
pub(crate) fn read_proc(name: &str) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    open_proc(name).and_then(|mut file| file.read_to_end(&mut bytes)).map(|_| bytes).map_err(
        |error| {
            io::Error::new(error.kind(), format!("cannot read /proc/{name} ({error}); mount /proc"))
        },
    )
}
