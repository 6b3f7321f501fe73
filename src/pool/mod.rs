//! Which backends make up a pool, how each is doing, and where new segments go.
//!
//! - A member is *current* if it has the newest label, and a *holder* if it also has the whole
//!   catalog and intent log. Only current members take writes, and the labels say which they are.
//! - Nothing is acknowledged while the labels count as current a member that has dropped out.
//! - Labels are written only while enough members are present that no other set could be in use.
//! - A backend is written to only once the pool's state is proven to descend from its own.
//! - A pool is not opened while the heartbeat of another host shows that it is writing there.
//! - A pool that another host has taken over lets go of every backend, for good.

mod assemble;
mod attach;
mod backoff;
mod candidate;
mod descent;
mod domains;
mod exclusion;
mod fault;
mod format;
mod handle;
mod health;
mod heartbeat;
mod identity;
pub(crate) mod label;
mod lag;
mod link;
mod liveness;
mod member;
mod membership;
mod occupy;
mod placement;
mod publish;
mod queues;
mod quorum;
mod race;
mod reconfigure;
mod refusal;
mod replicas;
mod search;
mod settings;
mod space;
mod state;
mod takeover;
mod watch;

pub(crate) use candidate::{Candidate, refuse_if_readable_by_all};
pub(crate) use descent::{LogRange, ReadLog};
pub(crate) use domains::FailureDomains;
pub use fault::Fault;
pub(crate) use format::{CATALOG_DIRECTORY, MAX_MEMBERS};
pub(crate) use health::{Doubt, Event, Health};
pub(crate) use identity::{MemberId, PoolId, WriterId};
pub(crate) use link::{FAST_RESPONSE, Link, Request, settle, settle_unless_full, wait_for_all};
pub(crate) use member::Member;
pub(crate) use membership::Pool;
pub(crate) use placement::{FreeSpace, Placement, Reserve, catalog_share, write_using_reserve};
pub(crate) use reconfigure::Change;
pub use refusal::Refusal;
pub(crate) use replicas::Participants;
pub(crate) use settings::{Access, Settings};
pub(crate) use space::{Freeing, NEARLY_FULL_BYTES};
pub(crate) use state::{Feature, MemberList, Role};
