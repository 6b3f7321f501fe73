//! An erasure-coded filesystem that keeps data safe on a handful of disks.

mod backend;
mod catalog;
pub mod cli;
pub mod code;
mod daemon;
pub mod fs;
mod fuse;
mod jobs;
mod pool;
mod store;

pub use pool::{Fault, Refusal};
