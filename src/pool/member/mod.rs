//! One backend of an open pool: its health, its counters, and I/O to it.

mod connection;
mod gauge;
mod health;
mod label_io;
mod latency;
mod lifecycle;
mod link;
mod liveness;
mod probe;
mod queues;
mod space;

pub(crate) use gauge::Gauge;
pub(crate) use health::{Event, Failure, Health, RecheckReason};
pub(crate) use lifecycle::Member;
pub(crate) use link::{FAST_RESPONSE, Link, Request, settle, settle_unless_full, wait_for_all};
pub(crate) use probe::{Probe, QUERY_FILE};
pub(crate) use space::{Freeing, NEARLY_FULL_BYTES};
