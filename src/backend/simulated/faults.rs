//! The faults that a running disk can be given.

/// A way in which a disk that is plugged in misbehaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trouble {
    /// Reads give `EIO`.
    FailedRead,
    /// Changes give `EIO`, and a write may be done in part.
    FailedWrite,
    /// Whatever needs space gives `ENOSPC`, though there seems to be plenty.
    NoSpace,
    /// Changes give `EROFS`.
    ReadOnly,
    /// A sync gives `EIO`, and the next one succeeds without having written the same blocks.
    FailedSync,
    /// A write reports success and does nothing.
    LostWrite,
    /// A write reports success and lands somewhere else.
    MisdirectedWrite,
    /// Reads, changes and syncs give `EIO`, while `stat` and `statfs` answer from memory.
    Dead,
    /// The same, and the kernel knows that the disk is gone.
    Detached,
}

/// How a disk leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unplug {
    /// `mv`: the path is gone, and what is open goes on working.
    Move,
    /// `umount -l`: the path is an empty directory, and what is open goes on working.
    Unmount,
    /// The disk loses its power, and what is open gives `EIO` even once it is back.
    Cable,
}

/// Syncs that report success and do nothing on every disk, as if the caller had left them out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Omission {
    /// Those of the files whose names start like this.
    Files(&'static str),
    /// Those of the directory with this name and, unless it is the top one, of those below it.
    Directory(&'static str),
}
