//! Stopping a host that has lost its lock on a network filesystem.
//!
//! A server that restarts or loses a connection forgets the lock and tells nobody. The client then
//! reconnects, and would go on writing into what may by now be another host's pool. So:
//!
//! - A change needs a *confirmation*: the lock is asked for again, and the labels are read back.
//!   The first fails if another host has the lock. The second fails if another host has written,
//!   since a writer's first change is to a label.
//! - A write may be delayed for any time after that. So its descriptor takes a lock of its own
//!   before the confirmation, and a client refuses I/O on a descriptor whose lock is gone.
//! - A removal, which has no descriptor, is a `fenced_removal`.
//! - A sync is followed by a confirmation, so nothing is acknowledged that another host has missed.
//! - An idle backend only renews its lock, since reading might spin up a disk.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::sync::OnceLock;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::{FlockOperation, flock};
use rustix::time::{ClockId, clock_gettime};

use super::lock::Lock;
use crate::backend::{Backend, Buffer, FileName, LABEL_FILES};

/// For this long the labels are not read again: too short for a connection to drop, be replaced by
/// another host's, and come back.
const FRESH_FOR: Duration = Duration::from_millis(100);
/// Gluster's client serves a small file from memory for a second, whatever is locked and even with
/// `O_DIRECT`. Until then a label may lack what the last owner of the lock wrote.
const GLUSTER_CACHE_TIME: Duration = Duration::from_millis(1050);
/// The first bytes of a slot, which hold the label's checksum.
const HEAD_BYTES: usize = 32;
/// A confirmation may overlap writes of our own, and one of those may fail.
const KEPT_HEADS: usize = 8;

/// How a label's file begins.
#[derive(PartialEq)]
pub(super) enum Head {
    Absent,
    Unreadable,
    Bytes(Vec<u8>),
}

impl Head {
    pub(super) fn of(contents: &[u8]) -> Self {
        Self::Bytes(contents[..contents.len().min(HEAD_BYTES)].to_vec())
    }

    fn read(backend: &dyn Backend, name: &str) -> io::Result<Self> {
        let mut block = Buffer::scratch(1);
        match backend.read(&FileName::direct(name), 0, &mut block) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Self::Absent),
            read => Ok(Self::of(&block[..read?])),
        }
    }
}

/// Its locks are not held across I/O.
pub(super) struct Fence {
    /// SMB's locks block even their owner, so there only the labels can tell.
    has_advisory_locks: bool,
    /// For each label, how it began when the lock was taken, and after our changes since.
    heads: [Mutex<VecDeque<Head>>; LABEL_FILES.len()],
    /// When the last confirmation that read the labels began.
    confirmed_at: Mutex<Option<Duration>>,
    /// Why the lock counts as lost, which is permanent.
    loss: OnceLock<String>,
}

impl Fence {
    /// For a `backend` whose `lock` has just been taken, and before its labels are relied on.
    pub(super) fn new(backend: &dyn Backend, lock: &Lock, is_gluster: bool) -> io::Result<Self> {
        if is_gluster {
            thread::sleep(GLUSTER_CACHE_TIME);
        }
        let has_advisory_locks = match lock.renew() {
            Err(error) if is_conflict(&error) => false,
            renewed => renewed.map(|()| true)?,
        };
        // The next read of the labels reports the error. One slot is enough to show a writer.
        let head = |name| Head::read(backend, name).unwrap_or(Head::Unreadable);
        let heads = LABEL_FILES.map(|name| Mutex::new(VecDeque::from([head(name)])));
        Ok(Self {
            has_advisory_locks,
            heads,
            confirmed_at: Mutex::new(None),
            loss: OnceLock::new(),
        })
    }

    /// Notes that we are about to make the file `name` begin with `head`.
    pub(super) fn expect(&self, name: &str, head: Head) {
        if let Some(slot) = LABEL_FILES.iter().position(|label| *label == name) {
            let mut heads = self.heads[slot].lock();
            heads.truncate(KEPT_HEADS - 1);
            heads.push_front(head);
        }
    }

    /// Has a descriptor fail once the server has forgotten its locks. It must be open for reading.
    pub(super) fn tie(&self, opened: &File) -> io::Result<()> {
        if self.has_advisory_locks {
            flock(opened, FlockOperation::NonBlockingLockShared)?;
        }
        Ok(())
    }

    pub(super) fn is_freshly_confirmed(&self) -> bool {
        self.loss.get().is_none()
            && self.confirmed_at.lock().is_some_and(|then| time_since_boot() < then + FRESH_FOR)
    }

    /// Has the next confirmation read the labels, however soon it comes.
    pub(super) fn expire_confirmation(&self) {
        *self.confirmed_at.lock() = None;
    }

    /// Fails unless `lock` is held, and nobody else has written since it was taken.
    pub(super) fn confirm(&self, backend: &dyn Backend, lock: &Lock) -> io::Result<()> {
        let began = time_since_boot();
        self.renew(lock)?;
        if !self.is_freshly_confirmed() {
            self.compare_labels(backend).map_err(|reason| self.lose(reason))?;
            *self.confirmed_at.lock() = Some(began);
        }
        Ok(())
    }

    /// Fails unless `lock` is held now, or if it has been found lost. This spins up no disk.
    pub(super) fn renew(&self, lock: &Lock) -> io::Result<()> {
        if let Some(reason) = self.loss.get() {
            return Err(self.lose(reason.clone()));
        }
        let renewed = if self.has_advisory_locks { lock.renew() } else { Ok(()) };
        renewed.map_err(|error| match is_conflict(&error) {
            true => self.lose("another host has taken its lock".into()),
            false => self.lose(format!("its lock was lost with the connection: {error}")),
        })
    }

    fn lose(&self, reason: String) -> io::Error {
        io::Error::new(ErrorKind::NotConnected, self.loss.get_or_init(|| reason).clone())
    }

    fn compare_labels(&self, backend: &dyn Backend) -> Result<(), String> {
        for (name, heads) in LABEL_FILES.iter().zip(&self.heads) {
            let found = Head::read(backend, name);
            if !heads.lock().contains(found.as_ref().unwrap_or(&Head::Unreadable)) {
                return Err(match found {
                    Ok(_) => "another host or program has changed its label".into(),
                    Err(error) => format!("its label cannot be read: {error}"),
                });
            }
        }
        Ok(())
    }
}

fn is_conflict(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::PermissionDenied)
}

/// By a clock that goes on while the machine is suspended, as the other hosts do.
fn time_since_boot() -> Duration {
    Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or_default()
}
