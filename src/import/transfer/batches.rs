//! The steps of a batch, in the one order that is safe, and one batch after another.

use std::io::{self, ErrorKind};

use super::directories::Refused;
use super::original::Originals;
use super::place::{Placed, Placer};
use super::read::Buffers;
use super::remove::{Leftover, Removable, remove_files};
use super::safeguard::release_safeguards;
use super::stage::{Outcomes, Staged, Stager};
use crate::backend::shown;
use crate::import::destination::Destination;
use crate::import::error::{Error, Obstacle, concerns_one_file};
use crate::import::plan::{Disks, Plan, Schedule, Task};
use crate::import::report::Report;
use crate::import::widening::widen_and_wait;
use crate::import::workspace::Workspace;

/// Imports all files of the plan, and returns the items that stay in their sources.
pub(in crate::import) fn transfer(
    plan: &Plan,
    workspace: &Workspace,
    destination: &mut Destination,
    refused: &Refused,
    report: &Report,
) -> Result<Vec<usize>, Error> {
    let mut disks = Disks::new(destination.space()?);
    let mut run = Run {
        plan,
        workspace,
        refused,
        report,
        schedule: Schedule::new(plan, &disks),
        buffers: Buffers::for_disks(plan.by_disk(0..plan.items.len(), |id| *id).len()),
        staying: Vec::new(),
        progress: Progress {
            report,
            total_bytes: plan.pending().map(|(_, item)| item.data_bytes).sum(),
            settled_bytes: 0,
            passed_bytes: 0,
        },
    };
    let (mut most_files, mut has_widened) = (usize::MAX, false);
    while !run.schedule.is_empty() {
        let batch = run.schedule.next(&disks, most_files);
        let outcome = run.carry_out(&batch, destination);
        let tree = &plan.directories.journal.tree;
        let restored = release_safeguards(workspace, tree, &destination.path);
        let undone = outcome?;
        if let Some(path) = restored?.first() {
            return Err(Error::RemovedFromPool(shown(path)));
        }
        if undone.len() < batch.len() {
            has_widened = false;
        } else if batch.is_empty() || most_files == 1 {
            if std::mem::replace(&mut has_widened, true) {
                return Err(Error::Full);
            }
            widen_and_wait(workspace, destination, report)?;
        }
        // If the pool has taken less than it said it would, less is tried.
        most_files = match undone.len() {
            0 => most_files.saturating_mul(2),
            _ => (batch.len() / 4).max(1),
        };
        undone.into_iter().for_each(|task| run.schedule.put_back(task));
        disks = Disks::new(destination.space()?);
    }
    Ok(run.staying)
}

struct Run<'a> {
    plan: &'a Plan,
    workspace: &'a Workspace,
    refused: &'a Refused,
    report: &'a Report<'a>,
    schedule: Schedule<'a>,
    buffers: Buffers,
    staying: Vec<usize>,
    progress: Progress<'a>,
}

