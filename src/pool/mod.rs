//! Which backends make up a pool, how healthy each is, and where new segments go.
//!
//! - A member is *current* if it has the newest label. It holds a *catalog replica* if it also has
//!   the whole catalog and intent log. Only current members take writes, and the labels list them.
//! - Nothing is acknowledged while the labels list as current a member that has dropped out.
//! - Labels are written only with a quorum, so that no other set of members can be in use.
//! - A backend is written to only once the pool's state is proven to be a descendant of its own.
//! - A pool is not opened while the heartbeat of another host shows that it is writing there.
//! - A pool that another host has taken over releases every backend, permanently.
//!
//! ```text
//! facade      Pool: creating and opening one, and its parts joined
//! membership  the members that are wanted, the labels that record them, and their monitor
//! hosts       heartbeats, which keep a second host out of a pool on network filesystems
//! placement   free space, and where new segments go
//! member      one backend: its health, its counters, and I/O to it
//! discovery   finding and unlocking a pool's backends, and checking and preparing new ones
//! label       the label's format, and the ancestry that decides between two labels
//! base        ids, settings, errors and the rules for a quorum; no state
//! ```
//!
//! # Lock order
//!
//! 1. The probes of the `Monitor`
//! 2. The `Membership`
//! 3. The `Labels`
//! 4. A member's connection
//!
//! The other locks are leaves. Of these four, only the first is held across I/O.

mod base;
mod discovery;
mod facade;
mod hosts;
pub(crate) mod label;
mod member;
mod membership;
mod placement;

pub(crate) use base::{Access, CATALOG_DIRECTORY, FailureDomains, LogRange, MAX_MEMBERS};
pub(crate) use base::{
    Compression, Credential, Encryption, MemberId, NewPool, PoolId, Role, Settings, WriterId,
};
pub use base::{Fault, Refusal};
pub(crate) use discovery::{Candidate, list_if_directory, refuse_if_readable_by_all};
pub(crate) use facade::{LabelSummary, Pool};
pub(crate) use member::{Event, Freeing, Health, Member, NEARLY_FULL_BYTES, RecheckReason};
pub(crate) use member::{FAST_RESPONSE, Link, Request, settle, settle_unless_full, wait_for_all};
pub(crate) use membership::{Change, Participants};
pub(crate) use placement::{FreeSpace, Placement, catalog_share, reserve, write_using_reserve};
