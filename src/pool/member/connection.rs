//! Whether a member's directory can be reached, and how.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;

use super::health::{Event, Health, RecheckReason};
use super::liveness::unplugged;
use crate::backend::{Backend, Host, PhysicalDisk, RetryTimer};

#[derive(Default)]
pub(super) struct Connection {
    pub path: PathBuf,
    pub health: Health,
    /// `None` while the member cannot even be read.
    pub handle: Option<Handle>,
    /// The [`Backend::identity`] of the directory when it was last found.
    pub identity: u64,
    /// The disks that the member was last found on.
    pub disks: Arc<[PhysicalDisk]>,
    pub is_read_only: bool,
    /// Whether a later writer, on another host, has claimed the member.
    pub is_taken: bool,
    /// Rises each time the member is taken offline, which cancels the writes queued before.
    pub generation: u64,
    /// The member cannot rejoin before these end, or one might overwrite a later write.
    pub writes_running: usize,
    /// When to try to bring the member back. `None` until it has failed.
    pub retry: Option<RetryTimer>,
    /// How many queues have been abandoned to hung calls since the member last arrived.
    pub queues_abandoned: u32,
    /// The most serious reason to recheck the member that has not been collected yet.
    pub recheck: Option<RecheckReason>,
    /// When errors may next be reported in an event.
    pub next_error_report: RetryTimer,
    pub events: Vec<Event>,
}

impl Connection {
    pub fn is_present(&self) -> bool {
        self.handle.is_some() && matches!(self.health, Health::Online | Health::Joining)
    }

    /// Whether the member is absent, and none of its earlier writes can still reach the disk.
    pub fn may_rejoin(&self) -> bool {
        !self.is_present() && self.writes_running == 0
    }

    pub fn request_recheck(&mut self, reason: RecheckReason) {
        self.recheck = self.recheck.max(Some(reason));
    }
}

#[derive(Clone)]
pub(super) enum Handle {
    /// Open and locked, as a member must be in order to take writes.
    Locked(Arc<dyn Backend>),
    /// For a member that is offline and can still be read. It holds no descriptor and no lock
    /// between requests, so its disk can be unmounted. Reading needs no lock, because everything
    /// that is read is verified against checksums.
    ByPath { path: PathBuf, identity: u64 },
}

impl Handle {
    /// The directory, for one request. This may block, so callers are on the member's own threads.
    pub fn open(self, host: &dyn Host) -> io::Result<Arc<dyn Backend>> {
        let (opened, identity) = match self {
            Self::Locked(backend) => return Ok(backend),
            Self::ByPath { path, identity } => (host.open(&path), identity),
        };
        match opened.and_then(|backend| Ok((backend.identity()?, backend))) {
            Ok((found, backend)) if found == identity => Ok(backend),
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Err(unplugged()),
        }
    }
}
