//! Rewrites in order the scattered files among those that were named, or that lie under them.
//!
//! Its place is in the [`Worklist`], so it goes on from there after a crash.

use super::kind::{Priority, Spec};
use crate::catalog::Rows;
use crate::fs::{Error, Filesystem, InodeId, Kind, Tolerance};
use crate::jobs::membership::first_absent;
use crate::jobs::rows::{self, Progress, Worklist};
use crate::jobs::worker::{Assignments, Context, Obstacle, StepResult, Worker};
use crate::pool::Fault;
use crate::store::{Store, Usage};

pub(super) const SPEC: Spec = Spec {
    is_single: true,
    is_in_release_0_1: false,
    // Rewriting has cleaned all that it could by then.
    cleans_for_space: false,
    ..Spec::new("defragment", Priority::ReclaimSpace, || {
        Box::new(Defragment { highest: InodeId(0) })
    })
};

struct Defragment {
    /// The highest inode that the last step left in the worklist, or may have left.
    highest: InodeId,
}

/// What came of one look at an inode.
#[derive(Default)]
struct Visit {
    /// Where to go on in it, unless it is done.
    resume_at: Option<u64>,
    /// What it holds that needs a look of its own.
    found: Vec<InodeId>,
    covered_bytes: u64,
    moved_bytes: u64,
}

impl Worker for Defragment {
    fn estimate(&self, store: &Store, _: &Assignments) -> Result<u64, Fault> {
        let is_everything = store.catalog().get::<Worklist>(&InodeId::ROOT)?.is_some();
        Ok(if is_everything { store.usage().live_bytes } else { 0 })
    }

    fn step(&mut self, context: &Context, progress: &mut Progress) -> Result<StepResult, Fault> {
        let (fs, store) = (context.fs, context.fs.store());
        let Some((id, position)) = Worklist::next(store, self.highest)? else {
            return Ok(StepResult::Finished);
        };
        // What is rewritten now would be narrower, and have to be rewritten again.
        if let Some(member) = first_absent(store.pool()) {
            return Ok(StepResult::Blocked(Obstacle::Absent(member)));
        }
        let visit = match fs.attributes(id).map(|attributes| attributes.kind) {
            Ok(Kind::Directory) => visit_directory(fs, id, position),
            Ok(_) => visit_file(fs, id, position, progress.done_bytes),
            Err(error) => Err(error),
        };
        let visit = match visit {
            Err(Error::Stale) => Visit::default(),
            other => other?,
        };
        rows::write(store, |rows| {
            visit.found.iter().for_each(|found| rows.put::<Worklist>(found, &0));
            match visit.resume_at {
                Some(position) => rows.put::<Worklist>(&id, &position),
                None => rows.delete::<Worklist>(&id),
            }
        })?;
        self.highest = visit.found.iter().copied().fold(id, InodeId::max);
        progress.done_bytes += visit.covered_bytes;
        Ok(StepResult::Advanced(visit.moved_bytes))
    }
}

fn visit_directory(fs: &Filesystem, id: InodeId, cookie: u64) -> Result<Visit, Error> {
    let entries = fs.list(id, cookie, fs.store().pool().limits().batch_rows.div_ceil(2))?;
    let mut visit = Visit { resume_at: entries.last().map(|last| last.cookie), ..Visit::default() };
    for attributes in entries.iter().map(|entry| &entry.attributes) {
        let whole = fs.window_from(attributes.inode, 0)?;
        match whole.filter(|it| it.range.end == attributes.size_bytes) {
            Some(whole) if !whole.is_scattered(Tolerance::Strict) => {
                visit.covered_bytes += whole.stored_bytes
            }
            _ if attributes.kind == Kind::Directory || attributes.stored_bytes > 0 => {
                visit.found.push(attributes.inode)
            }
            _ => {}
        }
    }
    Ok(visit)
}

fn visit_file(fs: &Filesystem, id: InodeId, offset: u64, done_bytes: u64) -> Result<Visit, Error> {
    let Some(window) = fs.window_from(id, offset)? else {
        return Ok(Visit::default());
    };
    let (resume_at, covered_bytes) = (Some(window.range.end), window.stored_bytes);
    let mut visit = Visit { resume_at, covered_bytes, ..Visit::default() };
    if window.is_scattered(Tolerance::Strict) {
        // The old bytes may lie too thinly to be cleaned, which must not cost the last room.
        let Usage { available_bytes, slack_bytes, .. } = fs.store().usage();
        if available_bytes / 2 < slack_bytes.min(done_bytes + covered_bytes) {
            return Err(Fault::NoSpace.into());
        }
        fs.rewrite(&window)?;
        visit.moved_bytes = covered_bytes;
    }
    Ok(visit)
}
