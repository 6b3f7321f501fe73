//! The disk space of the catalog: what each replica takes, and what is allocated for its growth.

mod footprints;
mod headroom;

pub(super) use headroom::{Headroom, floor_bytes};
