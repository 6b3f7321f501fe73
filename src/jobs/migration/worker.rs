//! A migration as the runner drives it. Each step goes by a fresh view of the pool.

use super::pass::Pass;
use super::rules::Scope;
use super::view::PoolView;
use crate::jobs::membership::is_complete;
use crate::jobs::rows::Progress;
use crate::jobs::worker::{Assignments, Context, StepResult, Worker};
use crate::pool::Fault;
use crate::store::Store;

pub(crate) struct Migration {
    scope: Scope,
    /// `None` until the first step.
    pass: Option<Pass>,
}

impl Migration {
    pub fn worker(scope: Scope) -> Box<dyn Worker> {
        Box::new(Self { scope, pass: None })
    }
}

impl Worker for Migration {
    fn estimate(&self, store: &Store, assignments: &Assignments) -> Result<u64, Fault> {
        PoolView::new(store, self.scope, assignments).pending_bytes(store)
    }

    fn step(&mut self, context: &Context, progress: &mut Progress) -> Result<StepResult, Fault> {
        let store = context.fs.store();
        let view = PoolView::new(store, self.scope, &context.assignments);
        // Stripes must not narrow for lack of room that a commit would give back.
        let is_low_on_space = view.target.reach != Some(view.target.shape);
        if is_low_on_space && context.has_uncommitted_work && is_complete(store.pool()) {
            return Ok(StepResult::NeedsCommit);
        }
        let pass = match &mut self.pass {
            Some(pass) => pass,
            None => self.pass.insert(Pass::begin(store, &view, context.measure, progress)?),
        };
        pass.step(context, &view, progress)
    }
}
