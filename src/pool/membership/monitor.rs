//! Noticing that members leave and return.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crate::backend::{Pending, shown};
use crate::pool::base::refusal::diverged_from;
use crate::pool::discovery::attach::{Attachment, Miss, Probe, attach, check_plugged};
use crate::pool::hosts::heartbeat::answer_query;
use crate::pool::label::ancestry::{Evidence, History};
use crate::pool::label::slots::{Label, LabelError};
use crate::pool::label::state::State;
use crate::pool::member::handle::Handle;
use crate::pool::member::health::{DISPLACED, READ_ONLY};
use crate::pool::member::liveness::check_alive;
use crate::pool::membership::takeover::{TAKEN, look_for_later_writer};
use crate::pool::{Doubt, Health, Link, Member, MemberId, Pool, ReadLog};

/// A probe that takes longer than this is collected by a later round.
const ROUND: Duration = Duration::from_millis(300);

impl Pool {
    /// Looks at every member once. To be called about once a second; it wakes no disk that is in
    /// place, and does not wait for one that hangs.
    pub(crate) fn watch(&self) {
        if self.is_taken_over() {
            return;
        }
        let members = self.members();
        let mut probes = self.probes.lock();
        probes.retain(|id, _| members.iter().any(|member| member.id() == *id));
        for member in &members {
            if member.abandon_hung_calls() {
                probes.remove(&member.id());
                member.link().inspect(|link| _ = link.give_up());
            }
            probes.entry(member.id()).or_insert_with(|| self.start_probe(member));
        }
        let finished: Vec<_> =
            probes.extract_if(.., |_, probe| probe.finishes_within(ROUND)).collect();
        for (id, probe) in finished {
            match (probe.wait(ROUND), self.member(id)) {
                (Some(Probe::Arrived(attachment)), Some(member)) => {
                    self.welcome(&member, *attachment)
                }
                (Some(Probe::StillAway(miss)), Some(member)) => {
                    let is_empty = matches!(miss, Miss::Absent(LabelError::Absent));
                    keep_away(&member, miss.reason(), !is_empty);
                }
                (Some(Probe::Taken), Some(member)) => {
                    member.state.lock().is_taken = true;
                    keep_away(&member, TAKEN.into(), true);
                }
                _ => {}
            }
        }
        if self.yield_if_taken_over() {
            probes.clear();
        }
    }

    fn start_probe(&self, member: &Arc<Member>) -> Pending<Probe> {
        let (host, pool, exclusive) = (Arc::clone(&self.host), self.id, !self.access.read_only);
        let (link, patient, read_log) = (member.link(), Arc::clone(member), self.read_log);
        let is_displaced = self.is_displaced(member);
        let mut state = member.state.lock();
        let (backend, path) = (state.backend.clone(), state.path.clone());
        let retry = !state.is_present() && !is_displaced && state.is_due_a_retry();
        if is_displaced {
            state.health.explain_absence(DISPLACED.into());
        }
        drop(state);
        // A reader writes over nothing, and checks what it reads.
        let epoch = exclusive.then_some(self.epoch);
        let look = move |patient: &Member| {
            let reattach = || Probe::from(attach(&*host, &path, pool, exclusive, read_log));
            let probe = match link.zip(backend) {
                Some((link, handle)) => {
                    examine(&link, handle, (exclusive, retry), read_log, reattach).unwrap_or_else(
                        |error| {
                            link.take_offline_unreachable(&error);
                            Probe::Unchanged
                        },
                    )
                }
                None if retry && !patient.is_readable() => reattach(),
                None => Probe::Unchanged,
            };
            match epoch {
                Some(epoch) => look_for_later_writer(&*host, probe, epoch),
                None => probe,
            }
        };
        member.queues().at_once.submit(move || patient.meter().while_running(|| look(&patient)))
    }

    /// Whether `member` is absent and its path has passed to another, as when a dead disk is replaced
    /// in place. Looking for it there would only meet this pool's own lock.
    fn is_displaced(&self, member: &Member) -> bool {
        if member.is_readable() {
            return false;
        }
        let (path, is_leaving) = (member.path(), member.role().is_leaving());
        let has_priority =
            |it: &Member| it.is_readable() || (is_leaving && !it.role().is_leaving());
        self.members().iter().any(|other| other.path() == path && has_priority(other))
    }

