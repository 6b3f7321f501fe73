//! Makes the segments conform to the pool's settings and roles. Most kinds of job are a migration,
//! each with its own [`Scope`].
//!
//! Each segment changes in one atomic step, so a migration can stop anywhere. `pass` iterates over
//! the segments, and `rules` decides what each needs from a `view` of the pool.

mod catch_up_watch;
mod pass;
mod rules;
mod view;

pub(crate) use catch_up_watch::CatchUpWatch;
pub(crate) use pass::Migration;
pub(crate) use rules::{Scope, column_bytes};
