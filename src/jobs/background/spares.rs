//! Replaces a backend that stays missing with a spare. No data is written off.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::backend::{Backoff, RawPath, RetryTimer};
use crate::jobs::membership::online_members;
use crate::jobs::request::{self, JobPlan};
use crate::pool::{Health, Member, MemberId, Role};
use crate::store::Store;

/// A refused replacement is tried again, since a backend may return or a larger spare be added.
const BACKOFF: Backoff = Backoff::fixed(Duration::from_secs(60));

#[derive(Default)]
pub(crate) struct Spares {
    /// The missing members whose replacement has been refused, and when to try again. The timer is
    /// `None` if the administrator has cancelled the replacement.
    retries: BTreeMap<MemberId, Option<RetryTimer>>,
}

impl Spares {
    pub fn note_returned(&mut self, members: &BTreeSet<MemberId>) {
        self.retries.retain(|member, _| !members.contains(member));
    }

    pub fn forgo_replacement(&mut self, member: MemberId) {
        self.retries.insert(member, None);
    }

    /// The plan to replace a member that has been missing for `spare_after`, if there is such a member.
    pub fn plan_replacement(&mut self, store: &Store, spare_after: Duration) -> Option<JobPlan> {
        let (members, now) = (store.pool().members(), store.pool().host().uptime());
        let is_overdue = |member: &Member| match member.health() {
            Health::Missing(absence) | Health::Failing(absence) => {
                now.saturating_sub(absence.since_uptime) >= spare_after
            }
            Health::Online | Health::Joining => false,
        };
        let is_due = |retry: &Option<RetryTimer>| retry.is_some_and(|retry| retry.is_due(now));
        let may_try = |id: MemberId| self.retries.get(&id).is_none_or(is_due);
        let gone = members.iter().find(|member| {
            member.role() == Role::Active && may_try(member.id()) && is_overdue(member)
        })?;
        let spares = online_members(store.pool()).filter(|member| member.role() == Role::Spare);
        let spare = spares.max_by_key(|spare| spare.space().free_bytes)?;
        let (gone_path, spare_path) = (RawPath(gone.path()), RawPath(spare.path()));
        match request::plan_spare_replacement(store, gone, &spare) {
            Ok(plan) => {
                log::warn!("the spare {spare_path} takes over from {gone_path}");
                Some(plan)
            }
            Err(rejection) => {
                let mut retry = RetryTimer::default();
                retry.back_off(now, BACKOFF);
                if self.retries.insert(gone.id(), Some(retry)).is_none() {
                    log::warn!(
                        "the spare {spare_path} cannot take over from {gone_path}: {rejection}"
                    );
                }
                None
            }
        }
    }
}
