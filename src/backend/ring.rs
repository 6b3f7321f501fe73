//! Reads that a thread submits itself, through io_uring.
//!
//! Such a read needs no hand-off to a backend's threads, its caller can still give up on it, and all its
//! runs are in flight at once. It is only a shortcut: it reports no errors, and whatever it cannot deliver
//! is read again in the ordinary way.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{IoUring, opcode};
use parking_lot::Mutex;

use super::buffer::{BLOCK_BYTES, Buffer};
use super::clock::{TICK, running_time};
use super::meter::{Meter, Operation};
use super::polling::{self, BRIEF};
use super::runs::BlockRuns;

/// The most runs that one read can have.
const RING_ENTRIES: usize = 64;

static RINGS: Mutex<Rings> =
    Mutex::new(Rings { idle: Vec::new(), abandoned: Vec::new(), is_refused: false });

struct Rings {
    idle: Vec<IoUring>,
    /// Reads that nobody waits for any more. The kernel may still write to their buffers.
    abandoned: Vec<InFlight>,
    /// Whether the kernel has no io_uring with timeouts, or forbids it, as container runtimes often do.
    is_refused: bool,
}

struct InFlight {
    ring: IoUring,
    buffer: Buffer,
    /// How many runs the kernel has taken and not answered.
    unanswered: usize,
    is_complete_so_far: bool,
}

/// A read that the kernel is carrying out.
pub(crate) struct SubmittedRead {
    /// `None` once it has been taken apart.
    in_flight: Option<InFlight>,
    runs: usize,
    meter: Arc<Meter>,
    /// Whether the backend's last read was [`BRIEF`].
    was_brief: Arc<AtomicBool>,
    /// By the clock that stops while the process is stopped.
    submitted: Duration,
}

impl SubmittedRead {
    /// `None` if io_uring cannot be used for these runs.
    pub(super) fn start(
        file: &File,
        wanted: &BlockRuns,
        meter: &Arc<Meter>,
        was_brief: &Arc<AtomicBool>,
    ) -> Option<Self> {
        let runs = Some(wanted.runs.len()).filter(|runs| *runs <= RING_ENTRIES)?;
        let (mut ring, mut buffer) = (take_ring()?, Buffer::scratch(wanted.blocks()));
        let mut rest = &mut buffer[..];
        for run in &wanted.runs {
            let out = rest.split_off_mut(..run.len() * BLOCK_BYTES)?;
            let len = u32::try_from(out.len()).ok()?;
            let entry = opcode::Read::new(Fd(file.as_raw_fd()), out.as_mut_ptr(), len)
                .offset((run.start * BLOCK_BYTES) as u64)
                .build()
                .user_data(len.into());
            // SAFETY: the kernel sees the entry only in `submit` below, where it takes its own reference
            // to the file. From then on the buffer is in an `InFlight`, which is neither dropped nor
            // read until the kernel has answered.
            unsafe { ring.submission().push(&entry) }.ok()?;
        }
        let submitted = running_time();
        let unanswered = ring.submit().unwrap_or(0);
        let in_flight =
            Some(InFlight { ring, buffer, unanswered, is_complete_so_far: unanswered == runs });
        let (meter, was_brief) = (Arc::clone(meter), Arc::clone(was_brief));
        Some(Self { in_flight, runs, meter, was_brief, submitted })
    }

    /// How long ago it was submitted.
    pub(crate) fn age(&self) -> Duration {
        running_time().saturating_sub(self.submitted)
    }

