//! What all parts of the pool refer to: ids, settings, errors, and the rules for a quorum.

mod compression;
mod context;
mod encryption;
mod failure_domains;
mod fault;
mod format;
mod ids;
mod quorum;
mod refusal;
mod settings;

pub(crate) use compression::Compression;
pub(crate) use context::{Context, LogRange, ReadLog};
pub(crate) use encryption::{Credential, Encryption};
pub(crate) use failure_domains::{FailureDomains, have_common_disk};
pub use fault::Fault;
pub(crate) use format::{CATALOG_DIRECTORY, MAX_MEMBER_ENTRIES, MAX_MEMBERS};
pub(crate) use ids::{MemberId, PoolId, WriterId};
pub(crate) use quorum::Presence;
pub use refusal::Refusal;
pub(crate) use refusal::{diverged_from, list};
pub(crate) use settings::{Access, NewPool, Role, Settings};
