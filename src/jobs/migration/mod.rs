//! Makes the segments conform to the pool's settings and roles. Most kinds of job are this, each
//! with its own [`Scope`].
//!
//! Each segment changes in one atomic step, so a migration can stop anywhere. `pass` goes over the
//! segments, and `rules` says what each one needs, from a `view` of the pool.

mod pass;
mod rules;
mod space_watch;
mod view;
mod worker;

pub(crate) use rules::{Scope, column_bytes};
pub(crate) use space_watch::SpaceWatch;
pub(crate) use worker::Migration;
