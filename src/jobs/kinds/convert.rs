//! Brings every segment to another code, parity or width, on the same backends.

use super::kind::{Priority, Spec};
use crate::jobs::migration::{Migration, Scope};

pub(super) const SPEC: Spec =
    Spec::new("convert", Priority::Reshape, || Migration::worker(Scope::Restripe));
