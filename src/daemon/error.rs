//! What can go wrong around a mount. Each message gives the cause and the next step.

use std::io;

use crate::backend::RawPath;
use crate::jobs::Rejection;
use crate::pool::{Fault, Refusal};

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(
        "FUSE is not available: /dev/fuse does not exist. Run `modprobe fuse`, or give the \
         container that device. `twillfs extract` copies files out without FUSE"
    )]
    NoFuse,
    #[error(
        "cannot open /dev/fuse: {0}. Mount as root, or have the device made readable and \
         writable to you"
    )]
    FuseDenied(io::Error),
    #[error("the mount point {0} does not exist; make it with mkdir")]
    NoMountPoint(RawPath),
    #[error("cannot use {0} as a mount point: {1}; name a directory that you may write to")]
    BadMountPoint(RawPath, io::Error),
    #[error("{0} is a backend, not a mount point; the mount point comes last: mount DIR... MNT")]
    MountPointIsBackend(RawPath),
    #[error(
        "the backend {backend} and the mount point {mount_point} are nested; \
         keep the backends outside the mount point, and the mount point outside the backends"
    )]
    Nested { backend: RawPath, mount_point: RawPath },
    #[error("on_event={0} is not a program that can be run; give the path of an executable file")]
    NoProgram(RawPath),
    #[error("a pool is already mounted at {0}; run `twillfs unmount` on it first")]
    Occupied(RawPath),
    #[error(
        "cannot mount at {0}: {1}. Without root, fusermount3 must be installed (package fuse3), \
         the mount point must be yours, and allow_other needs user_allow_other in /etc/fuse.conf"
    )]
    Kernel(RawPath, String),
    #[error(
        "cannot mount at {0}: {1}. Check that SELinux is enabled and knows the context given, or \
         leave that option out"
    )]
    Context(RawPath, String),
    #[error("this pool is already mounted at {0}; use that mount point, or unmount it first")]
    AlreadyMounted(RawPath),
    #[error(
        "no pool is mounted at {0}; `findmnt -t fuse.twillfs,fuseblk.twillfs` lists those that are"
    )]
    NotMounted(RawPath),
    #[error("the pool at {0} belongs to user {1}; run this as that user or as root")]
    NotOwner(RawPath, u32),
    #[error(
        "the daemon behind {0} has died; clear the mount with `twillfs unmount`, then mount again"
    )]
    Dead(RawPath),
    #[error(
        "the control socket of the daemon behind {0} is not visible here; run this command where \
         the pool was mounted. If the daemon is an older version of twillfs, unmount the pool with \
         `umount` and mount it again"
    )]
    OutOfReach(RawPath),
    #[error(
        "the daemon behind {0} is an older or newer version of twillfs than this command; unmount \
         the pool with `umount` and mount it again"
    )]
    OtherVersion(RawPath),
    #[error("no answer from the daemon behind {0}: {1}; see the system log")]
    NoAnswer(RawPath, io::Error),
    #[error("{0} was unmounted meanwhile; unfinished jobs resume at the next mount")]
    Unmounted(RawPath),
    #[error("{0} is busy{1}. Close its files and leave its directories, or use --lazy")]
    Busy(RawPath, String),
    #[error("the pool is still mounted at {0}; unmount that as well to release its backends")]
    AlsoMounted(RawPath),
    #[error("cannot unmount {0}: {1}")]
    Unmount(RawPath, io::Error),
    #[error(
        "the pool is no longer at {0}, but process {1} still serves it to programs that have \
         files open, or to another mount namespace. Stop those, or run `kill {1}`, which flushes \
         and releases the backends"
    )]
    StillServed(RawPath, u32),
    #[error(
        "the pool is no longer at {0}, but is still mounted in the mount namespace of {1}. Stop \
         that, or run `kill {2}`, which flushes and releases the backends"
    )]
    HeldByNamespaces(RawPath, String, u32),
    #[error("cannot make the control socket: {0}; /run or /tmp must be writable")]
    NoSocket(io::Error),
    #[error(
        "{0} leads into this pool, and a pool cannot contain its own backend; name a directory \
         outside the mount point, by the path at which the new disk is mounted"
    )]
    InsidePool(RawPath),
    #[error("cannot remount {0}: {1}")]
    Remount(RawPath, String),
    #[error(
        "the pool is no longer at {0}, but a process in another PID namespace still serves it to \
         programs that have files open, or to another mount namespace. Stop those, or run this \
         command where the pool was mounted"
    )]
    StillServedOutOfSight(RawPath),
    #[error(
        "some writes of running programs to memory-mapped files could not be saved: {0}. Check \
         those files; next time, stop the programs before the daemon"
    )]
    MappedPages(io::Error),
    #[error("cannot enter the mount namespace {0}: {1}; as root, name one like /proc/PID/ns/mnt")]
    Namespace(RawPath, io::Error),
    #[error(
        "the latest changes could not be made durable: {0}. The pool holds all that was synced \
         before; see `twillfs status` on its backends"
    )]
    Flush(String),
    #[error("cannot use the key file {0}: {1}")]
    KeyFile(RawPath, io::Error),
    #[error("no passphrase was given: {0}")]
    NoPassphrase(io::Error),
    /// An error message from the daemon.
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    Rejected(#[from] Rejection),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Error {
    /// Why the pool was not opened, if that is what went wrong.
    pub fn refusal(&self) -> Option<&Refusal> {
        match self {
            Self::Rejected(Rejection::Pool(refusal)) => Some(refusal),
            _ => None,
        }
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Rejected(refusal.into())
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self::Rejected(fault.into())
    }
}
