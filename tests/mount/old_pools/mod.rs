//! Pools that earlier releases wrote, which every later version must open.
//!
//! The archives in `tests/data/pools` are made by the scripts beside them, and never change.

mod details;
mod features;
mod forks;
mod layouts;
mod old_pool;
mod raced;
mod states;
mod upgrade;
