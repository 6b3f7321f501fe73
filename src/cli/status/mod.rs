//! `twillfs status` and `twillfs damaged`: what is wrong, what it means, and what to type next.

pub(super) mod advice;
pub(super) mod all_pools;
pub(super) mod damaged;
pub(super) mod prometheus;
pub(super) mod text;
