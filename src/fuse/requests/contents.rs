//! Requests about a file's contents, where the kernel's pages could diverge from the pool.
//!
//! The kernel is ahead of the pool in two cases. It copies a write into its pages before the pool
//! has accepted the write, and it keeps pages dirtied through `mmap` until it writes them back.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fuser::{Errno, ReplyLseek, ReplyWrite};

use super::convert::errno;
use super::privileges::{Requester, after_flagged_change, after_unflagged_write};
use super::replies::{seek_offset, written};
use super::server::Server;
use crate::fs::{Edit, Error, Filesystem, InodeId};
use crate::fuse::cache::eviction::Evictor;

/// A request cannot be interrupted, so one `copy_file_range` takes no more than this many steps.
const COPY_STEPS: usize = 64;
/// Where pages are larger, a refused write may take `WHOLE_PAGES_WAIT` to return.
const PAGE_BYTES: u64 = 4096;
const WHOLE_PAGES_WAIT: Duration = Duration::from_secs(1);
/// Far longer than it takes to evict a page that is not locked.
const LAST_PAGE_WAIT: Duration = Duration::from_millis(20);

impl Server {
    /// Serves a program's `write`. A failure after part of the data was accepted gives a short
    /// write. `unprivileged` is the writer, if the kernel has asked to clear the set-ID bits.
    pub fn write(
        &self,
        id: InodeId,
        offset: u64,
        bytes: &[u8],
        unprivileged: Option<Requester>,
        reply: ReplyWrite,
    ) {
        let mut outcome = unprivileged.map_or(Ok(()), |writer| {
            self.serve(|fs| self.clear_set_id_bits(fs, writer, id, after_flagged_change))
        });
        let mut written_bytes = 0;
        while outcome.is_ok() && written_bytes < bytes.len() as u64 {
            let rest = &bytes[written_bytes as usize..];
            let part = self.serve_pages(|fs| fs.write_part(id, offset + written_bytes, rest));
            outcome = part.map(|len| written_bytes += len as u64);
        }
        if let Err(errno) = outcome {
            let outcome = if written_bytes > 0 { Ok(written_bytes) } else { Err(errno) };
            return self.fail_write(id, offset..offset + bytes.len() as u64, outcome, reply);
        }
        self.open_files.note_transfer(id);
        reply.written(written_bytes as u32);
    }

    /// Answers a failed or short write, once no cached page shows the rejected data any more.
    fn fail_write(
        &self,
        id: InodeId,
        range: Range<u64>,
        outcome: Result<u64, Errno>,
        reply: ReplyWrite,
    ) {
        if self.open_files.defer_eviction(id) {
            return written(reply, outcome);
        }
        // If the write ends within a page that the kernel has not read, that page stays locked
        // until the answer. Nobody sees it then, and its eviction ends after the answer. A program
        // that keeps retrying is spared that wait.
        let last_page = range.end - range.end % PAGE_BYTES;
        let split = last_page.max(range.start);
        let evicts_last = split < range.end && self.open_files.note_eviction(id, last_page);
        let end = if evicts_last { range.end } else { split };
        self.cache.on_own_thread(move |evictor| {
            evictor.evict_pages_within(id, range.start..split, WHOLE_PAGES_WAIT);
            evictor.evict_pages_within(id, split..end, LAST_PAGE_WAIT);
            written(reply, outcome);
        });
    }

    /// Writes dirty mapped pages to the pool. If that fails, the pages are evicted, so that they
    /// show the file's real contents again.
    pub fn write_back(&self, id: InodeId, offset: u64, bytes: &[u8], reply: ReplyWrite) {
        let range = offset..offset + bytes.len() as u64;
        let outcome = self.serve(|fs| fs.write(id, offset, bytes));
        let outcome = outcome.inspect_err(|errno| self.shutdown.note_refused_write_back(*errno));
        written(reply, outcome.map(|()| bytes.len() as u64));
        if outcome.is_err() {
            self.cache.in_background(move |evictor| evictor.evict_pages(id, range));
        }
        self.mapped.write_backs.end();
    }

    pub fn seek(&self, id: InodeId, offset: u64, whence: i32, reply: ReplyLseek) {
        let seek = match whence {
            libc::SEEK_DATA => Filesystem::seek_data,
            libc::SEEK_HOLE => Filesystem::seek_hole,
            _ => return reply.error(Errno::EINVAL),
        };
        let found = self.serve(|fs| seek(fs, id, offset));
        let is_in_data = whence == libc::SEEK_DATA && found == Ok(Some(offset));
        if is_in_data || found.is_err() || !self.open_files.may_have_dirty_pages(id) {
            return seek_offset(reply, found);
        }
        let fs = Arc::clone(&self.filesystem.get());
        self.cache.on_own_thread(move |evictor| {
            let found =
                write_back_next_hole(&fs, evictor, id, offset).and_then(|()| seek(&fs, id, offset));
            seek_offset(reply, found.map_err(|error| errno(&error)));
        });
    }

    pub fn allocate(
        &self,
        fs: &Filesystem,
        requester: Requester,
        id: InodeId,
        range: Range<u64>,
        mode: i32,
    ) -> Result<(), Error> {
        let clears = clears(mode);
        fs.flags(id)?.permit(Edit::append_if(!clears))?;
        if mode & libc::FALLOC_FL_PUNCH_HOLE == 0 {
            fs.check_space(id, range.clone())?;
        }
        self.clear_set_id_bits(fs, requester, id, after_unflagged_write)?;
        if clears {
            fs.punch_hole(id, range.clone())?;
        }
        if mode & libc::FALLOC_FL_KEEP_SIZE == 0 {
            fs.extend(id, range.end)?;
        }
        Ok(())
    }
}

/// Copies from the start of a range, and returns how much. The kernel has written back the
/// dirty pages of both files.
pub(super) fn copy(
    fs: &Filesystem,
    (source, range): (InodeId, Range<u64>),
    (target, offset): (InodeId, u64),
) -> Result<u64, Error> {
    let mut copied_bytes = 0;
    for _ in 0..COPY_STEPS {
        let from = (source, range.start + copied_bytes..range.end);
        let to = (target, offset + copied_bytes);
        match fs.copy_some(from, to) {
            Ok(0) => break,
            Ok(step_bytes) => copied_bytes += step_bytes,
            // The kernel must learn what was copied. The caller's next call gets the error.
            Err(_) if copied_bytes > 0 => break,
            Err(error) => return Err(error),
        }
    }
    Ok(copied_bytes)
}

/// Whether `fallocate` with this mode turns its range into zeros.
pub(crate) fn clears(mode: i32) -> bool {
    mode & (libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE) != 0
}

/// Writes back dirty pages until the first hole from `offset` on is a real hole. The pages that
/// hold the file's data stay cached.
fn write_back_next_hole(
    fs: &Filesystem,
    evictor: &Evictor,
    id: InodeId,
    mut offset: u64,
) -> Result<(), Error> {
    while let Some(start) = fs.seek_hole(id, offset)? {
        let end = fs.seek_data(id, start)?.unwrap_or(fs.attributes(id)?.size_bytes);
        evictor.evict_pages(id, start..end);
        if fs.seek_data(id, start)? != Some(start) {
            break;
        }
        offset = start;
    }
    Ok(())
}
