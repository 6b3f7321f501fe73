//! Choosing the backends that should hold the catalog's replicas. It does no I/O.
//!
//! - There are parity + 2 replicas, or only those on metadata backends if there are parity + 1 of them.
//! - They are on parity + 1 different disks as far as there are any, even slow or nearly full ones.
//! - A replica is dropped only once its successors are complete, and never below parity + 1.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use crate::pool::{MemberId, Role};

/// A backend that is present.
#[derive(Clone, Copy, Debug)]
pub(super) struct ReplicaCandidate {
    pub member: MemberId,
    pub role: Role,
    /// Equal for backends that share a disk.
    pub domain: MemberId,
    pub has_replica: bool,
    /// Whether it has any pages, of a current, an outdated or an unfinished replica.
    pub has_pages: bool,
    pub fit: Fit,
    pub is_slow: bool,
    pub free_bytes: u64,
}

/// How well a replica fits on a backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fit {
    Ample,
    /// The replica fits, but has no space to grow.
    Tight,
    Impossible,
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct ReplicaPlan {
    /// The backends that should hold a replica, best first.
    pub wanted: Vec<MemberId>,
    /// The wanted backends that have no replica yet.
    pub missing: Vec<MemberId>,
    /// The backends whose replicas can be dropped now.
    pub surplus: Vec<MemberId>,
}

impl ReplicaPlan {
    pub(super) fn new(candidates: &[ReplicaCandidate], parity: usize) -> Self {
        let ranked = rank(candidates);
        let ample = || ranked.iter().filter(|backend| backend.fit == Fit::Ample);
        let fast = || ample().filter(|backend| !backend.is_slow);
        let metadata = || fast().filter(|backend| backend.role.is_metadata());
        let metadata_domains = metadata().map(|backend| backend.domain).collect::<BTreeSet<_>>();
        let count = if metadata_domains.len() > parity {
            metadata_domains.len()
        } else if metadata().count() > parity
            && ample().all(|backend| metadata_domains.contains(&backend.domain))
        {
            metadata().count()
        } else {
            parity + 2
        };
        let (best, others) =
            ranked.split_at(count.min(fast().count()).max(parity + 1).min(ranked.len()));
        let mut domains: BTreeSet<_> = best.iter().map(|backend| backend.domain).collect();
        let elsewhere = others
            .iter()
            .filter(|backend| domains.len() <= parity && domains.insert(backend.domain));
        let wanted: Vec<_> = best.iter().chain(elsewhere).collect();

        let missing: Vec<_> = wanted
            .iter()
            .filter(|backend| !backend.has_replica)
            .map(|backend| backend.member)
            .collect();
        let wanted: Vec<_> = wanted.iter().map(|backend| backend.member).collect();
        let is_surplus = |backend: &&ReplicaCandidate| {
            // Dropping a tight replica helps only if the others can grow. The replica on a leaving
            // backend goes with that backend.
            let can_go = match backend.fit {
                Fit::Ample => !backend.role.is_leaving(),
                Fit::Tight | Fit::Impossible => ample().count() > parity,
            };
            backend.has_replica && can_go && missing.is_empty() && !wanted.contains(&backend.member)
        };
        let surplus = candidates.iter().filter(is_surplus).map(|backend| backend.member).collect();
        Self { wanted, missing, surplus }
    }
}

/// The backends that may hold a replica, best first.
fn rank(candidates: &[ReplicaCandidate]) -> Vec<&ReplicaCandidate> {
    let mut ranked: Vec<_> =
        candidates.iter().filter(|backend| !backend.role.is_leaving()).collect();
    ranked.retain(|backend| backend.fit != Fit::Impossible);
    ranked.sort_by_key(|backend| {
        let is_second_choice = backend.fit != Fit::Ample || !backend.role.is_metadata();
        let is_spare = backend.role == Role::Spare;
        (
            backend.fit,
            is_second_choice,
            !backend.has_replica,
            !backend.has_pages,
            is_spare,
            Reverse(roughly(backend.free_bytes)),
        )
    });
    let mut domains = BTreeSet::new();
    let mut marked: Vec<_> =
        ranked.into_iter().map(|backend| (backend, !domains.insert(backend.domain))).collect();
    marked.sort_by_key(|(backend, shares_a_disk)| (backend.fit, backend.is_slow, *shares_a_disk));
    marked.into_iter().map(|(backend, _)| backend).collect()
}

