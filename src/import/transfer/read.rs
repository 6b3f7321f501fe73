//! Reading one disk's part of a batch, and passing it to the writer in large chunks.
//!
//! A chunk is written without a break, so a file lies in the pool in runs of a chunk's length, however
//! many disks are read at once. A file that fits in a chunk is never split.
//!
//! Large files are read with direct I/O, in long requests. Small files are prefetched, many at a
//! time, so that the disk can reorder the requests.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::mpsc::SyncSender;

use parking_lot::Mutex;
use rustix::fs::{Advice, OFlags, fadvise, fcntl_getfl, fcntl_setfl};

use super::context::Context;
use super::source_files::{Original, SourceFiles, require_same};
use crate::backend::{BLOCK_BYTES, Buffer};
use crate::engine::{Digest, Digester};
use crate::import::error::SkipReason;
use crate::import::inode::{Stat, data_ranges};
use crate::import::plan::FileTask;

/// The memory for the chunks of all disks together, unless that would make the chunks too short.
const MEMORY_BYTES: usize = 384 << 20;
const MIN_CHUNK_BYTES: usize = 16 << 20;
const MAX_CHUNK_BYTES: usize = 64 << 20;
/// Small files take long to create, so a chunk ends after this many steps, and other disks get a turn.
const MAX_CHUNK_STEPS: usize = 1024;
/// Long enough to be worth a seek. A backend on the same disk waits for the request, and would be
/// marked as slow if it were longer.
const REQUEST_BYTES: usize = 8 << 20;
const SMALL_FILE_BYTES: u64 = 1 << 20;
/// How many files are opened and prefetched before they are read.
const PREFETCHED_FILES: usize = 64;

pub(super) struct Chunk {
    pub buffer: Buffer,
    pub steps: Vec<Step>,
    used_bytes: usize,
}

pub(super) enum Step {
    /// This range of the chunk's buffer belongs at this offset of the file.
    Data(FileTask, u64, Range<usize>),
    End(FileTask, Result<Box<Original>, SkipReason>),
}

/// The buffers of the chunks, which are reused.
pub(super) struct ChunkPool {
    blocks: usize,
    unused: Mutex<Vec<Buffer>>,
}

impl ChunkPool {
    pub fn for_disks(disks: usize) -> Self {
        let bytes = (MEMORY_BYTES / (disks + 1)).clamp(MIN_CHUNK_BYTES, MAX_CHUNK_BYTES);
        Self { blocks: bytes / BLOCK_BYTES, unused: Mutex::default() }
    }

    fn empty_chunk(&self) -> Chunk {
        let buffer = self.unused.lock().pop().unwrap_or_else(|| Buffer::scratch(self.blocks));
        Chunk { buffer, steps: Vec::new(), used_bytes: 0 }
    }

    pub fn recycle(&self, buffer: Buffer) {
        self.unused.lock().push(buffer);
    }
}

pub(super) struct DiskReader<'a> {
    sources: SourceFiles<'a>,
    digest_seed: u64,
    pool: &'a ChunkPool,
    writer: SyncSender<Chunk>,
    has_writer_stopped: bool,
    chunk: Option<Chunk>,
}

impl<'a> DiskReader<'a> {
    pub fn new(context: Context<'a>, pool: &'a ChunkPool, writer: SyncSender<Chunk>) -> Self {
        let sources = SourceFiles::new(context.plan);
        let digest_seed = context.workspace.destination.digest_seed;
        Self { sources, digest_seed, pool, writer, has_writer_stopped: false, chunk: None }
    }

