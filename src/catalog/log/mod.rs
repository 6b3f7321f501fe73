//! The intent log: committed changes that no checkpoint holds yet, on every replica.
//!
//! There are two files. A checkpoint switches to the other file and starts at its beginning, so
//! commits go on while the checkpoint runs.

mod cipher;
mod record;
mod replay;
mod writer;

#[cfg(any(test, fuzzing))]
pub(crate) use record::frame;
pub(super) use record::{MAX_CHANGES_BYTES, file, read_record};
pub(crate) use record::{Position, parse};
pub(super) use replay::{own_range, replay};
pub(super) use writer::{GROWTH_BYTES, LogWriter};
