//! Reading and writing an open file, through short counts and refusals of direct I/O.

use std::fs::File;
use std::io::{self, ErrorKind, IoSlice};

use rustix::fs::{self, OFlags};
use rustix::io::{Errno, retry_on_intr};

use super::ring;
use crate::backend::{BLOCK_BYTES, BlockRuns, ReadBlocks, is_device_error};

const PARTS_PER_WRITE: usize = 1024;

pub(super) fn read_all(opened: &File, offset: u64, out: &mut [u8]) -> io::Result<usize> {
    let mut done = 0;
    while done < out.len() {
        let at = offset + done as u64;
        let count = transfer(opened, || rustix::io::pread(opened, &mut out[done..], at))?;
        done += count;
        if count == 0 || count % BLOCK_BYTES != 0 {
            break;
        }
    }
    Ok(done)
}

/// Reads all runs at once where io_uring is available. A run that comes back short, or is refused, is
/// read again in the ordinary way.
pub(super) fn read_together(opened: &File, wanted: &BlockRuns) -> io::Result<ReadBlocks> {
    let Some((buffer, outcomes)) = ring::read(opened, &wanted.runs) else {
        return wanted.read_with(|offset, out| read_all(opened, offset, out));
    };
    let mut outcomes = outcomes.into_iter();
    wanted.fill(buffer, |offset, out| match outcomes.next() {
        Some(Ok(len)) if len == out.len() => Ok(len),
        Some(Err(error)) if is_device_error(&error) => Err(error),
        _ => read_all(opened, offset, out),
    })
}

/// Returns how many bytes it has written.
pub(super) fn write_all(opened: &File, start: u64, parts: &[IoSlice<'_>]) -> io::Result<usize> {
    let mut parts: Vec<_> = parts.iter().copied().filter(|part| !part.is_empty()).collect();
    let (mut left, mut offset) = (&mut parts[..], start);
    while !left.is_empty() {
        let batch = &left[..left.len().min(PARTS_PER_WRITE)];
        let count = transfer(opened, || rustix::io::pwritev(opened, batch, offset))?;
        if count == 0 {
            return Err(ErrorKind::WriteZero.into());
        }
        offset += count as u64;
        IoSlice::advance_slices(&mut left, count);
    }
    Ok((offset - start) as usize)
}

/// Reads or writes, falling back on the page cache if the filesystem rejects direct I/O.
fn transfer(
    file: &File,
    mut action: impl FnMut() -> rustix::io::Result<usize>,
) -> io::Result<usize> {
    match retry_on_intr(&mut action) {
        Err(Errno::INVAL) => {
            fs::fcntl_setfl(file, OFlags::empty())?;
            Ok(retry_on_intr(action)?)
        }
        other => Ok(other?),
    }
}
