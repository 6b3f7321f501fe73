//! Noticing that members leave and return.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use super::assemble::health_on_arrival;
use super::attach::{Attachment, Miss, attach, check_plugged};
use super::label::{Label, LabelError};
use super::member::Lapse;
use super::{Health, Link, Member, Pool};
use crate::backend::{Backend, Pending};

/// A checkup that takes longer than this is collected by a later round.
const ROUND: Duration = Duration::from_millis(300);

/// What came of looking at a member's path.
pub(super) enum Checkup {
    Unchanged,
    Arrived(Box<Attachment>),
    StillAway(Miss),
}

impl Pool {
    /// Looks at every member once. To be called about once a second; it wakes no disk that is in
    /// place, and does not wait for one that hangs.
    pub(crate) fn watch(&self) {
        let members = self.members();
        let mut checkups = self.checkups.lock();
        checkups.retain(|id, _| members.iter().any(|member| member.id() == *id));
        for member in &members {
            if member.abandon_hung_calls() {
                checkups.remove(&member.id());
                member.link().inspect(|link| _ = link.give_up());
            }
            checkups.entry(member.id()).or_insert_with(|| self.start_checkup(member));
        }
        let finished: Vec<_> =
            checkups.extract_if(.., |_, checkup| checkup.finishes_within(ROUND)).collect();
        for (id, checkup) in finished {
            match (checkup.wait(ROUND), self.member(id)) {
                (Some(Checkup::Arrived(attachment)), Some(member)) => {
                    self.welcome(&member, *attachment)
                }
                (Some(Checkup::StillAway(miss)), Some(member)) => {
                    let is_empty = matches!(miss, Miss::Absent(LabelError::Absent));
                    keep_away(&member, miss.reason(), !is_empty);
                }
                _ => {}
            }
        }
    }

    fn start_checkup(&self, member: &Arc<Member>) -> Pending<Checkup> {
        let (host, pool, exclusive) = (Arc::clone(&self.host), self.id, !self.access.read_only);
        let (link, patient) = (member.link(), Arc::clone(member));
        let mut state = member.state.lock();
        let (backend, path) = (state.backend.clone(), state.path.clone());
        let retry = !state.is_present() && state.is_due_a_retry();
        drop(state);
        member.queue().submit(move || match link.zip(backend) {
            Some((link, backend)) => examine(&link, backend, retry),
            None if retry && !patient.is_readable() => match attach(&*host, &path, pool, exclusive)
            {
                Ok(attachment) => Checkup::Arrived(Box::new(attachment)),
                Err(miss) => Checkup::StillAway(miss),
            },
            None => Checkup::Unchanged,
        })
    }

    /// Seats what turned up at `expected`'s path, which may be another member if disks were swapped.
    fn welcome(&self, expected: &Arc<Member>, attachment: Attachment) {
        let latest = self.labels.lock().latest.clone();
        let id = attachment.label.as_ref().map_or(expected.id(), |label| label.member);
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
                format!("a clone of {:?} is in its place", member.path()),
                true,
            );
        }
        // A reader can use any member's columns, since it checks them against its own sums.
        let has_diverged =
            |label: &Label| label.has_diverged_from(&latest) || label.state.stamp > latest.stamp;
        if !self.access.read_only && attachment.label.as_ref().is_some_and(has_diverged) {
            let reason = "it has diverged: it was written apart from this pool, and is never merged. \
                          To keep this side, empty it and `twillfs replace` it";
            return keep_away(expected, reason.into(), true);
        }
        // The one that was expected is likely where this one was, unless it has been found already.
        if expected.path() == attachment.path {
            let vacated = member.path();
            expected.state.lock().path = vacated;
        }
        member.attach(attachment, health_on_arrival(id, &latest, self.access));
        member.announce_return();
    }
}

/// Checks on a member whose directory is open. With `retry`, one that was failing gets a new start.
fn examine(link: &Link, backend: Arc<dyn Backend>, retry: bool) -> Checkup {
    let member = link.member();
    let has_label = member.state.lock().label.is_some();
    let space = match check_plugged(&*backend, has_label).and_then(|()| backend.space()) {
        Ok(space) => space,
        Err(error) => {
            let is_gone = matches!(
                error.kind(),
                ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::NotConnected
            );
            link.set_aside(
                if is_gone { Lapse::Unplugged } else { Lapse::Unresponsive },
                error.to_string(),
            );
            return Checkup::Unchanged;
        }
    };
    member.state.lock().space = space;
    if !retry {
        return Checkup::Unchanged;
    }
    match Label::read(&*backend) {
        Err(error) if has_label => Checkup::StillAway(Miss::Absent(error)),
        label => Checkup::Arrived(Box::new(Attachment {
            path: member.path(),
            backend,
            label: label.ok(),
            space,
        })),
    }
}

/// Notes why a member is still away. If finding out took disk reads, the next try comes later.
fn keep_away(member: &Member, reason: String, was_costly: bool) {
    let mut state = member.state.lock();
    if was_costly {
        state.back_off();
    }
    if let Health::Missing(absence) | Health::Failing(absence) = &mut state.health {
        absence.reason = reason;
    }
}
