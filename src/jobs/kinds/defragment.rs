//! Rewrites the fragmented files among those that were named, or under the named directories.
//!
//! The job's position is in the [`Worklist`], so it resumes there after a crash.

use crate::catalog::{Rows, tables};
use crate::fs::{Error, Filesystem, InodeId, Kind, Tolerance};
use crate::jobs::membership::absent_members;
use crate::jobs::rows::{self, Progress};
use crate::jobs::worker::{Assignments, Context, Obstacle, StepResult, Worker};
use crate::pool::Fault;
use crate::store::{DataTransaction, Store, Usage};

tables! {
    /// Each unfinished inode, with the offset or the directory cookie at which to resume.
    Worklist = 52: InodeId => u64;
}

impl Worklist {
    /// The newest inode comes first, so a directory's files are mostly done before more of it is
    /// listed. Searching from `highest` downwards first avoids stepping over the rows that have
    /// just been deleted.
    fn next(store: &Store, highest: InodeId) -> Result<Option<(InodeId, u64)>, Fault> {
        match store.catalog().last::<Self>(..=highest)? {
            None => store.catalog().last::<Self>(..),
            found => Ok(found),
        }
    }

    pub fn add(rows: &mut DataTransaction, inodes: &[InodeId]) {
        inodes.iter().for_each(|id| rows.put::<Self>(id, &0));
    }

    pub fn clear(store: &Store) -> Result<(), Fault> {
        let (mut from, batch_rows) = (InodeId(0), store.pool().limits().batch_rows);
        while let rows @ [.., (last, _)] = &store.catalog().scan::<Self>(from.., batch_rows)?[..] {
            from = *last;
            rows::write(store, |txn| rows.iter().for_each(|(id, _)| txn.delete::<Self>(id)))?;
        }
        Ok(())
    }
}

pub(super) struct Defragment {
    /// The highest inode that the last step may have left in the worklist.
    pub highest: InodeId,
}

/// The result of one step on an inode.
#[derive(Default)]
struct Visit {
    /// The offset or cookie at which to resume, or `None` if the inode is done.
    resume_at: Option<u64>,
    /// The entries of a directory that need a visit of their own.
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
        // Data that is rewritten now would get narrower stripes, and have to be rewritten again.
        if let Some(member) = absent_members(store.pool()).next() {
            return Ok(StepResult::Blocked(Obstacle::Absent(member.id())));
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
            Worklist::add(rows, &visit.found);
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
        match whole.filter(|window| window.range.end == attributes.size_bytes) {
            Some(whole) if !whole.is_fragmented(Tolerance::Strict) => {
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
    if window.is_fragmented(Tolerance::Strict) {
        // The old bytes may be spread too thinly to be worth cleaning, so rewriting must not use up
        // the free space.
        let Usage { available_bytes, slack_bytes, .. } = fs.store().usage();
        if available_bytes / 2 < slack_bytes.min(done_bytes + covered_bytes) {
            return Err(Fault::NoSpace.into());
        }
        fs.rewrite(&window)?;
        visit.moved_bytes = covered_bytes;
    }
    Ok(visit)
}
