//! Spreads the data over added backends: in wider stripes, or else by evening out free space.

use super::kind::{Priority, Spec};
use crate::jobs::migration::{Migration, Scope};

pub(super) const SPEC: Spec =
    Spec::new("grow", Priority::Reshape, || Migration::worker(Scope::Spread));
