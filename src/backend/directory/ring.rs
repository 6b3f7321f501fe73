//! Reading several runs of a file at once, through io_uring.
//!
//! The disk then has all of them in its queue. Submitting can block on a disk that hangs, so only a
//! backend's own threads do this.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

use io_uring::types::Fd;
use io_uring::{IoUring, opcode};
use parking_lot::Mutex;

use crate::backend::{BLOCK_BYTES, Buffer};

/// The most runs that one read can have.
const RING_ENTRIES: usize = 64;
const MAX_IDLE_RINGS: usize = 32;

/// The rings that no thread is using. `None` once the kernel has refused io_uring, as it often does in a
/// container.
static IDLE_RINGS: Mutex<Option<Vec<IoUring>>> = Mutex::new(Some(Vec::new()));

/// Reads `runs` of blocks into one buffer, and returns that with the outcome of each read call. `None` if
/// io_uring cannot be used.
pub(super) fn read(file: &File, runs: &[Range<usize>]) -> Option<(Buffer, Vec<io::Result<usize>>)> {
    let mut ring = (runs.len() <= RING_ENTRIES).then(take_ring)??;
    let mut buffer = Buffer::scratch(runs.iter().map(Range::len).sum());
    let mut rest = &mut buffer[..];
    for (index, run) in runs.iter().enumerate() {
        let out = rest.split_off_mut(..run.len() * BLOCK_BYTES)?;
        let entry =
            opcode::Read::new(Fd(file.as_raw_fd()), out.as_mut_ptr(), out.len().try_into().ok()?)
                .offset((run.start * BLOCK_BYTES) as u64)
                .build()
                .user_data(index as u64);
        // SAFETY: the kernel sees the entry only in `complete`. The buffer is used again only if that has
        // collected every answer, and is leaked otherwise.
        unsafe { ring.submission().push(&entry) }.ok()?;
    }
    match complete(&mut ring, runs.len()) {
        Ok(outcomes) => {
            if let Some(idle) =
                IDLE_RINGS.lock().as_mut().filter(|idle| idle.len() < MAX_IDLE_RINGS)
            {
                idle.push(ring);
            }
            Some((buffer, outcomes))
        }
        Err(error) => {
            log::warn!("io_uring has failed, and is no longer used: {error}");
            std::mem::forget(buffer);
            *IDLE_RINGS.lock() = None;
            None
        }
    }
}

/// Submits the `count` entries that are queued, and waits for all of them.
fn complete(ring: &mut IoUring, count: usize) -> io::Result<Vec<io::Result<usize>>> {
    // Each call also submits what the last has left.
    while ring.completion().len() < count {
        match ring.submit_and_wait(count) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
    }
    let mut answers: Vec<_> =
        ring.completion().map(|answer| (answer.user_data(), answer.result())).collect();
    answers.sort();
    let outcome = |(_, code): (u64, i32)| {
        usize::try_from(code).map_err(|_| io::Error::from_raw_os_error(-code))
    };
    Ok(answers.into_iter().map(outcome).collect())
}

fn take_ring() -> Option<IoUring> {
    let mut idle = IDLE_RINGS.lock();
    match idle.as_mut()?.pop().map_or_else(|| IoUring::new(RING_ENTRIES as u32), Ok) {
        // Kernels without this feature, before Linux 5.6, lack the read operation too.
        Ok(ring) if ring.params().is_feature_rw_cur_pos() => Some(ring),
        Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => None,
        _ => {
            *idle = None;
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn runs_arrive_in_order_and_each_has_its_own_outcome() {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        (0..8).for_each(|block| file.write_all(&[block; BLOCK_BYTES]).unwrap());
        let (blocks, outcomes) =
            read(file.as_file(), &[1..3, 7..9, 20..21]).expect("io_uring is available");
        let lengths: Vec<_> = outcomes.into_iter().map(Result::unwrap).collect();
        assert_eq!(lengths, [2 * BLOCK_BYTES, BLOCK_BYTES, 0]);
        assert_eq!(
            blocks[..3 * BLOCK_BYTES],
            *[1, 2, 7].map(|block| [block; BLOCK_BYTES]).as_flattened()
        );

        let unreadable = File::options().write(true).open(file.path()).unwrap();
        let (_, outcomes) = read(&unreadable, &[0..1, 2..3]).unwrap();
        assert!(
            outcomes.iter().all(|it| it.as_ref().unwrap_err().raw_os_error() == Some(libc::EBADF))
        );
    }
}
