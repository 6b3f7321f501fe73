//! Checks a request, and turns it into a plan or refuses it with the numbers. Changes nothing.
//!
//! `validate` has the rules of each request, `preconditions` those that they share, `space` those
//! of space, and `reshape` those of codes and widths.

mod message;
mod plan;
mod preconditions;
mod rejection;
mod reshape;
mod risks;
mod space;
mod validate;

pub(crate) use message::{Accepted, JobControl, Purpose, Request, Selector};
pub(crate) use plan::Plan;
pub(crate) use rejection::Rejection;
pub(crate) use validate::{plan_request, plan_spare_replacement};
