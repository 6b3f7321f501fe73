//! Which backends make up a pool, how each is doing, and where new segments go.
//!
//! - A member is *current* if it has the newest label, and a *holder* if it also has the whole
//!   catalog and intent log. Only current members take writes, and the labels say which they are.
//! - Nothing is acknowledged while the labels count as current a member that has dropped out.
//! - Labels are written only while enough members are present that no other set could be in use.
//! - A backend is written to only once the pool's state is proven to descend from its own.
//! - A pool is not opened while the heartbeat of another host shows that it is writing there.
//! - A pool that another host has taken over lets go of every backend, for good.

mod base;
mod discovery;
mod facade;
mod hosts;
pub(crate) mod label;
mod member;
mod membership;
mod placement;

pub(crate) use base::failure_domains::FailureDomains;
pub use base::fault::Fault;
pub(crate) use base::format::{CATALOG_DIRECTORY, MAX_MEMBERS};
pub(crate) use base::ids::{MemberId, PoolId, WriterId};
pub use base::refusal::Refusal;
pub(crate) use base::settings::{Access, Settings};
pub(crate) use discovery::candidate::{Candidate, refuse_if_readable_by_all};
pub(crate) use facade::Pool;
pub(crate) use label::ancestry::{LogRange, ReadLog};
pub(crate) use label::state::{Feature, MemberList, Role};
pub(crate) use member::health::{Doubt, Event, Health};
pub(crate) use member::lifecycle::Member;
pub(crate) use member::link::{
    FAST_RESPONSE, Link, Request, settle, settle_unless_full, wait_for_all,
};
pub(crate) use member::space::{Freeing, NEARLY_FULL_BYTES};
pub(crate) use membership::members::Change;
pub(crate) use membership::participants::Participants;
pub(crate) use placement::{FreeSpace, Placement, Reserve, catalog_share, write_using_reserve};
