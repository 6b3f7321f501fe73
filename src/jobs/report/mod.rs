//! A pool's status and events.
//!
//! Reporting waits for no step and does no I/O. The runner keeps a [`SharedStatus`] up to date, and
//! `health` computes the rest from memory.

mod encryption;
mod event;
mod health;
mod label_status;
mod shared_status;
mod status;

pub(crate) use encryption::{EncryptionState, KeyKind, KeySlotStatus};
pub(crate) use event::Event;
pub(crate) use health::status;
pub(crate) use label_status::LabelStatus;
pub(crate) use shared_status::SharedStatus;
pub(crate) use status::{
    BackendState, BackendStatus, DataHealth, IoStats, JobEnding, JobOutcome, JobStatus, PoolState,
    RequestStats, Status,
};
