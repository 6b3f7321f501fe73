//! The periodic check of one member: whether it is still there, or has come back.

use std::io;
use std::sync::Arc;

use super::connection::Handle;
use super::health::{Health, READ_ONLY, RecheckReason};
use super::liveness::{check_alive, check_plugged};
use super::{Link, Member};
use crate::backend::Pending;
use crate::pool::Refusal;
use crate::pool::discovery::{AttachError, Attachment, attach};
use crate::pool::label::{Label, Slots};

/// The file by which another host asks whether a writer has this backend open as a local one. The
/// writer answers by removing it.
pub(crate) const QUERY_FILE: &str = "heartbeat-query";

/// What was found at a member's path.
pub(crate) enum Probe {
    Unchanged,
    Arrived(Box<Attachment>),
    StillAbsent(AttachError),
    /// A later writer, on another host, has claimed the backend that is there.
    Taken,
}

impl From<Result<Attachment, AttachError>> for Probe {
    fn from(found: Result<Attachment, AttachError>) -> Self {
        found.map_or_else(Self::StillAbsent, |attachment| Self::Arrived(Box::new(attachment)))
    }
}

impl Member {
    /// Takes the member offline if a call to it has hung, and returns whether one has.
    pub(in crate::pool) fn time_out_if_hung(self: &Arc<Self>) -> bool {
        let is_hung = self.abandon_hung_calls();
        self.link().filter(|_| is_hung).inspect(|link| _ = link.time_out());
        is_hung
    }

    /// Starts checking the member for the writer of `epoch`. An absent member is searched for only
    /// if that is allowed by `may_search`, and its retry timer is due.
    pub(in crate::pool) fn probe(self: &Arc<Self>, epoch: u64, may_search: bool) -> Pending<Probe> {
        let (member, link, connection) = (Arc::clone(self), self.link(), self.connection.lock());
        let is_due = connection.retry.is_none_or(|timer| timer.is_due(self.uptime()));
        let retry = may_search && is_due && connection.may_rejoin();
        let (handle, path) = (connection.handle.clone(), connection.path.clone());
        drop(connection);
        let check = move |member: &Self| {
            let reattach = || Probe::from(attach(&member.context, &path));
            let probe = match link.zip(handle) {
                Some((link, handle)) => examine(&link, handle, retry, reattach)
                    .inspect_err(|error| link.take_offline_unreachable(error))
                    .unwrap_or(Probe::Unchanged),
                None if retry && !member.is_readable() => reattach(),
                None => Probe::Unchanged,
            };
            match member.is_claimed_after(epoch, &probe) {
                Ok(false) => probe,
                Ok(true) => Probe::Taken,
                Err(error) => Probe::StillAbsent(error.into()),
            }
        };
        self.queues().parallel.submit(move || member.meter().while_running(|| check(&member)))
    }

    /// Whether `probe` met a remote backend that a writer has claimed after `epoch`. A local backend
    /// cannot lose its lock, so a later claim there marks a restored copy, which its ancestry decides.
    fn is_claimed_after(&self, epoch: u64, probe: &Probe) -> io::Result<bool> {
        let is_later = |label: &Label| label.claimed_by > epoch;
        Ok(match probe {
            // A reader overwrites nothing, and verifies what it reads.
            _ if self.context.access.read_only => false,
            Probe::Arrived(found) => {
                found.evidence.as_ref().is_some_and(|evidence| is_later(&evidence.label))
                    && found.backend.is_remote()?
            }
            // If its label cannot be read just now, it stays absent for being in use.
            Probe::StillAbsent(AttachError::Refused(Refusal::InUse { path, .. })) => {
                let backend = self.context.host.open(path)?;
                backend.is_remote()? && Label::read(&*backend).is_ok_and(|label| is_later(&label))
            }
            Probe::Unchanged | Probe::StillAbsent(_) | Probe::Taken => false,
        })
    }

    /// Whether a directory that has turned up may be attached as this member. A member that can
    /// still be read is only attached again at its own path.
    pub(in crate::pool) fn may_attach(&self, is_at_own_path: bool) -> bool {
        let connection = self.connection.lock();
        connection.may_rejoin() && (is_at_own_path || connection.handle.is_none())
    }

    /// Whether a later writer, on another host, has claimed it.
    pub(in crate::pool) fn is_taken(&self) -> bool {
        self.connection.lock().is_taken
    }

    pub(in crate::pool) fn mark_taken(&self) {
        self.connection.lock().is_taken = true;
        self.keep_offline("another host has claimed it, so only a new mount can use it here");
    }

    /// Gives a new reason why the member is absent, if it is.
    pub(in crate::pool) fn explain_absence(&self, reason: impl ToString) {
        if let Health::Missing(absence) | Health::Failing(absence) =
            &mut self.connection.lock().health
        {
            absence.reason = reason.to_string();
        }
    }

    /// The same where finding that out took disk reads, so that the next attempt should come later.
    pub(in crate::pool) fn keep_offline(&self, reason: impl ToString) {
        self.back_off(&mut self.connection.lock());
        self.explain_absence(reason);
    }
}

/// Checks a member that could be read so far, and fails if it no longer can. With `retry`, a failing
/// member gets a new start, for which `reattach` finds and locks its directory.
fn examine(
    link: &Link,
    handle: Handle,
    retry: bool,
    reattach: impl FnOnce() -> Probe,
) -> io::Result<Probe> {
    let (member, is_locked) = (link.member(), matches!(handle, Handle::Locked(_)));
    let has_label = member.label.lock().is_some();
    let backend = handle.open(&*member.context.host)?;
    check_plugged(&*backend, has_label)?;
    backend.check_device()?;
    member.measure_space(&*backend)?;
    if !member.context.access.read_only && link.is_healthy() && backend.exists(QUERY_FILE)? {
        backend.remove(QUERY_FILE)?;
    }
    if backend.was_modified_externally().unwrap_or(true) {
        member.connection.lock().request_recheck(RecheckReason::ModifiedExternally);
    }
    if !retry {
        return Ok(Probe::Unchanged);
    }
    // Trying it again would only spin up the other disks, to admit it and to leave it out once more.
    if backend.is_read_only().unwrap_or(false) {
        member.connection.lock().is_read_only = true;
        member.explain_absence(READ_ONLY);
        return Ok(Probe::Unchanged);
    }
    check_alive(&*backend)?;
    if !is_locked {
        return Ok(reattach());
    }
    // It failed while it was being given its first label, so it need not have one.
    let slots = Slots::read(&*backend).ok();
    let attachment = Attachment::new(&member.path(), backend, slots, member.context.read_log);
    Ok(attachment.map_err(AttachError::from).into())
}
