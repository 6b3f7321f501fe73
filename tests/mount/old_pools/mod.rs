//! Pools that earlier releases wrote, which every later version must open.
//!
//! The archives in `tests/data/pools` are made by the scripts beside them, and never change.

mod conversion;
mod corrupt_catalog;
mod features;
mod forks;
mod layouts;
mod links_and_holes;
mod old_pool;
mod states;
mod upgrade;
