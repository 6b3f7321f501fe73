//! What the catalog needs of the backends' free space, and where it fits.
//!
//! Rows that are accepted count against every holder from then on. What gathers between
//! checkpoints, and what one touches at a time, are sized to what the holders keep back.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::layers::{Catalog, LEAST_LAYER_BYTES};
use super::replicas::{Candidate, Fit, Plan};
use crate::backend::Space;
use crate::pool::{Fault, Link, Member, MemberId, Participants, Reserve, catalog_share};

/// A byte of a row takes one in the log, and up to two in a half-filled page, which has two places.
const DISK_BYTES_PER_ROW_BYTE: u64 = 5;
/// The pages of so many bytes of rows may be in a checkpoint twice, as redb copies them to add more.
const COPIED_ROW_BYTES: u64 = 128 << 10;
/// A copy has no room to grow with less free than this share of what is kept for it, as a divisor.
const FLOOR_SHARE: u64 = 4;
const MAX_FLOOR_BYTES: u64 = 64 << 20;
/// Each row may touch a page of its own, which redb can reuse only two transactions later.
const TRANSIT_BYTES_PER_ROW: u64 = 32 << 10;
const LEAST_BATCH_ROWS: usize = 2;

/// What the catalog is yet to take.
pub(crate) struct Demand {
    pub(crate) bytes_by_device: BTreeMap<u64, u64>,
    /// Whether too few copies have room to grow, so that nothing may be added.
    pub(crate) is_low_on_space: bool,
    /// Whether moving copies would not change that.
    pub(crate) stays_low_on_space: bool,
    /// What [`Catalog::uncommitted_row_bytes`] was.
    pub(crate) uncommitted_row_bytes: u64,
}

impl Catalog {
    /// Goes by the free space as last measured, and so waits for no backend.
    pub(crate) fn demand(&self) -> Demand {
        let uncommitted_row_bytes = self.uncommitted_row_bytes();
        let (replicas, links) = (self.pool.replicas(), self.pool.present());
        let candidates = self.candidates(&replicas, &links);
        let Plan { wanted, missing, .. } = self.plan_among(&candidates);
        let (parity, owed_bytes) = (self.pool.settings().shape.parity(), self.owed_bytes());
        let members = || links.iter().map(Link::member);
        // One of them may fail or be removed, and a full pool has to have room for its copy.
        let needs_stand_in = wanted.len() <= parity + 1
            && members().filter(|it| wanted.contains(&it.id())).all(|it| it.role().is_metadata());
        let mut bytes_by_device = BTreeMap::new();
        for member in members() {
            if replicas.contains(&member.id()) || missing.contains(&member.id()) || needs_stand_in {
                *bytes_by_device.entry(member.space().device).or_default() +=
                    owed_bytes + self.lacking_bytes(member, &replicas);
            }
        }
        Demand {
            bytes_by_device,
            is_low_on_space: self.is_cramped_among(&candidates, |it| it.has_replica),
            stays_low_on_space: self.is_cramped_among(&candidates, |_| true),
            uncommitted_row_bytes,
        }
    }

    pub(crate) fn uncommitted_row_bytes(&self) -> u64 {
        self.layers.read().active.put_bytes()
    }

    /// Whether too few of the candidates that `count` have room for a copy to grow.
    fn is_cramped_among(&self, candidates: &[Candidate], count: fn(&Candidate) -> bool) -> bool {
        let replicas = candidates.iter().filter(|it| it.has_replica).count();
        let ample = candidates.iter().filter(|it| it.fit == Fit::Ample && count(it)).count();
        ample < replicas.min(self.pool.settings().shape.parity() + 1)
            || !self.anchor().overflow.is_empty()
    }

    /// Whether it would not be cramped with so many more bytes of rows.
    pub(crate) fn has_space_for(&self, row_bytes: u64) -> bool {
        let owed_bytes = self.owed_bytes_with(row_bytes);
        let candidates =
            self.candidates_owing(owed_bytes, &self.pool.replicas(), &self.pool.present());
        !self.is_cramped_among(&candidates, |it| it.has_replica)
    }

