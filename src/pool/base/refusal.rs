//! Why a set of directories cannot be used as asked.

use std::io;
use std::path::{Path, PathBuf};

use crate::backend::shown;
use crate::crypto::{KeyringError, Secret};
use crate::pool::{Fault, MAX_MEMBERS};

/// A reason not to create, open or change a pool. Nothing has been written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Refusal {
    #[error("a pool needs 2 to {MAX_MEMBERS} backend directories, and this one would have {0}")]
    MemberCount(usize),
    #[error(
        "stripes {width} wide need {width} backends, not {members}; add backends or lower the width"
    )]
    TooWide { width: usize, members: usize },
    #[error(
        "elements of {bytes} bytes do not fit this layout; choose a multiple of 4 KiB, up to {} KiB",
        max_bytes / 1024
    )]
    ElementSize { bytes: u32, max_bytes: u32 },
    #[error("{} is given twice; name each backend directory once", shown(path))]
    GivenTwice { path: PathBuf },
    #[error(
        "{} is inside the backend {}; give each backend a directory of its own",
        shown(inner),
        shown(outer)
    )]
    Nested { inner: PathBuf, outer: PathBuf },
    #[error(
        "{} is not empty (it holds {}); choose an empty or new directory",
        shown(path),
        shown(entry)
    )]
    NotEmpty { path: PathBuf, entry: String },
    #[error(
        "{} already belongs to pool {pool}; mount that pool, or choose an empty directory",
        shown(path)
    )]
    AlreadyMember { path: PathBuf, pool: String },
    #[error(
        "cannot use {}: {cause}; check that it is a directory that you may read and write",
        shown(path)
    )]
    Unusable { path: PathBuf, cause: io::Error },
    #[error(
        "{} is in use: its pool is already mounted or being worked on; unmount it or wait",
        shown(path)
    )]
    InUse { path: PathBuf, pool: Option<String> },
    #[error(
        "no pool found: {}; check that the disks are mounted, or make a pool with `twillfs create`",
        reasons.join("; ")
    )]
    NoPool { reasons: Vec<String> },
    #[error("{} has {what}, which this twillfs does not know; use a newer twillfs", shown(path))]
    TooNew { path: PathBuf, what: String },
    #[error("{} belongs to another pool ({theirs}, not {ours}); leave it out", shown(path))]
    Stranger { path: PathBuf, theirs: String, ours: String },
    #[error(
        "{} is a clone of {}: both claim to be the same backend; leave one out",
        shown(clone),
        shown(original)
    )]
    Cloned { clone: PathBuf, original: PathBuf },
    #[error(
        "the pool has diverged: one side is {}, the other is {}, and neither can show that it has \
         all that was written to the other. They are never merged. To keep one side, move the other \
         side's directories away, mount the rest with `-o degraded`, and `twillfs replace` each \
         missing backend with an empty directory",
        list(ours),
        list(theirs)
    )]
    Diverged { ours: Vec<PathBuf>, theirs: Vec<PathBuf> },
    #[error(
        "{} seem to hold an earlier state than {}, and are too many to overwrite by default. To \
         keep them, move the other side's directories away, mount the rest with `-o degraded`, and \
         `twillfs replace` each missing backend with an empty directory. To keep the other side's \
         tree, with whatever files are still intact, mount all with `-o degraded`",
        list(older),
        list(newer)
    )]
    RolledBack { older: Vec<PathBuf>, newer: Vec<PathBuf> },
    #[error(
        "the catalog is on {}, and none of them is present; plug one of them back in",
        list(holders)
    )]
    NoCatalog { holders: Vec<PathBuf> },
    #[error(transparent)]
    Fault(#[from] Fault),
    #[error(
        "{} is in use on {}, whose locks do not reach this host; unmount the pool there first",
        shown(path),
        host_named(host)
    )]
    InUseElsewhere { path: PathBuf, host: String },
    #[error(
        "{} names a device, and a backend is a directory. Make a filesystem on the disk, mount it, \
         and name a directory there, such as /disks/new/pool",
        shown(path)
    )]
    Device { path: PathBuf },
    #[error(
        "every user can read the files in {}, whose filesystem does not enforce their modes; mount it \
         with `umask=077`, or below a directory of mode 700",
        shown(path)
    )]
    ReadableByAll { path: PathBuf },
    #[error(
        "{} seem to hold an earlier state than {}, and no backend has the later state's catalog \
         any more. To keep the later state, put back the directories that the older copies replaced. \
         To keep the earlier state, move the other side's directories away, mount the rest with \
         `-o degraded`, and `twillfs replace` each missing backend with an empty directory",
        list(older),
        list(newer)
    )]
    CatalogRolledBack { older: Vec<PathBuf>, newer: Vec<PathBuf> },
    #[error(
        "the disks are too full to record the pool's latest changes; delete some other files on each \
         disk, or mount the pool with `-o ro`"
    )]
    DisksFull,
    #[error(
        "the pool is encrypted, and no key was given; name a file that holds its passphrase or its \
         recovery key with `--key-file FILE`, or with the mount option `key_file=FILE`"
    )]
    Locked,
    #[error(
        "wrong key: it is neither a passphrase nor the recovery key of this pool{}",
        if *has_stray_white_space { ". It has several lines, or white space at either end, which counts as part of it" } else { "" }
    )]
    WrongKey { has_stray_white_space: bool },
    #[error(
        "a key was given, but the pool is not encrypted; leave the key out, or encrypt the pool with \
         `twillfs convert --encrypt`. If the pool was encrypted before, its disks have been tampered with"
    )]
    NotEncrypted,
    #[error(
        "the labels have been changed by someone without the key, so the pool cannot be trusted; \
         restore it from a backup"
    )]
    Tampered,
    #[error("{reason}")]
    KeySlot { reason: String },
}

impl From<KeyringError> for Refusal {
    fn from(error: KeyringError) -> Self {
        Self::KeySlot { reason: error.to_string() }
    }
}

impl Refusal {
    pub(crate) fn wrong_key(secret: &Secret) -> Self {
        Self::WrongKey { has_stray_white_space: secret.has_stray_white_space() }
    }

    pub(crate) fn unusable(path: &Path, cause: io::Error) -> Self {
        Self::Unusable { path: path.to_owned(), cause }
    }
}

fn host_named(name: &str) -> String {
    if name.is_empty() { "another host".into() } else { format!("the host {}", shown(name)) }
}

/// Paths as a sentence lists them.
pub(crate) fn list(paths: &[PathBuf]) -> String {
    let names: Vec<_> = paths.iter().map(|path| shown(path).to_string()).collect();
    match names.split_last() {
        Some((last, others @ [_, ..])) => format!("{} and {last}", others.join(", ")),
        _ => names.concat(),
    }
}

/// Why a backend whose history differs from that of `others` is left out.
pub(crate) fn diverged_from(others: &str, is_member: bool) -> String {
    let remedy =
        if is_member { ". To keep this side, empty it and `twillfs replace` it" } else { "" };
    format!(
        "it has diverged: it may have been written apart from {others}, and is never merged{remedy}"
    )
}
