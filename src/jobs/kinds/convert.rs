//! A conversion: a migration that also gives the pool its wanted compression and encryption.
//!
//! The catalog is encrypted first, since that takes minutes and the data may take days.

use crate::jobs::migration::{Migration, Scope};
use crate::jobs::rows::Progress;
use crate::jobs::worker::{Assignments, Context, StepResult, Worker};
use crate::pool::Fault;
use crate::store::Store;

pub(super) struct Convert(Box<dyn Worker>);

impl Convert {
    pub fn worker() -> Box<dyn Worker> {
        Box::new(Self(Migration::worker(Scope::Convert)))
    }
}

impl Worker for Convert {
    fn estimate(&self, store: &Store, assignments: &Assignments) -> Result<u64, Fault> {
        self.0.estimate(store, assignments)
    }

    fn step(&mut self, context: &Context, progress: &mut Progress) -> Result<StepResult, Fault> {
        let store = context.fs.store();
        if store.pool().key().is_some() && !store.catalog().is_encrypted() {
            return store.catalog().encrypt().map(|()| StepResult::Advanced(0));
        }
        self.0.step(context, progress)
    }
}