    /// The size of one copy.
    pub(crate) fn size_bytes(&self) -> u64 {
        let footprint = self.footprints.largest(&self.pool.replicas());
        footprint.pages_bytes.saturating_add(footprint.log_bytes)
    }

    /// The backends that have, or are meant for, a copy that has no room to grow.
    pub(crate) fn members_low_on_space(&self) -> Vec<MemberId> {
        let mut candidates = self.candidates(&self.pool.replicas(), &self.pool.present());
        candidates.retain(|it| it.fit != Fit::Ample && (it.has_replica || it.role.is_metadata()));
        candidates.iter().map(|it| it.member).collect()
    }

    /// Scales the layers to the holders. On a disk that another program could fill at any moment,
    /// no more gathers than its reserve could take as an overflow.
    pub(crate) fn fit_to_replicas(&self) {
        let most_bytes = self.pool.limits().catalog_layer_bytes;
        let limit = |member: &Member| match member.is_nearly_full() {
            true => Reserve::Catalog.size_bytes(member.space().total_bytes) / 2,
            false => most_bytes,
        };
        let least = self.online_replicas().iter().map(|member| limit(member)).min();
        self.layer_limit_bytes
            .store(least.unwrap_or(0).max(LEAST_LAYER_BYTES).min(most_bytes), Relaxed);
    }

    /// Whether the rows that wait for a checkpoint take from what is left for data.
    pub(super) fn is_pressed(&self) -> bool {
        let owed_bytes = self.owed_bytes();
        self.online_replicas().iter().any(|member| owed_bytes > self.share_bytes(member) / 2)
    }

    /// Whether compacting would give back half of a copy, or less of it where that is still much
    /// beside what is free. Deletions that are in no page yet are counted by the average row.
    pub(super) fn is_worth_compacting(&self) -> Result<bool, Fault> {
        let file_bytes = self.footprints.largest(&self.pool.replicas()).pages_bytes;
        let least_gain_bytes = self.pool.limits().compaction_least_gain_bytes;
        if file_bytes < least_gain_bytes {
            return Ok(false);
        }
        let (weight, rows) = self.database.weigh()?;
        let layers = self.layers.read();
        let deletions = layers.logged.deletions() + layers.frozen.deletions();
        drop(layers);
        let gain_bytes = weight.without(deletions, rows).spare_bytes(file_bytes);
        let free_bytes = self.online_replicas().iter().map(|it| it.space().free_bytes).min();
        let wanted_bytes = (free_bytes.unwrap_or(0) / 16).clamp(file_bytes / 8, file_bytes / 2);
        Ok(gain_bytes >= wanted_bytes.max(least_gain_bytes))
    }

    /// Who should hold the catalog, of those that `links` lead to, if `replicas` do.
    pub(super) fn plan(&self, replicas: &[MemberId], links: &[Link]) -> Plan {
        self.plan_among(&self.candidates(replicas, links))
    }

    /// How many rows a checkpoint may change at a time.
    pub(super) fn batch_rows(&self, participants: &Participants) -> usize {
        let free_space =
            |link: &Link| self.share_bytes(link.member()).min(link.member().space().free_bytes);
        let space_bytes = participants.replica_links().iter().map(free_space).min().unwrap_or(0);
        let fitting_rows = (space_bytes / TRANSIT_BYTES_PER_ROW) as usize;
        fitting_rows.clamp(LEAST_BATCH_ROWS, self.pool.limits().checkpoint_batch_rows)
    }

    /// Whether the pages of all rows should fit on as many holders as are needed.
    pub(super) fn should_fit(&self, participants: &Participants) -> bool {
        let links = participants.replica_links();
        self.should_fit_on(&links.iter().map(|link| Arc::clone(link.member())).collect::<Vec<_>>())
    }

    /// Whether rows can be added without the reserves, if only by using up what deleting needs.
    pub(crate) fn has_any_space(&self) -> bool {
        self.anchor().overflow.is_empty() && self.should_fit_on(&self.online_replicas())
    }

