//! Finding the parts of a file that are not holes.

use std::io;
use std::iter;
use std::ops::Range;
use std::os::fd::AsFd;

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use super::stat::Stat;
use crate::backend::BLOCK_BYTES;

const BLOCK: u64 = BLOCK_BYTES as u64;

/// The ranges that hold a file's data, in order. Each is whole blocks, or ends with the file.
pub(crate) fn data_ranges(
    file: impl AsFd,
    stat: &Stat,
) -> impl Iterator<Item = io::Result<Range<u64>>> {
    let (size_bytes, may_have_holes, mut from) = (stat.size_bytes, stat.may_have_holes(), 0);
    iter::from_fn(move || {
        let found = match from < size_bytes {
            true if may_have_holes => next_range(&file, from..size_bytes).transpose()?,
            true => Ok(from..size_bytes),
            false => return None,
        };
        from = found.as_ref().map_or(size_bytes, |range| range.end);
        Some(found)
    })
}

fn next_range(file: impl AsFd, rest: Range<u64>) -> io::Result<Option<Range<u64>>> {
    let start = match seek(&file, SeekFrom::Data(rest.start)) {
        Err(Errno::NXIO) => return Ok(None),
        Err(Errno::INVAL | Errno::NOTSUP | Errno::NOSYS) => return Ok(Some(rest)),
        start => start?.max(rest.start),
    };
    let end = seek(&file, SeekFrom::Hole(start))?.max(start + 1).next_multiple_of(BLOCK);
    Ok((start < rest.end).then(|| start - start % BLOCK..end.min(rest.end)))
}
