//! Writing the copies of a batch into the workspace, complete with their attributes.
//!
//! Each source disk has a thread that reads, and one thread writes for all of them.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::sync::mpsc;
use std::thread;

use rustix::fs::{self as system, OFlags};

use super::context::Context;
use super::read::{ChunkPool, DiskReader, Step};
use super::source_files::Original;
use crate::import::error::{Error, SkipReason, concerns_one_file};
use crate::import::inode::{Attributes, Stat, open_path};
use crate::import::plan::FileTask;

/// A file that has been read to its end.
pub(super) struct Staged {
    pub original: Original,
    /// The inode of its copy, unless the file was only read.
    pub copy: Option<u64>,
}

/// The result of each task of a batch, by file. If the pool became full, some are missing.
pub(super) type StagedBatch = BTreeMap<usize, Result<Staged, SkipReason>>;

/// The name of a file's copy until it is placed.
pub(super) fn staged_name(file: usize) -> String {
    file.to_string()
}

/// Reads the files of a batch, and writes their copies. `on_read` gets the length of each read.
pub(super) fn stage(
    context: Context,
    batch: &[FileTask],
    pool: &ChunkPool,
    mut on_read: impl FnMut(u64),
) -> Result<StagedBatch, Error> {
    let mut writer = Writer { context, partial: HashMap::new(), staged: StagedBatch::new() };
    let written = thread::scope(|scope| {
        let (sender, chunks) = mpsc::sync_channel(0);
        for tasks in context.plan.by_disk(batch.iter().copied(), |task| task.file) {
            let reader = DiskReader::new(context, pool, sender.clone());
            scope.spawn(move || reader.run(&tasks));
        }
        drop(sender);
        for chunk in chunks {
            for step in chunk.steps {
                if let Step::Data(_, _, part) = &step {
                    on_read(part.len() as u64);
                }
                writer.apply(step, &chunk.buffer)?;
            }
            pool.recycle(chunk.buffer);
        }
        io::Result::Ok(())
    });
    match written {
        Err(error) if error.kind() != ErrorKind::StorageFull => {
            Err(context.workspace.unwritable(error))
        }
        _ => Ok(writer.staged),
    }
}

struct Writer<'a> {
    context: Context<'a>,
    /// The copies that are being written, by file, each with the bytes that it has so far.
    partial: HashMap<usize, (File, u64)>,
    staged: StagedBatch,
}

impl Writer<'_> {
    /// Fails only if the pool accepts no more writes.
    fn apply(&mut self, step: Step, buffer: &[u8]) -> io::Result<()> {
        let (Step::Data(task, ..) | Step::End(task, _)) = step;
        if self.staged.contains_key(&task.file) {
            return Ok(());
        }
        let outcome = match step {
            Step::Data(..) if !task.copies => return Ok(()),
            Step::Data(_, offset, part) => match self.write(task.file, offset, &buffer[part]) {
                Ok(()) => return Ok(()),
                Err(error) => Err(error),
            },
            Step::End(_, Err(reason)) => Ok(Err(reason)),
            Step::End(_, Ok(original)) => {
                let copy = task.copies.then(|| self.complete(task.file, &original)).transpose();
                copy.map(|copy| Ok(Staged { original: *original, copy }))
            }
        };
        self.partial.remove(&task.file);
        let outcome = match outcome {
            Err(error) if concerns_one_file(&error) => Err(SkipReason::Refused(error)),
            other => other?,
        };
        self.staged.insert(task.file, outcome);
        Ok(())
    }

    fn write(&mut self, id: usize, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (file, _) = self.take_or_create(id)?;
        file.write_all_at(bytes, offset)?;
        self.partial.insert(id, (file, offset + bytes.len() as u64));
        Ok(())
    }

    /// Gives a copy everything but its names and flags, and returns its inode number.
    fn complete(&mut self, id: usize, original: &Original) -> io::Result<u64> {
        let Original { stat, attributes, symlink_target, .. } = original;
        let (staged, name) = (&self.context.workspace.staged, staged_name(id));
        let copy = if stat.is_file() {
            let (file, size_bytes) = self.take_or_create(id)?;
            if size_bytes < stat.size_bytes {
                file.set_len(stat.size_bytes)?;
            }
            file.into()
        } else {
            let mode = Attributes::initial_mode(stat);
            match symlink_target {
                Some(target) => system::symlinkat(target, staged, &name)?,
                None => system::mknodat(staged, &name, stat.kind, mode, stat.special_device)?,
            }
            open_path(staged, &name)?
        };
        let created = Stat::cached(&copy)?;
        attributes.apply(&copy, &created).map(|()| created.inode)
    }

    /// The copy of a regular file, and its length. Its data bypasses the kernel's page cache.
    fn take_or_create(&mut self, id: usize) -> io::Result<(File, u64)> {
        if let Some(copy) = self.partial.remove(&id) {
            return Ok(copy);
        }
        let Context { plan, workspace, .. } = self.context;
        let flags =
            OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::DIRECT | OFlags::CLOEXEC;
        let mode = Attributes::initial_mode(&plan.files[id].stat);
        Ok((system::openat(&workspace.staged, staged_name(id), flags, mode)?.into(), 0))
    }
}
