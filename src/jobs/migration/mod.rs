//! Makes the segments conform to the pool's settings and roles. Most kinds of job are a migration,
//! each with its own [`Scope`].
//!
//! Each segment changes in one atomic step, so a migration can stop anywhere. `pass` iterates over
//! the segments, and `rules` decides what each needs from a `view` of the pool.

mod pass;
mod rules;
mod space_watch;
mod view;

pub(crate) use pass::Migration;
pub(crate) use rules::{Scope, column_bytes};
pub(crate) use space_watch::SpaceWatch;
