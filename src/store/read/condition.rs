//! What a fetch knows of each column, and how long it will wait for one.
//!
//! Within one fetch, a column that is no longer fine never becomes so again.

/// Whether to spend more reads in order to wait less, and whether to queue with other bulk.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Urgency {
    /// Go round a backend that is slow.
    Hurried,
    /// The same, but in turn, so that a disk's head goes one way.
    Ahead,
    /// In turn, however long that takes.
    Patient,
}

/// What is known of a column.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Condition {
    Fine,
    /// Its backend is known to be slow. It is gone round unless another has to be.
    Slow,
    /// Its backend has just kept a read waiting, so it is read only if there is no other way.
    Late,
    /// A read failed, so it is read a block at a time to find out which are bad.
    Faulty,
    /// Its backend is there and its file is not.
    Vanished,
    /// Its backend is away, or it has yet to be written.
    Away,
}
