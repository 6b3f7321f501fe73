//! The reserve file, which holds disk space that a backend may need after another program has filled
//! its disk. The contents mean nothing.
//!
//! At its usual size the file has three equal parts. From the start of the file, they are for:
//!
//! 1. Deletions and labels, so that a full pool can be mounted and emptied.
//! 2. File data that has been accepted and is not written yet.
//! 3. New rows of the catalog. The catalog enlarges this part before it accepts more rows.
//!
//! Space is released in small steps, since the other program may take whatever is left over.

use std::io::{self, ErrorKind, IoSlice};

use crate::backend::{BLOCK_BYTES, Backend, Buffer, FileName, is_out_of_space};

/// A part's share of the disk, as a divisor, and its bounds.
const PART_SHARE: u64 = 256;
const PART_BYTES: (u64, u64) = (128 << 10, 4 << 20);
/// btrfs frees an extent only as a whole, so the file is written in pieces of this size.
const PIECE_BYTES: u64 = 128 << 10;
/// What a filesystem may need for itself when a file grows.
const OVERHEAD_BYTES: u64 = 16 << 10;
/// The reserve files of format 1.
const FORMER_FILES: [&str; 3] =
    ["catalog/reserve.data", "catalog/reserve.catalog", "catalog/reserve.pages"];

pub(crate) fn file() -> FileName {
    FileName::direct("catalog/reserve.space")
}

pub(crate) fn part_bytes(disk_bytes: u64) -> u64 {
    whole_blocks((disk_bytes / PART_SHARE).clamp(PART_BYTES.0, PART_BYTES.1))
}

pub(crate) fn usual_bytes(disk_bytes: u64) -> u64 {
    3 * part_bytes(disk_bytes)
}

pub(crate) fn len_bytes(backend: &dyn Backend) -> io::Result<u64> {
    Ok(backend.len(&file())?.unwrap_or(0))
}

/// Gives a backend that is joining the pool its reserve file, in place of those of format 1.
pub(in crate::pool) fn prepare(backend: &dyn Backend) -> io::Result<()> {
    match replace_former_files(backend) {
        // A full backend must still join, and each checkpoint refills its reserve file.
        Err(error) if is_out_of_space(&error) => Ok(()),
        outcome => outcome,
    }
}

fn replace_former_files(backend: &dyn Backend) -> io::Result<()> {
    let mut former_bytes = 0_u64;
    for name in FORMER_FILES {
        if let Some(len_bytes) = backend.len(&FileName::direct(name))? {
            former_bytes = former_bytes.saturating_add(len_bytes);
            backend.remove(name)?;
            backend.sync_directory(file().directory())?;
        }
    }
    grow(backend, usual_bytes(backend.space()?.total_bytes).max(former_bytes), 0)
}

/// Durably extends the file towards `wanted_bytes`, as far as that leaves `floor_bytes` of the disk free.
pub(crate) fn grow(backend: &dyn Backend, wanted_bytes: u64, floor_bytes: u64) -> io::Result<()> {
    let (file, known_bytes) = (file(), backend.len(&file())?);
    let start = whole_blocks(known_bytes.unwrap_or(0));
    if start >= whole_blocks(wanted_bytes) {
        return Ok(());
    }
    let spare_bytes = backend.space()?.free_bytes.saturating_sub(floor_bytes + OVERHEAD_BYTES);
    let end = whole_blocks(wanted_bytes.min(start.saturating_add(spare_bytes)));
    if end == start {
        return Ok(());
    }
    let extend = || {
        if known_bytes.is_none() {
            backend.create(&file)?;
            backend.sync_directory(file.directory())?;
        }
        for offset in (start..end).step_by(PIECE_BYTES as usize) {
            // Writing on after another thread has released some of the file would leave a hole.
            if whole_blocks(len_bytes(backend)?) != offset {
                break;
            }
            // Even a filesystem that compresses has to give real blocks to random bytes.
            let mut noise = Buffer::scratch(PIECE_BYTES.min(end - offset) as usize / BLOCK_BYTES);
            fastrand::Rng::with_seed(offset).fill(&mut noise);
            backend.write(&file, offset, &[IoSlice::new(&noise)])?;
        }
        backend.sync(&file)
    };
    match extend() {
        // The length would otherwise count blocks that the disk has refused.
        Err(error) if is_out_of_space(&error) => release(backend, u64::MAX, start).and(Err(error)),
        outcome => outcome,
    }
}

/// Durably frees the space for a write of `bytes`, as far as that leaves `kept_bytes` in the file. Says
/// whether it freed any.
pub(crate) fn release(backend: &dyn Backend, bytes: u64, kept_bytes: u64) -> io::Result<bool> {
    let (file, held_bytes) = (file(), len_bytes(backend)?);
    let left_bytes = held_bytes.saturating_sub(bytes.saturating_add(OVERHEAD_BYTES));
    let left_bytes = whole_blocks(left_bytes.max(kept_bytes));
    if left_bytes >= held_bytes {
        return Ok(false);
    }
    match backend.truncate(&file, left_bytes).and_then(|()| backend.sync(&file)) {
        // Another program has removed the file, and so has freed its space.
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(true),
        outcome => outcome.map(|()| true),
    }
}

/// Writes a label or the catalog's pages, and releases more and more of the reserve while the disk is full.
pub(crate) fn write_using_reserve(
    backend: &dyn Backend,
    file: &FileName,
    offset: u64,
    parts: &[IoSlice<'_>],
) -> io::Result<()> {
    let mut bytes: u64 = parts.iter().map(|part| part.len() as u64).sum();
    loop {
        match backend.write(file, offset, parts) {
            Err(error) if is_out_of_space(&error) && release(backend, bytes, 0)? => {
                bytes = bytes.saturating_mul(2)
            }
            outcome => return outcome,
        }
    }
}

fn whole_blocks(bytes: u64) -> u64 {
    bytes - bytes % BLOCK_BYTES as u64
}