impl Run<'_> {
    /// Returns the tasks for which the pool had no room.
    fn carry_out(
        &mut self,
        batch: &[Task],
        destination: &mut Destination,
    ) -> Result<Vec<Task>, Error> {
        let batch = &self.without_refused(batch);
        let reading = (destination.seed, &self.buffers);
        let stager = Stager::new(self.plan, self.workspace);
        let mut outcomes = stager.run(batch, reading, |bytes| self.progress.pass(bytes))?;

        let mut placer = Placer::new(self.plan, self.workspace, destination, self.report);
        self.read_back(&outcomes, &mut placer)?;

        let (mut originals, mut placed, mut undone) = (Originals::new(self.plan), vec![], vec![]);
        for task in batch {
            let unchanged = |staged: Staged| {
                originals.require_unchanged(&self.plan.items[task.item], &staged.original)?;
                Ok(staged)
            };
            match outcomes.remove(&task.item).map(|outcome| outcome.and_then(unchanged)) {
                Some(Ok(staged)) => match self.place(task.item, staged, &mut placer) {
                    Err(Error::Full) => undone.push(*task),
                    removable => placed.extend(removable?),
                },
                Some(Err(obstacle)) => {
                    self.progress.settle(self.plan.items[task.item].data_bytes);
                    self.leave(task.item, 0, &obstacle);
                }
                None => undone.push(*task),
            }
        }
        self.progress.end_batch();
        self.workspace.clear()?;

        if self.plan.moves && !placed.is_empty() {
            self.workspace.sync()?;
            destination.require_sound()?;
            let leftovers = remove_files(self.plan, self.workspace, placed, self.report)?;
            for Leftover { item, removed_names, obstacle } in leftovers {
                self.leave(item, removed_names, &obstacle);
            }
        }
        Ok(undone)
    }

    /// Leaves the items that would go to a directory which the pool has refused, and returns the rest.
    fn without_refused(&mut self, batch: &[Task]) -> Vec<Task> {
        let (plan, refused, mut rest) = (self.plan, self.refused, batch.to_vec());
        rest.retain(|task| {
            let item = &plan.items[task.item];
            let errno = item.names.iter().find_map(|name| refused.get(&plan.directory_of(name)));
            if let Some(&errno) = errno {
                self.progress.settle(item.data_bytes);
                self.leave(task.item, 0, &Obstacle::Refused(io::Error::from_raw_os_error(errno)));
            }
            errno.is_none()
        });
        rest
    }

    /// Fails unless the backends hold what was read, for every copy. Files that could be twins are
    /// read in the same sweep.
    fn read_back(&mut self, outcomes: &Outcomes, placer: &mut Placer) -> Result<(), Error> {
        let staged = || outcomes.iter().filter_map(|(item, it)| Some((*item, it.as_ref().ok()?)));
        let mut inodes = Vec::new();
        for (item, Staged { original, copy }) in
            staged().filter(|it| it.1.original.digest.is_some())
        {
            match copy {
                Some(inode) => inodes.push(*inode),
                // Placing it meets the same error, and reports that.
                None => inodes.extend(placer.lookalikes(item, original).into_iter().flatten()),
            }
        }
        placer.digests = placer.destination.read_back(inodes, |bytes| self.progress.pass(bytes))?;
        for (item, Staged { original, copy }) in staged() {
            let Some((inode, digest)) = copy.zip(original.digest) else { continue };
            let path = || shown(self.plan.source_path(&self.plan.items[item].names[0]));
            match placer.digests.get(&inode) {
                Some(Ok(found)) if *found == digest => {}
                Some(Err(cause)) => return Err(Error::NotReadBack(path(), cause.clone())),
                _ => return Err(Error::Mismatch(path())),
            }
        }
        Ok(())
    }

    /// Returns the item if the pool now has it under all its names.
    fn place(
        &mut self,
        id: usize,
        staged: Staged,
        placer: &mut Placer,
    ) -> Result<Option<Removable>, Error> {
        let item = &self.plan.items[id];
        let names = item.names.len() as u64;
        match placer.place(id, &staged) {
            Ok(Placed::Copied) => self.report.count(|summary| {
                summary.copied += names;
                summary.copied_bytes += item.data_bytes;
            }),
            Ok(Placed::AlreadyThere) => self.report.count(|it| it.already_there += names),
            Ok(Placed::NeedsCopying) => {
                self.schedule.put_back(Task { item: id, copies: true });
                return Ok(None);
            }
            Err(Error::Io(error)) if concerns_one_file(&error) => {
                self.progress.settle(item.data_bytes);
                self.leave(id, 0, &Obstacle::Refused(error));
                return Ok(None);
            }
            Err(Error::Io(error)) => return Err(self.workspace.unwritable(error)),
            Err(error) => return Err(error),
        }
        self.progress.settle(item.data_bytes);
        if let Some(loss) = staged.original.attributes.loss.as_ref().filter(|_| !self.plan.moves) {
            let path = shown(self.plan.source_path(&item.names[0]));
            self.report.warn(format!("{path} is copied without {loss}"));
        }
        let safeguarded = std::mem::take(&mut placer.safeguarded);
        Ok(Some(Removable { item: id, original: staged.original, safeguarded }))
    }

    /// Reports that an item stays in its source, but for its first `removed_names`.
    fn leave(&mut self, id: usize, removed_names: usize, obstacle: &Obstacle) {
        let names = &self.plan.items[id].names[removed_names..];
        let is_gone =
            matches!(obstacle, Obstacle::Unreadable(it) if it.kind() == ErrorKind::NotFound);
        if is_gone && let [name] = names {
            let path = shown(self.plan.source_path(name));
            return self.report.warn(format!("{path} has gone meanwhile"));
        }
        names.iter().for_each(|name| self.report.left(self.plan.source_path(name), obstacle));
        self.staying.push(id);
    }
}

/// A byte counts half when it has been read, and whole when it has been read back.
struct Progress<'a> {
    report: &'a Report<'a>,
    total_bytes: u64,
    /// Of the files that are done with.
    settled_bytes: u64,
    /// Read or read back in this batch.
    passed_bytes: u64,
}

impl Progress<'_> {
    fn pass(&mut self, bytes: u64) {
        self.passed_bytes += bytes;
        let done_bytes = (self.settled_bytes + self.passed_bytes / 2).min(self.total_bytes);
        self.report.watcher.advanced(done_bytes, self.total_bytes);
    }

    fn settle(&mut self, bytes: u64) {
        self.settled_bytes += bytes;
    }

    fn end_batch(&mut self) {
        self.passed_bytes = 0;
        self.pass(0);
    }
}