    fn should_fit_on(&self, replicas: &[Arc<Member>]) -> bool {
        let owed_bytes = self.owed_bytes();
        let roomy = replicas.iter().filter(|member| member.space().free_bytes >= owed_bytes);
        roomy.count() >= replicas.len().min(self.pool.settings().shape.parity() + 1)
    }

    pub(super) fn online_replicas(&self) -> Vec<Arc<Member>> {
        let replicas =
            self.pool.replicas().into_iter().filter_map(|member| self.pool.member(member));
        replicas.filter(|member| member.is_online()).collect()
    }

    fn plan_among(&self, candidates: &[Candidate]) -> Plan {
        let parity = self.pool.settings().shape.parity();
        Plan::new(candidates, parity)
    }

    fn candidates(&self, replicas: &[MemberId], links: &[Link]) -> Vec<Candidate> {
        self.candidates_owing(self.owed_bytes(), replicas, links)
    }

    fn candidates_owing(
        &self,
        owed_bytes: u64,
        replicas: &[MemberId],
        links: &[Link],
    ) -> Vec<Candidate> {
        let (now, domains) = (self.pool.host().uptime(), self.pool.failure_domains());
        let spaces: Vec<_> =
            links.iter().map(|link| (link.member(), link.member().space())).collect();
        let candidate = |(member, space): &(&Arc<Member>, Space)| {
            let (has_replica, footprint) =
                (replicas.contains(&member.id()), self.footprints.of(member.id()));
            let sharers = spaces.iter().filter(|(other, its)| {
                its.device == space.device
                    && (other.id() == member.id() || replicas.contains(&other.id()))
            });
            let lacking_bytes = self.lacking_bytes(member, replicas);
            let needed_bytes = lacking_bytes.saturating_add(owed_bytes * sharers.count() as u64);
            let floor_bytes = (self.share_bytes(member) / FLOOR_SHARE).min(MAX_FLOOR_BYTES);
            // A newcomer needs more, or a copy would go back and forth.
            let margin_bytes = if has_replica { 0 } else { floor_bytes + lacking_bytes / 8 };
            let fit = match space.free_bytes.checked_sub(needed_bytes) {
                _ if !has_replica && !footprint.barred.is_due(now) => Fit::Impossible,
                Some(left_bytes) if left_bytes >= floor_bytes + margin_bytes => Fit::Ample,
                None if !has_replica => Fit::Impossible,
                _ => Fit::Tight,
            };
            let (role, has_pages) = (member.role(), footprint.pages_bytes > 0);
            Candidate {
                member: member.id(),
                role,
                domain: domains.of(member.id()),
                has_replica,
                has_pages,
                fit,
                is_slow: member.is_slow(),
                free_bytes: space.free_bytes,
            }
        };
        spaces.iter().map(candidate).collect()
    }

    /// What the rows in memory will add to each copy.
    fn owed_bytes(&self) -> u64 {
        self.owed_bytes_with(0)
    }

    fn owed_bytes_with(&self, further_bytes: u64) -> u64 {
        let layers = self.layers.read();
        let all = layers.newest_first();
        let row_bytes = further_bytes + all.iter().map(|layer| layer.put_bytes()).sum::<u64>();
        (row_bytes + row_bytes.min(COPIED_ROW_BYTES)) * DISK_BYTES_PER_ROW_BYTE
    }

    /// By how much `member`'s copy is smaller than the largest.
    fn lacking_bytes(&self, member: &Member, replicas: &[MemberId]) -> u64 {
        let (whole, own) = (self.footprints.largest(replicas), self.footprints.of(member.id()));
        whole.pages_bytes.saturating_sub(own.pages_bytes)
            + whole.log_bytes.saturating_sub(own.log_bytes)
    }

    fn share_bytes(&self, member: &Member) -> u64 {
        catalog_share(member.space().free_bytes.saturating_add(member.used_bytes()), 1)
    }
}