/// Rounds down by up to a fifth, so that the backends' order decides between those that are about as full.
fn roughly(bytes: u64) -> u64 {
    let dropped_bits = bytes.checked_ilog2().unwrap_or(0).saturating_sub(2);
    bytes >> dropped_bits << dropped_bits
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One word for each backend: `d`ata, `m`etadata, `s`pare or `l`eaving, in capitals if it holds
    /// the catalog, with `!` if a replica is tight there, `x` if none fits, `~` if it is slow and `=` if it shares a device
    /// with the others so marked. Later ones have more free space.
    /// Returns who is missing and who is surplus, with two parities.
    fn plan(backends: &str) -> (Vec<u64>, Vec<u64>) {
        let candidate = |(word, index): (&str, u64)| ReplicaCandidate {
            member: MemberId(index),
            role: match word.as_bytes()[0].to_ascii_lowercase() {
                b'm' => Role::METADATA,
                b's' => Role::Spare,
                b'l' => Role::Leaving,
                _ => Role::Active,
            },
            domain: MemberId(if word.ends_with('=') { u64::MAX } else { index }),
            has_replica: word.starts_with(char::is_uppercase),
            has_pages: word.starts_with(char::is_uppercase),
            fit: match &word[1..] {
                "!" => Fit::Tight,
                "x" => Fit::Impossible,
                _ => Fit::Ample,
            },
            is_slow: word.ends_with('~'),
            free_bytes: index,
        };
        let candidates: Vec<_> = backends.split(' ').zip(0..).map(candidate).collect();
        let plan = ReplicaPlan::new(&candidates, 2);
        let numbers = |members: Vec<MemberId>| members.iter().map(|member| member.0).collect();
        (numbers(plan.missing), numbers(plan.surplus))
    }

    #[test]
    fn metadata_backends_come_first_then_the_emptiest_and_spares_last() {
        assert_eq!(plan("m d d d d d s"), (vec![0, 5, 4, 3], vec![]));
        assert_eq!(plan("d d d d d").0.len(), 4);
    }

    #[test]
    fn parity_plus_one_metadata_backends_are_enough() {
        assert_eq!(plan("M M m D D d"), (vec![2], vec![]));
        assert_eq!(plan("M M M D D d"), (vec![], vec![3, 4]));
        assert_eq!(plan("M M M! d d d"), (vec![5, 4], vec![]));
    }

    #[test]
    fn replicas_share_a_device_only_if_there_is_no_other() {
        assert_eq!(plan("M= m= m= D D D d"), (vec![], vec![]));
        assert_eq!(plan("M= M= M= d d d d"), (vec![6, 5, 4], vec![]));
        assert_eq!(plan("M= M= M= D= d= d="), (vec![], vec![3]));
    }

    #[test]
    fn replicas_on_one_disk_do_not_displace_those_on_full_or_slow_disks() {
        assert_eq!(plan("M= M= M= D! D! D!"), (vec![], vec![3]));
        assert_eq!(plan("M= M= M= D= d~ d~"), (vec![5, 4], vec![]));
    }

    #[test]
    fn a_backend_that_is_slow_keeps_its_replica_only_if_parity_needs_it() {
        assert_eq!(plan("D~ D D D D"), (vec![], vec![0]));
        assert_eq!(plan("D~ D D"), (vec![], vec![]));
    }

    #[test]
    fn a_tight_replica_goes_once_it_is_replaced_or_cannot_be() {
        assert_eq!(plan("D! D D D d d"), (vec![5], vec![]));
        assert_eq!(plan("D! D D D d D"), (vec![], vec![0]));
        assert_eq!(plan("D! D D D"), (vec![], vec![0]));
    }

    #[test]
    fn there_are_never_fewer_than_parity_plus_one() {
        assert_eq!(plan("D! D! D D"), (vec![], vec![]));
        assert_eq!(plan("D D d! dx"), (vec![2], vec![]));
        assert_eq!(plan("D D L dx"), (vec![], vec![]));
    }

    #[test]
    fn replicas_beyond_parity_plus_two_are_surplus() {
        assert_eq!(plan("D D D D D D d"), (vec![], vec![0, 1]));
    }
}
