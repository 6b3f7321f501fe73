//! Who is in an open pool: the `Membership` is what is wanted, and the `Labels` record it at the
//! next commit. The `Monitor` notices members that leave and return.

mod labels;
mod members;
mod monitor;

pub(crate) use labels::{Labels, Participants};
pub(crate) use members::{Change, Membership};
pub(crate) use monitor::Monitor;
