//! The kinds of job. `kind` lists them, with what sets each apart.
//!
//! Most kinds are a migration. Each of the others has its worker in a file here.

mod defragment;
mod delete_snapshot;
mod kind;
mod scrub;

pub(crate) use kind::JobKind;
