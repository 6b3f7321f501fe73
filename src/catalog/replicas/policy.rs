//! Who should hold the catalog. Pure.
//!
//! - Parity + 2 backends do, or the metadata backends alone if they are parity + 1.
//! - They are on parity + 1 different disks as far as there are any, even slow or nearly full ones.
//! - A copy is given up only once those that take its place are whole, and never below parity + 1.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use crate::pool::{MemberId, Role};

/// A backend that is present.
#[derive(Clone, Copy, Debug)]
pub(in crate::catalog) struct Candidate {
    pub member: MemberId,
    pub role: Role,
    /// Equal for backends that share a disk.
    pub domain: MemberId,
    pub has_replica: bool,
    /// Whether it has any pages: a whole copy, an old one, or the beginning of one.
    pub has_pages: bool,
    pub fit: Fit,
    pub is_slow: bool,
    pub free_bytes: u64,
}

/// How well a copy fits on a backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::catalog) enum Fit {
    Ample,
    /// It has no room to grow.
    Tight,
    Impossible,
}

#[derive(Debug, Default, PartialEq)]
pub(in crate::catalog) struct Plan {
    /// Those that should hold a copy, best first.
    pub wanted: Vec<MemberId>,
    /// Those of them that do not yet.
    pub missing: Vec<MemberId>,
    /// The holders whose copies can go now.
    pub surplus: Vec<MemberId>,
}

impl Plan {
    pub(in crate::catalog) fn new(candidates: &[Candidate], parity: usize) -> Self {
        let ranked = rank(candidates);
        let ample = || ranked.iter().filter(|it| it.fit == Fit::Ample);
        let brisk = || ample().filter(|it| !it.is_slow);
        let metadata = || brisk().filter(|it| it.role.is_metadata());
        let apart = metadata().map(|it| it.domain).collect::<BTreeSet<_>>();
        let copies = if apart.len() > parity {
            apart.len()
        } else if metadata().count() > parity && ample().all(|it| apart.contains(&it.domain)) {
            metadata().count()
        } else {
            parity + 2
        };
        let (best, others) =
            ranked.split_at(copies.min(brisk().count()).max(parity + 1).min(ranked.len()));
        let mut domains: BTreeSet<_> = best.iter().map(|it| it.domain).collect();
        let elsewhere =
            others.iter().filter(|it| domains.len() <= parity && domains.insert(it.domain));
        let wanted: Vec<_> = best.iter().chain(elsewhere).collect();

        let missing: Vec<_> =
            wanted.iter().filter(|it| !it.has_replica).map(|it| it.member).collect();
        let wanted: Vec<_> = wanted.iter().map(|it| it.member).collect();
        let is_surplus = |it: &&Candidate| {
            // Giving up a tight copy helps only if the rest can grow. One that is leaving goes
            // with its backend.
            let can_go = match it.fit {
                Fit::Ample => !it.role.is_leaving(),
                Fit::Tight | Fit::Impossible => ample().count() > parity,
            };
            it.has_replica && can_go && missing.is_empty() && !wanted.contains(&it.member)
        };
        let surplus = candidates.iter().filter(is_surplus).map(|it| it.member).collect();
        Self { wanted, missing, surplus }
    }
}

/// Those that may hold a copy, best first.
fn rank(candidates: &[Candidate]) -> Vec<&Candidate> {
    let mut ranked: Vec<_> = candidates.iter().filter(|it| !it.role.is_leaving()).collect();
    ranked.retain(|it| it.fit != Fit::Impossible);
    ranked.sort_by_key(|it| {
        let is_second_choice = it.fit != Fit::Ample || !it.role.is_metadata();
        let is_spare = it.role == Role::Spare;
        (it.fit, is_second_choice, !it.has_replica, !it.has_pages, is_spare, Reverse(it.free_bytes))
    });
    let mut domains = BTreeSet::new();
    let mut marked: Vec<_> =
        ranked.into_iter().map(|it| (it, !domains.insert(it.domain))).collect();
    marked.sort_by_key(|(it, shares_a_disk)| (it.fit, it.is_slow, *shares_a_disk));
    marked.into_iter().map(|(it, _)| it).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One word for each backend: `d`ata, `m`etadata, `s`pare or `l`eaving, in capitals if it holds
    /// the catalog, with `!` if a copy is tight there, `x` if none fits, `~` if it lags and `=` if it shares a device
    /// with the others so marked. Later ones have more room.
    /// Returns who is missing and who is surplus, with two parities.
    fn plan(backends: &str) -> (Vec<u64>, Vec<u64>) {
        let candidate = |(word, index): (&str, u64)| Candidate {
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
        let plan = Plan::new(&candidates, 2);
        let numbers = |members: Vec<MemberId>| members.iter().map(|member| member.0).collect();
        (numbers(plan.missing), numbers(plan.surplus))
    }

    #[test]
    fn metadata_backends_come_first_then_the_roomiest_and_spares_last() {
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
    fn copies_share_a_device_only_if_there_is_no_other() {
        assert_eq!(plan("M= m= m= D D D d"), (vec![], vec![]));
        assert_eq!(plan("M= M= M= d d d d"), (vec![6, 5, 4], vec![]));
        assert_eq!(plan("M= M= M= D= d= d="), (vec![], vec![3]));
    }

    #[test]
    fn copies_on_one_disk_do_not_displace_those_on_full_or_slow_disks() {
        assert_eq!(plan("M= M= M= D! D! D!"), (vec![], vec![3]));
        assert_eq!(plan("M= M= M= D= d~ d~"), (vec![5, 4], vec![]));
    }

    #[test]
    fn a_backend_that_lags_keeps_its_copy_only_if_parity_needs_it() {
        assert_eq!(plan("D~ D D D D"), (vec![], vec![0]));
        assert_eq!(plan("D~ D D"), (vec![], vec![]));
    }

    #[test]
    fn a_tight_copy_goes_once_it_is_replaced_or_cannot_be() {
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
