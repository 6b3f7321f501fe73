//! An erasure-coded filesystem that keeps data safe on a handful of disks.
//!
//! - [`Pool`] opens a pool from Rust with no mount, and [`fs`] works on its files.
//! - [`code`] has the erasure codes alone, for use on any buffers.
//! - [`cli`] is the `twillfs` command.

mod backend;
mod catalog;
pub mod cli;
pub mod code;
mod crypto;
mod daemon;
mod engine;
pub mod fs;
mod fuse;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod import;
mod jobs;
mod library;
mod pool;
#[cfg(test)]
mod simulation;
mod store;
#[cfg(test)]
mod stress;

pub use library::{OpenError, Pool};
pub use pool::{Fault, Refusal};
