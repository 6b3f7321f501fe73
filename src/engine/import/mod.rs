//! What an import asks of an open pool, beyond what any program can do through the mount.

mod digest;
mod space;
mod unfinished;

pub(crate) use digest::{Digest, Digester, ReadBack, read_back};
pub(crate) use space::SpaceModel;
pub(super) use unfinished::UnfinishedImports;
pub(crate) use unfinished::WORKSPACE;
