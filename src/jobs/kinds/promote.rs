//! Adds a parity: one new column for each segment.
//!
//! No existing column file is touched and no data moves, so the cleaner rests meanwhile.

use super::kind::{Priority, Spec};
use crate::jobs::migration::{Migration, Scope};
use crate::pool::Fault;
use crate::store::Store;

pub(super) const SPEC: Spec = Spec {
    on_start: end_open_segment,
    adds_parity_backend: true,
    allows_cleaning: false,
    cleans_for_space: false,
    ..Spec::new("promote", Priority::Reshape, || Migration::worker(Scope::Promote))
};

/// Sealing would append to files that a promotion promises not to touch.
fn end_open_segment(store: &Store) -> Result<(), Fault> {
    match store.end_segment_unsealed() {
        // A segment that meets full disks has ended already.
        Err(Fault::NoSpace) => Ok(()),
        outcome => outcome,
    }
}
