//! redb's file: verified on every read, stored on every replica, and changed atomically.
//!
//! Pages hang from a tree of checksums whose root is in the label. Every page and node has two
//! places in the file, and a change goes to the one that the committed tree does not use. So
//! whatever redb does, and wherever a crash falls, the tree that the label names is intact.

mod cipher;
mod committed;
mod draft;
mod read_ahead;
mod reader;
mod resync;
mod storage;
#[cfg(test)]
mod tests;
mod tree;
mod verify;
mod writer;

pub(super) use committed::Mirror;
pub(super) use draft::Draft;
pub(super) use resync::Resync;
pub(super) use storage::Storage;
pub(super) use tree::{Root, TreeKind};
pub(super) use verify::BadCopies;
pub(super) use writer::{PageWriter, Urgency};