    /// Takes in what turned up at `expected`'s path: another member, if disks were swapped.
    fn welcome(&self, expected: &Arc<Member>, attachment: Attachment) {
        let labels = self.labels.lock();
        let (latest, writer) = (labels.latest.clone(), labels.latest_writer);
        drop(labels);
        let id = attachment.evidence.as_ref().map_or(expected.id(), Evidence::member);
        let Some(member) = self.member(id) else {
            return keep_away(
                expected,
                "a backend that was removed from the pool is in its place".into(),
                true,
            );
        };
        let state = member.state.lock();
        let is_vacant = !state.is_present()
            && state.writes_running == 0
            && (id == expected.id() || state.backend.is_none());
        drop(state);
        if !is_vacant {
            return keep_away(
                expected,
                format!("a clone of {} is in its place", shown(member.path())),
                true,
            );
        }
        let history = History { state: &latest, writer };
        let evidence = attachment.evidence.as_ref();
        // A reader can use any member's columns, since it checks them against its own sums.
        if !self.access.read_only && evidence.is_some_and(|it| !history.includes(it)) {
            return keep_away(expected, diverged_from("this pool", true), true);
        }
        let is_restored = evidence.is_some_and(|it| history.shows_as_restored(it));
        if is_restored && !self.access.read_only && !self.can_repair(id, &latest) {
            let reason = "it is an older copy, and the other backends cannot mend it; to go back to \
                          what it holds, unmount the pool and mount it again";
            return keep_away(expected, reason.into(), true);
        }
        // The one that was expected is likely where this one was, unless it has been found already.
        if expected.path() == attachment.path {
            let vacated = member.path();
            expected.state.lock().path = vacated;
        }
        if is_restored && latest.replicas().any(|other| other != id) {
            self.labels.lock().latest.write_off(id);
        }
        let (is_current, is_read_only) = (self.is_current(&member), attachment.is_read_only);
        let health = Health::on_arrival(&*self.host, is_current, is_read_only, self.access);
        member.attach(attachment, health, is_restored);
        member.announce_return();
    }

    /// Whether the pool could mend `member` if it were an older copy. If not, the owner may be
    /// going back to a backup, and taking it in would destroy that.
    fn can_repair(&self, member: MemberId, latest: &State) -> bool {
        let others = self.members().into_iter().filter(|other| other.id() != member);
        others.filter(|other| other.is_restored()).count() < self.settings().shape.parity()
            && latest.replicas().any(|other| other != member)
    }
}

/// Checks on a member that could be read so far, and fails if it no longer can. With `retry`, one that
/// was failing gets a new start, for which `reattach` finds and locks its directory.
fn examine(
    link: &Link,
    handle: Handle,
    (is_writer, retry): (bool, bool),
    read_log: ReadLog,
    reattach: impl FnOnce() -> Probe,
) -> io::Result<Probe> {
    let (member, is_held) = (link.member(), matches!(handle, Handle::Held(_)));
    let has_label = member.state.lock().label.is_some();
    let backend = handle.open()?;
    check_plugged(&*backend, has_label)?;
    backend.check_device()?;
    member.measure_space(&*backend)?;
    if is_writer && link.is_healthy() {
        answer_query(&*backend)?;
    }
    match backend.was_disturbed() {
        Ok(false) => {}
        Ok(true) | Err(_) => member.state.lock().raise_doubt(Doubt::Disturbed),
    }
    if !retry {
        return Ok(Probe::Unchanged);
    }
    // Trying it again would only wake the other disks, to admit it and to leave it out once more.
    if backend.is_read_only().unwrap_or(false) {
        member.state.lock().is_read_only = true;
        keep_away(member, READ_ONLY.into(), false);
        return Ok(Probe::Unchanged);
    }
    check_alive(&*backend)?;
    if !is_held {
        return Ok(reattach());
    }
    // It failed while it was being given its first label, so it need not have one.
    let labels = Label::read_both(&*backend).ok();
    Ok(Attachment::new(&member.path(), backend, labels, read_log).map_err(Miss::from).into())
}

/// Notes why a member is still away. If finding out took disk reads, the next try comes later.
fn keep_away(member: &Member, reason: String, was_costly: bool) {
    let mut state = member.state.lock();
    if was_costly {
        state.backoff.note_failure();
    }
    state.health.explain_absence(reason);
}
