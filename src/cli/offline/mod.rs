//! `twillfs check`, `extract` and `repair`, which work on a pool that is not mounted.

pub(super) mod inspect;
pub(super) mod repair;
