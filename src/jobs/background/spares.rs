//! Lets a spare take over from a backend that stays away. That gives up on no data.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::backend::RawPath;
use crate::jobs::request::{self, Plan};
use crate::pool::{Health, Member, MemberId, Role};
use crate::store::Store;

/// What stood in a spare's way may pass: a backend returns, or a larger spare is added.
const RETRY_AFTER: Duration = Duration::from_secs(60);

pub(crate) struct Spares {
    spare_after: Duration,
    /// Absent members for which no spare is to step in.
    no_replacement: BTreeSet<MemberId>,
    /// Absent members for which none could, each with the uptime of the last try.
    refused_at: BTreeMap<MemberId, Duration>,
}

impl Spares {
    pub fn new(spare_after: Duration) -> Self {
        Self { spare_after, no_replacement: BTreeSet::new(), refused_at: BTreeMap::new() }
    }

    pub fn note_returned(&mut self, members: &BTreeSet<MemberId>) {
        self.no_replacement.retain(|member| !members.contains(member));
        self.refused_at.retain(|member, _| !members.contains(member));
    }

    pub fn forgo_replacement(&mut self, member: MemberId) {
        self.no_replacement.insert(member);
    }

    /// The plan by which a spare stands in for a member that has been away too long, if one has.
    pub fn plan_spare_replacement(&mut self, store: &Store) -> Option<Plan> {
        let (members, now) = (store.pool().members(), store.pool().host().uptime());
        let is_overdue = |member: &Member| match member.health() {
            Health::Missing(absence) | Health::Failing(absence) => {
                now.saturating_sub(absence.since_uptime) >= self.spare_after
            }
            Health::Online | Health::Joining => false,
        };
        let may_try = |id: MemberId| {
            !self.no_replacement.contains(&id)
                && self.refused_at.get(&id).is_none_or(|at| now >= *at + RETRY_AFTER)
        };
        let gone = members
            .iter()
            .find(|it| it.role() == Role::Active && may_try(it.id()) && is_overdue(it))?;
        let spares =
            members.iter().filter(|member| member.role() == Role::Spare && member.is_online());
        let spare = spares.max_by_key(|spare| spare.space().free_bytes)?;
        let (gone_path, spare_path) = (RawPath(gone.path()), RawPath(spare.path()));
        match request::plan_spare_replacement(store, gone, spare) {
            Ok(plan) => {
                log::warn!("the spare {spare_path} takes over from {gone_path}");
                Some(plan)
            }
            Err(rejection) => {
                if self.refused_at.insert(gone.id(), now).is_none() {
                    log::warn!(
                        "the spare {spare_path} cannot take over from {gone_path}: {rejection}"
                    );
                }
                None
            }
        }
    }
}
