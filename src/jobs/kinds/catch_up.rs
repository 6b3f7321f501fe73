//! Gives full width and parity to what was written while a backend was away.
//!
//! The pool starts it by itself, and it has no row. It never waits: it ends, and begins again when
//! a backend returns, when room is made, and at the next mount.

use super::kind::{Finish, Priority, Spec};
use crate::jobs::migration::{Migration, Scope};
use crate::pool::Fault;

pub(super) const SPEC: Spec = Spec {
    yields_to_reclaim: false,
    cleans_for_space: false,
    waits_when_blocked: false,
    on_finish: watch_for_space,
    ..Spec::new("catch-up", Priority::CatchUp, || Migration::worker(Scope::Fix))
};

fn watch_for_space(finish: Finish) -> Result<(), Fault> {
    finish.space_watch.reset(finish.store)
}
