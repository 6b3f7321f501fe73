//! Checks a request, and turns it into a plan or rejects it with the reason. Changes nothing.
//!
//! `validate` has the rules of each request, and `preconditions` the rules that requests share.
//! `space` checks free space, `reshape` codes and widths, and `risks` the disks of new backends.

mod framing;
mod message;
mod preconditions;
mod rejection;
mod reshape;
mod risks;
mod snapshots;
mod space;
mod validate;

pub(crate) use message::{
    Accepted, BackendSelector, FramingChange, JobControl, Maintenance, Purpose, Request,
    SnapshotSelection,
};
pub(crate) use preconditions::JobPlan;
pub(crate) use rejection::Rejection;
pub(crate) use validate::{plan_request, plan_spare_replacement};
