//! Drops the last parity and drains one backend, in place wherever the code allows.

use super::kind::{Priority, Spec};
use crate::jobs::migration::{Migration, Scope};

pub(super) const SPEC: Spec =
    Spec::new("demote", Priority::Reshape, || Migration::worker(Scope::Demote));
