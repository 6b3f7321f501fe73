//! Drains a backend and keeps the parities. Stripes narrow if too few backends remain.

use super::kind::{Priority, Spec};
use crate::jobs::migration::{Migration, Scope};

pub(super) const SPEC: Spec =
    Spec::new("shrink", Priority::Reshape, || Migration::worker(Scope::Restripe));