    /// Reads the tasks in order, until they are done or the writer has stopped.
    pub fn run(mut self, tasks: &[FileTask]) {
        let (mut unopened, mut opened) = (tasks.iter(), VecDeque::new());
        while !self.has_writer_stopped {
            // Half are opened at a time, so that their requests reach the disk together.
            if opened.len() <= PREFETCHED_FILES / 2 {
                let next = unopened.by_ref().take(PREFETCHED_FILES - opened.len());
                opened.extend(next.map(|task| (*task, self.open(*task))));
            }
            let Some((task, file)) = opened.pop_front() else { return self.send_chunk() };
            let outcome = file.and_then(|(mut original, file)| {
                if original.stat.is_file() {
                    original.digest = Some(self.read(task, &original.stat, &file)?);
                }
                Ok(Box::new(original))
            });
            self.chunk().steps.push(Step::End(task, outcome));
            if self.chunk().steps.len() >= MAX_CHUNK_STEPS {
                self.send_chunk();
            }
        }
    }

    fn open(&mut self, task: FileTask) -> Result<(Original, File), SkipReason> {
        let plan = self.sources.plan;
        let (original, file) = self.sources.open(&plan.files[task.file])?;
        let (source, size_bytes) = (plan.files[task.file].source(), original.stat.size_bytes);
        // These only make reading faster, and not every file or filesystem supports them.
        _ = match size_bytes < SMALL_FILE_BYTES {
            true => fadvise(&file, 0, NonZeroU64::new(size_bytes), Advice::WillNeed),
            false if !plan.sources[source].kind.may_be_view() => set_direct(&file, true),
            false => fadvise(&file, 0, None, Advice::Sequential),
        };
        Ok((original, file))
    }

    fn read(&mut self, task: FileTask, stat: &Stat, file: &File) -> Result<Digest, SkipReason> {
        if self.sources.plan.files[task.file].data_bytes > self.free_range().len() as u64 {
            self.send_chunk();
        }
        let mut digester = Digester::new(self.digest_seed);
        for range in data_ranges(file, stat) {
            let mut rest = range?;
            while !rest.is_empty() {
                if self.free_range().is_empty() {
                    self.send_chunk();
                }
                if self.has_writer_stopped {
                    return Err(io::Error::from(ErrorKind::BrokenPipe).into());
                }
                let free = self.free_range();
                let len =
                    (rest.end - rest.start).min(free.len().min(REQUEST_BYTES) as u64) as usize;
                let chunk = self.chunk();
                let blocks = &mut chunk.buffer[free.start..][..len.next_multiple_of(BLOCK_BYTES)];
                fill(file, rest.start, blocks, len)?;
                digester.take(rest.start, &blocks[..len]);
                chunk.used_bytes += blocks.len();
                chunk.steps.push(Step::Data(task, rest.start, free.start..free.start + len));
                rest.start += len as u64;
            }
        }
        require_same(stat, Stat::uncached(file, ""))?;
        Ok(digester.finish(stat.size_bytes))
    }

    fn chunk(&mut self) -> &mut Chunk {
        self.chunk.get_or_insert_with(|| self.pool.empty_chunk())
    }

    /// The part of the current chunk's buffer that is not used yet.
    fn free_range(&mut self) -> Range<usize> {
        self.chunk().used_bytes..self.chunk().buffer.len()
    }

    fn send_chunk(&mut self) {
        self.has_writer_stopped |=
            self.chunk.take().is_some_and(|full| self.writer.send(full).is_err());
    }
}

/// Reads at least `len` bytes into `blocks`. Direct I/O needs a buffer of whole blocks.
fn fill(file: &File, offset: u64, blocks: &mut [u8], len: usize) -> Result<(), SkipReason> {
    let (mut filled, mut may_be_direct) = (0, true);
    while filled < len {
        match file.read_at(&mut blocks[filled..], offset + filled as u64) {
            Ok(0) => return Err(SkipReason::Changed),
            Ok(count) => filled += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) if error.kind() == ErrorKind::InvalidInput && may_be_direct => {
                set_direct(file, false).map_err(io::Error::from)?;
                may_be_direct = false;
            }
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

fn set_direct(file: &File, is_direct: bool) -> Result<(), rustix::io::Errno> {
    let mut flags = fcntl_getfl(file)?;
    flags.set(OFlags::DIRECT, is_direct);
    fcntl_setfl(file, flags)
}
