//! What the catalog does beside commits: making and dropping copies, and giving space back.
//!
//! Each call does one bounded step, and touches no backend if there is nothing to do.

use std::sync::Arc;

use super::layers::Catalog;
use super::replicas::Plan;
use crate::pool::{Fault, Link, Member};

impl Catalog {
    /// Whether a backend is yet to be given the copy that it should have.
    pub(crate) fn is_copy_pending(&self) -> bool {
        !self.pool.is_read_only() && !self.present_plan().missing.is_empty()
    }

    /// Whether parity no longer covers the copies, or they hold up writing.
    pub(crate) fn is_copy_urgent(&self) -> bool {
        let is_exposed = self.online_replicas().len() <= self.pool.settings().shape.parity();
        self.is_copy_pending() && (is_exposed || self.demand().is_low_on_space)
    }

    /// Whether the catalog is as safe as it can be without `member`.
    pub(crate) fn can_do_without(&self, member: &Member) -> bool {
        let Plan { wanted, missing, .. } = self.present_plan();
        let staying =
            self.pool.present().iter().filter(|it| !it.member().role().is_leaving()).count();
        let needed = staying.clamp(1, self.pool.settings().shape.parity() + 1);
        !self.pool.has_replica(member) || (missing.is_empty() && wanted.len() >= needed)
    }

    /// Takes a step towards having the copies where they should be. Returns how much it copied, or
    /// `None` if they are there.
    pub(crate) fn place_copies(self: &Arc<Self>) -> Result<Option<u64>, Fault> {
        let Plan { missing, surplus, .. } = self.present_plan();
        let links = self.pool.present();
        let next =
            missing.first().and_then(|next| links.iter().find(|it| it.member().id() == *next));
        let has_leftovers = |link: &Link| {
            !self.pool.has_replica(link.member())
                && self.footprints.of(link.member().id()).pages_bytes > 0
        };
        let (bytes, needs_checkpoint) = match next {
            Some(link) if link.member().is_online() => self.copy_some(link),
            Some(_) => (0, true),
            None if surplus.is_empty() && !links.iter().any(has_leftovers) => return Ok(None),
            None => (0, true),
        };
        if needs_checkpoint {
            self.start_commit().checkpoint()?;
        }
        Ok(Some(bytes))
    }

    /// Starts a checkpoint if that would give much space back or empty an overflow, and says
    /// whether it did.
    pub(crate) fn reclaim_space(self: &Arc<Self>) -> Result<bool, Fault> {
        let (now, has_overflow) = (self.pool.host().uptime(), !self.anchor().overflow.is_empty());
        let is_wanted = has_overflow || self.is_worth_compacting()?;
        let free_bytes = self.online_replicas().iter().map(|it| it.space().free_bytes).min();
        if !self.reclaim_timer.lock().begins(is_wanted, now, free_bytes.unwrap_or(0)) {
            return Ok(false);
        }
        let mut commit = self.start_commit();
        if has_overflow {
            commit.checkpoint_to_free_space().map(|()| true)
        } else {
            commit.compact_in_background()
        }
    }

    /// Does what it can for a change that is about to be refused for lack of space, and says
    /// whether it was the catalog that lacked any.
    pub(crate) fn make_space(self: &Arc<Self>) -> Result<bool, Fault> {
        if !self.is_pressed() && !self.demand().is_low_on_space {
            return Ok(false);
        }
        let mut commit = self.start_commit();
        if commit.has_logged() {
            commit.checkpoint_to_free_space()?;
        }
        drop(commit);
        while self.demand().is_low_on_space && self.place_copies()?.is_some() {}
        Ok(true)
    }

    fn present_plan(&self) -> Plan {
        self.plan(&self.pool.replicas(), &self.pool.present())
    }

    /// Returns how much it copied, and whether a checkpoint has to follow.
    fn copy_some(&self, link: &Link) -> (u64, bool) {
        let mut resyncs = self.resyncs.lock();
        if self.pool.has_replica(link.member()) {
            return (0, false);
        }
        let outcome = resyncs.step(&self.mirror, link);
        link.measure_space().is_fast();
        self.footprints.measure(std::slice::from_ref(link));
        outcome.unwrap_or_else(|fault| {
            self.give_up_copy(link, &fault);
            (0, true)
        })
    }
}
