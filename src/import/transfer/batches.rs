//! The steps of a batch, in the only order that is safe, and the loop over the batches.

use std::io;

use super::context::Context;
use super::directories::RefusedDirectories;
use super::place::Placer;
use super::read::ChunkPool;
use super::remove::remove_files;
use super::source_files::SourceFiles;
use super::spare_links::release_safeguards;
use super::stage::{Staged, StagedBatch, stage};
use crate::backend::shown;
use crate::import::destination::widening::widen_and_wait;
use crate::import::error::{Error, SkipReason, concerns_one_file};
use crate::import::plan::{FileTask, Schedule};

/// Imports all files of the plan.
pub(crate) fn transfer_files(context: Context, refused: &RefusedDirectories) -> Result<(), Error> {
    let Context { plan, workspace, report } = context;
    let mut space = workspace.destination.daemon().space()?;
    let total_bytes = plan.pending().map(|(_, file)| file.data_bytes).sum();
    let mut transfer = Transfer {
        context,
        refused,
        schedule: Schedule::new(plan, &space),
        chunks: ChunkPool::for_disks(plan.by_disk(0..plan.files.len(), |id| *id).len()),
        total_bytes,
        pending_bytes: total_bytes,
    };
    let (mut max_files, mut has_widened) = (usize::MAX, false);
    while !transfer.schedule.is_empty() {
        let batch = transfer.schedule.next(&space, max_files);
        let outcome = transfer.run_batch(&batch);
        let restored = release_safeguards(workspace, plan.tree());
        let postponed = outcome?;
        if let Some(path) = restored.map_err(|error| workspace.unwritable(error))?.first() {
            return Err(Error::RemovedFromPool(shown(path)));
        }
        if postponed < batch.len() {
            has_widened = false;
        } else if batch.is_empty() || max_files == 1 {
            if std::mem::replace(&mut has_widened, true) {
                return Err(Error::Full);
            }
            widen_and_wait(workspace, report)?;
        }
        // If the pool had less space than it reported, the next batch is smaller.
        max_files =
            if postponed == 0 { max_files.saturating_mul(2) } else { 1.max(batch.len() / 4) };
        space = workspace.destination.daemon().space()?;
    }
    Ok(())
}

struct Transfer<'a> {
    context: Context<'a>,
    refused: &'a RefusedDirectories,
    schedule: Schedule<'a>,
    chunks: ChunkPool,
    total_bytes: u64,
    /// The data of the files that are in the schedule or in the current batch.
    pending_bytes: u64,
}

impl Transfer<'_> {
    /// Returns how many tasks were postponed because the pool was full.
    fn run_batch(&mut self, batch: &[FileTask]) -> Result<usize, Error> {
        let Context { plan, workspace, report } = self.context;
        let tasks: Vec<_> = batch.iter().copied().filter(|task| self.is_accepted(task)).collect();

        // Reading a byte is half of its progress, and reading it back is the other half.
        let (done_bytes, mut read_bytes) = (self.total_bytes - self.pending_bytes, 0);
        let mut on_read = |bytes| {
            read_bytes += bytes;
            let done_bytes = self.total_bytes.min(done_bytes + read_bytes / 2);
            report.observer.advanced(done_bytes, self.total_bytes);
        };
        let mut staged = stage(self.context, &tasks, &self.chunks, &mut on_read)?;
        let mut placer = Placer::new(self.context);
        self.read_back(&staged, &mut placer, on_read)?;

        let (mut sources, mut placed, mut postponed) = (SourceFiles::new(plan), vec![], vec![]);
        for task in tasks {
            let file = &plan.files[task.file];
            let unchanged =
                |staged: Staged| sources.require_unchanged(file, &staged.original).map(|()| staged);
            match staged.remove(&task.file).map(|outcome| outcome.and_then(unchanged)) {
                Some(Ok(staged)) => match placer.place(task.file, staged) {
                    Ok(Some(removable)) => placed.push(removable),
                    Ok(None) => self.postpone(FileTask { copies: true, ..task }),
                    Err(Error::Io(error)) if concerns_one_file(&error) => {
                        self.context.skip(file, 0, &SkipReason::Refused(error));
                    }
                    Err(Error::Io(error)) => match workspace.unwritable(error) {
                        Error::Full => postponed.push(task),
                        error => return Err(error),
                    },
                    Err(error) => return Err(error),
                },
                Some(Err(reason)) => self.context.skip(file, 0, &reason),
                None => postponed.push(task),
            }
        }
        postponed.iter().for_each(|task| self.postpone(*task));
        self.pending_bytes -=
            batch.iter().map(|task| plan.files[task.file].data_bytes).sum::<u64>();
        report.observer.advanced(self.total_bytes - self.pending_bytes, self.total_bytes);
        workspace.clear_staged()?;

        if plan.moves && !placed.is_empty() {
            workspace.sync()?;
            workspace.destination.require_healthy()?;
            remove_files(self.context, placed)?;
        }
        Ok(postponed.len())
    }

    fn postpone(&mut self, task: FileTask) {
        self.pending_bytes += self.context.plan.files[task.file].data_bytes;
        self.schedule.add(vec![task]);
    }

    /// Whether the pool has all the directories that a file goes to. If not, the file is skipped.
    fn is_accepted(&self, task: &FileTask) -> bool {
        let (plan, file) = (self.context.plan, &self.context.plan.files[task.file]);
        let errno = file.names.iter().find_map(|name| self.refused.get(&plan.directory_of(name)));
        if let Some(&errno) = errno {
            self.context.skip(file, 0, &SkipReason::Refused(io::Error::from_raw_os_error(errno)));
        }
        errno.is_none()
    }

    /// Fails unless, for every copy, the backends hold what was read from the source. Possible
    /// duplicates are read in the same pass.
    fn read_back(
        &self,
        batch: &StagedBatch,
        placer: &mut Placer,
        on_read: impl FnMut(u64),
    ) -> Result<(), Error> {
        let Context { plan, workspace, .. } = self.context;
        let staged = batch.iter().filter_map(|(id, staged)| Some((*id, staged.as_ref().ok()?)));
        let regular_files = staged.filter(|(_, staged)| staged.original.digest.is_some());
        let mut inodes = Vec::new();
        for (id, Staged { original, copy }) in regular_files.clone() {
            match copy {
                Some(inode) => inodes.push(*inode),
                // Placing the file meets the same error, and reports it.
                None => inodes.extend(placer.possible_duplicates(id, original).unwrap_or_default()),
            }
        }
        placer.digests = workspace.destination.read_back(inodes, on_read)?;
        for (id, Staged { original, copy }) in regular_files {
            let Some(inode) = copy else { continue };
            let path = || shown(plan.source_path(&plan.files[id].names[0]));
            match placer.digests.get(inode) {
                Some(Ok(found)) if Some(*found) == original.digest => {}
                Some(Err(cause)) => return Err(Error::NotReadBack(path(), cause.clone())),
                _ => return Err(Error::Mismatch(path())),
            }
        }
        Ok(())
    }
}
