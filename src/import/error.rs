//! Why an import is refused or stops, and why it skips a single file.

use std::io;
use std::path::PathBuf;

use crate::backend::RawPath;
use crate::daemon;
use crate::fs::MAX_NAME_BYTES;

/// Each message gives the cause and the next step.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("cannot import from {0}: {1}; name a directory that you may read")]
    BadSource(RawPath, io::Error),
    #[error("cannot import to {0}: {1}; name a directory in a mounted pool")]
    BadDestination(RawPath, io::Error),
    #[error("{0} is not in a mounted pool; mount one, and name a directory in it with --to")]
    NotInPool(RawPath),
    #[error("{0} is not part of the pool's live tree; name another directory with --to")]
    NotLive(RawPath),
    #[error(
        "{0} is, holds or shows the pool that it would go to, so a file could be taken for its own \
         copy. Name the directories on the disks themselves; within the pool, use mv"
    )]
    ShowsPool(RawPath),
    #[error(
        "moving {0} also removed a file from the pool, so the source seems to show the pool. The \
         import restores that file; name the directories on the disks themselves"
    )]
    RemovedFromPool(RawPath),
    #[error("{0} is a backend or lies in one; name the directories that hold your own files")]
    InBackend(RawPath),
    #[error("{inner} lies inside {outer}, so its files would have two places; name only one")]
    Nested { inner: RawPath, outer: RawPath },
    #[error(
        "{0} is a mergerfs mount whose branches cannot all be found and changed from here, and \
         removing a file through it would also remove those that it hides; name the branches"
    )]
    Union(RawPath),
    #[error(
        "{0} is on a network filesystem or is a view of other directories, where a move cannot see \
         who is writing a file, or what else a removal takes with it. Name the directories on the \
         disks themselves, or leave out --move; or stop all writers and add --force"
    )]
    NeedsForce(RawPath),
    #[error(
        "{destination} admits users whom {origin} keeps out, so they could read its files. Import \
         it to a new directory, or give both directories the same owner, mode and ACL"
    )]
    WouldExpose { origin: RawPath, destination: RawPath },
    #[error("{0} is on a read-only filesystem; make it writable, or leave out --move")]
    ReadOnlySource(RawPath),
    #[error("the pool at {0} is read-only; see `twillfs status`, and mount it for writing")]
    ReadOnlyPool(RawPath),
    #[error(
        "the pool at {0} is short of a backend or of parity, so no file is moved into it; \
         `twillfs status` says how to repair it"
    )]
    Degraded(RawPath),
    #[error("another import is using {0}; wait until that has ended")]
    Busy(RawPath),
    #[error(
        "{0} belongs to another user; finish that import as its owner, or remove the directory"
    )]
    ForeignWorkspace(RawPath),
    #[error("{0} is not an import's journal; remove it, and some directories get newer times")]
    BadJournal(RawPath),
    #[error("the files will not fit: {0}")]
    WillNotFit(String),
    #[error("the pool is full; free some space (--dry-run says how much)")]
    Full,
    #[error("the pool is full; `twillfs convert` may free space by widening its narrow stripes")]
    FullOfNarrowStripes,
    #[error("cannot write {0}: {1}")]
    Unwritable(RawPath, io::Error),
    #[error("the copy of {0} cannot be read back: {1}; see `twillfs status`")]
    NotReadBack(RawPath, String),
    #[error("the copy of {0} was read back with different data; test this machine's memory")]
    Mismatch(RawPath),
    #[error("cannot make the removals from {0} durable: {1}; check its disk")]
    SourceSync(RawPath, io::Error),
    #[error("{0}. The import is unfinished and has lost nothing: run it again to continue")]
    Unfinished(Box<Error>),
    #[error(transparent)]
    Daemon(#[from] daemon::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Error {
    /// The error for a failure to change `path` in the pool.
    pub(super) fn unwritable(path: impl Into<PathBuf>, error: impl Into<io::Error>) -> Self {
        match error.into() {
            error if error.kind() == io::ErrorKind::StorageFull => Self::Full,
            error => Self::Unwritable(RawPath(path.into()), error),
        }
    }
}

/// Why a file or a directory stays in its source.
#[derive(Debug, thiserror::Error)]
pub(crate) enum SkipReason {
    #[error("it cannot be read: {0}")]
    Unreadable(#[from] io::Error),
    #[error("it has changed meanwhile")]
    Changed,
    #[error("a program has it open for writing")]
    InUse,
    #[error("something else is mounted there, which can be named as a source of its own")]
    Mounted,
    #[error("its name is longer than {MAX_NAME_BYTES} bytes, so it has to be renamed")]
    NameTooLong,
    #[error("the pool does not take it: {0}")]
    Refused(io::Error),
    #[error("it is in the pool, but without {0}")]
    Incomplete(String),
    #[error("it is in the pool, but is immutable or append-only, which `chattr -ia` clears")]
    Protected,
    #[error("it is in the pool, but cannot be removed: {0}")]
    NotRemoved(io::Error),
    #[error("it is now at {0}, where the next run will find it, and cannot be put back: {1}")]
    NotPutBack(RawPath, io::Error),
}

/// Whether an error from the mount affects only one file, so that the import can continue.
pub(super) fn concerns_one_file(error: &io::Error) -> bool {
    use libc::{E2BIG, EACCES, EINVAL, ELOOP, EMLINK, ENOENT, ENOTDIR, ENOTSUP, EPERM, ERANGE};
    let of_attributes = [E2BIG, libc::EFBIG, EINVAL, ENOTSUP, ERANGE];
    let of_names = [EACCES, ELOOP, EMLINK, libc::ENAMETOOLONG, ENOENT, ENOTDIR, EPERM, libc::EXDEV];
    error
        .raw_os_error()
        .is_some_and(|errno| of_attributes.contains(&errno) || of_names.contains(&errno))
}