    /// All the blocks, unless any cannot be read or they take longer than `timeout` from the submission.
    pub(crate) fn wait(&mut self, timeout: Duration) -> Option<Buffer> {
        let age = || running_time().saturating_sub(self.submitted);
        let in_flight = self.in_flight.as_mut()?;
        if self.was_brief.load(Relaxed) {
            polling::poll(BRIEF.saturating_sub(age()), || in_flight.has_ended());
        }
        while !in_flight.has_ended() {
            let tick = Timespec::from(timeout.checked_sub(age())?.min(TICK));
            let arguments = SubmitArgs::new().timespec(&tick);
            match in_flight.ring.submitter().submit_with_args(in_flight.unanswered, &arguments) {
                Err(error) if !matches!(error.raw_os_error(), Some(libc::ETIME | libc::EINTR)) => {
                    return None;
                }
                _ => {}
            }
        }
        let took = age();
        self.was_brief.store(took < BRIEF, Relaxed);
        let InFlight { ring, buffer, .. } =
            self.in_flight.take_if(|read| read.is_complete_so_far)?;
        RINGS.lock().idle.push(ring);
        self.meter.count(Operation::Read, self.runs as u64, buffer.len(), took);
        Some(buffer)
    }
}

impl Drop for SubmittedRead {
    fn drop(&mut self) {
        let unanswered = self.in_flight.take().filter(|read| read.unanswered > 0);
        unanswered.into_iter().for_each(|read| RINGS.lock().abandoned.push(read));
    }
}

impl InFlight {
    /// Collects the answers, and says whether all have come.
    fn has_ended(&mut self) -> bool {
        for answer in self.ring.completion() {
            self.unanswered -= 1;
            self.is_complete_so_far &= u64::try_from(answer.result()) == Ok(answer.user_data());
        }
        self.unanswered == 0
    }
}

fn take_ring() -> Option<IoUring> {
    let mut rings = RINGS.lock();
    rings.abandoned.retain_mut(|read| !read.has_ended());
    if rings.is_refused || !rings.idle.is_empty() {
        return rings.idle.pop();
    }
    let ring = IoUring::new(RING_ENTRIES as u32);
    let is_passing = |code| matches!(code, libc::EMFILE | libc::ENFILE | libc::ENOMEM);
    rings.is_refused = match &ring {
        Ok(ring) => !ring.params().is_feature_ext_arg(),
        Err(error) => !error.raw_os_error().is_some_and(is_passing),
    };
    ring.ok().filter(|_| !rings.is_refused)
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::fd::OwnedFd;
    use std::time::SystemTime;

    use super::*;
    use crate::backend::FileName;

    fn submit(file: &File, runs: impl IntoIterator<Item = (usize, usize)>) -> SubmittedRead {
        let runs = runs.into_iter().map(|(start, end)| start..end).collect();
        let wanted = BlockRuns { file: FileName::direct("file"), runs };
        let meter = Arc::new(Meter::new(SystemTime::now(), Duration::default));
        SubmittedRead::start(file, &wanted, &meter, &Arc::default()).expect("io_uring is available")
    }

    #[test]
    fn runs_arrive_in_order_and_only_if_all_are_complete() {
        let mut file = tempfile::tempfile().unwrap();
        (0..8).for_each(|block| file.write_all(&[block; BLOCK_BYTES]).unwrap());
        let blocks = submit(&file, [(1, 3), (6, 7)]).wait(Duration::MAX).unwrap();
        assert_eq!(*blocks, *[1, 2, 6].map(|block| [block; BLOCK_BYTES]).as_flattened());
        assert!(submit(&file, [(0, 1), (7, 9)]).wait(Duration::MAX).is_none());
    }

    #[test]
    fn a_read_that_hangs_times_out_and_keeps_its_buffer_until_it_ends() {
        let (reader, mut writer) = std::io::pipe().unwrap();
        let mut hung = submit(&OwnedFd::from(reader).into(), [(0, 1)]);
        let address = hung.in_flight.as_ref().unwrap().buffer.as_ptr();
        assert!(hung.wait(Duration::from_millis(20)).is_none());
        drop(hung);
        let is_kept = || {
            drop(take_ring());
            RINGS.lock().abandoned.iter().any(|read| read.buffer.as_ptr() == address)
        };
        assert!(is_kept());
        writer.write_all(&[1; BLOCK_BYTES]).unwrap();
        assert!(!is_kept());
    }
}
