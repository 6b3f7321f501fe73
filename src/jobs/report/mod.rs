//! What a pool says about itself: its status and its events.
//!
//! Reporting waits for no step and asks the backends nothing. The runner keeps a [`SharedStatus`]
//! up to date, and `health` works out the rest from memory.

mod event;
mod health;
mod shared;
mod status;
mod traffic;

pub(crate) use event::Event;
pub(crate) use health::status;
pub(crate) use shared::SharedStatus;
pub(crate) use status::{
    BackendState, BackendStatus, Condition, Ending, JobStatus, Outcome, PoolState, Status,
};
pub(crate) use traffic::{Requests, Traffic};
