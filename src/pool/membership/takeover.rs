//! Giving way to another host that has mounted the pool while this one's locks were lost.
//!
//! The backend itself refuses to write once its lock is gone, and is set aside. What is decided here
//! is whether it may come back:
//!
//! - Not if a later writer has claimed it, even one that got no further. That writer may have put its
//!   own pages where this one has written some that no label names yet.
//! - If the rest could never write without such members, none does, also with `-o degraded`. Their
//!   locks are released for the other host, and only a new mount can use the pool from here.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use crate::backend::Host;
use crate::pool::discovery::attach::{Miss, Probe};
use crate::pool::label::slots::Label;
use crate::pool::member::health::Failure;
use crate::pool::membership::quorum::Attendance;
use crate::pool::{Pool, Refusal};

pub(in crate::pool) const TAKEN: &str =
    "another host has claimed it, so only a new mount can use it here";
const GIVEN_UP: &str = "it is left to the host that has taken the pool over";

impl Pool {
    /// Whether this has stopped for good, because another host has mounted the pool.
    pub(crate) fn is_taken_over(&self) -> bool {
        self.is_taken_over.load(Relaxed)
    }

    /// Lets go of every member if too many have been taken, and says whether it did.
    pub(in crate::pool) fn yield_if_taken_over(&self) -> bool {
        let members = self.members();
        let (left, _) =
            Attendance::take(members.iter().map(|it| (it.role(), !it.state.lock().is_taken)));
        if left.prevents_a_split(self.settings().shape.parity()) {
            return false;
        }
        self.is_taken_over.store(true, Relaxed);
        for member in members.iter().filter(|member| !member.state.lock().is_taken) {
            member.state.lock().health.explain_absence(GIVEN_UP.into());
        }
        for link in self.readable() {
            link.take_offline(Failure::Unplugged, GIVEN_UP.into());
        }
        true
    }
}

/// Turns `probe` into [`Probe::Taken`] if it met a backend that was claimed after `epoch`.
pub(in crate::pool) fn look_for_later_writer(host: &dyn Host, probe: Probe, epoch: u64) -> Probe {
    match is_taken(host, &probe, epoch) {
        Ok(false) => probe,
        Ok(true) => Probe::Taken,
        Err(error) => Probe::StillAway(error.into()),
    }
}

/// A local backend cannot lose its lock. A later claim on one is the mark of a copy that has been put
/// back, which its descent decides on.
fn is_taken(host: &dyn Host, probe: &Probe, epoch: u64) -> io::Result<bool> {
    let is_later = |label: &Label| label.claimed_by > epoch;
    Ok(match probe {
        Probe::Arrived(found) => {
            found.evidence.as_ref().is_some_and(|it| is_later(&it.label))
                && found.backend.is_remote()?
        }
        // If its label cannot be read just now, that it is in use says enough.
        Probe::StillAway(Miss::Refused(Refusal::InUse { path, .. })) => {
            let backend = host.open(path)?;
            backend.is_remote()? && Label::read(&*backend).is_ok_and(|label| is_later(&label))
        }
        Probe::Unchanged | Probe::StillAway(_) | Probe::Taken => false,
    })
}
