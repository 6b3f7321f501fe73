//! Copies the columns of one backend to its replacement, or rebuilds them from parity.
//!
//! Protection may be reduced until it ends, so it goes before other jobs, repairs and reclaiming.

use super::kind::{Priority, Spec};
use crate::jobs::migration::{Migration, Scope};

pub(super) const SPEC: Spec = Spec {
    yields_to_repairs: false,
    yields_to_reclaim: false,
    ..Spec::new("replace", Priority::Rebuild, || Migration::worker(Scope::Fix))
};
