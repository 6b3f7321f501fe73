//! Which members fail together because they share a disk.
//!
//! Members that share a disk, directly or through other members, form one *failure domain*. A member
//! on an array or a volume group is taken to fail with any of its disks.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::{iter, slice};

use crate::backend::PhysicalDisk;
use crate::pool::MemberId;

/// The failure domains of some members. Any other member is taken to have a disk of its own.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct FailureDomains {
    /// For each member that shares a disk, the member that represents its domain.
    representatives: BTreeMap<MemberId, MemberId>,
}

impl FailureDomains {
    pub(crate) fn new<'a>(
        members: impl IntoIterator<Item = (MemberId, &'a [PhysicalDisk])>,
    ) -> Self {
        let (mut domains, mut first_users) = (Self::default(), BTreeMap::new());
        for (member, disks) in members {
            for disk in disks {
                domains.join(member, *first_users.entry(&disk.name).or_insert(member));
            }
        }
        domains
    }

    /// Notes that two members fail together.
    pub(crate) fn join(&mut self, first: MemberId, second: MemberId) {
        let (merged, kept) = (self.of(first), self.of(second));
        if merged != kept {
            for domain in self.representatives.values_mut().filter(|domain| **domain == merged) {
                *domain = kept;
            }
            self.representatives.extend([(merged, kept), (kept, kept)]);
        }
    }

    /// A value that is equal for the members of one domain.
    pub(crate) fn of(&self, member: MemberId) -> MemberId {
        self.representatives.get(&member).copied().unwrap_or(member)
    }

    /// Whether any two members share a disk.
    pub(crate) fn any_shared(&self) -> bool {
        !self.representatives.is_empty()
    }

    /// How many domains `members` are in.
    pub(crate) fn count(&self, members: impl IntoIterator<Item = MemberId>) -> usize {
        self.sizes(members).len()
    }

    /// How many domains may fail, whichever they are, if data on `members` survives the loss
    /// of `parity` members.
    pub(crate) fn tolerance(
        &self,
        members: impl IntoIterator<Item = MemberId>,
        parity: usize,
    ) -> usize {
        let mut sizes = self.sizes(members);
        sizes.sort_unstable_by_key(|size| Reverse(*size));
        let mut lost_members = 0;
        let is_covered = |size: &usize| {
            lost_members += size;
            lost_members <= parity
        };
        sizes.into_iter().take_while(is_covered).count()
    }

    /// The highest tolerance that data with `parity` can be given on some of `members`.
    pub(crate) fn best_tolerance(
        &self,
        members: impl IntoIterator<Item = MemberId>,
        parity: usize,
    ) -> usize {
        parity.min(self.count(members).saturating_sub(1))
    }

    /// Whether a stripe with `parity` whose columns include `members` can survive `failures`.
    pub(crate) fn can_survive(&self, members: &[MemberId], parity: usize, failures: usize) -> bool {
        let mut sizes = self.sizes(members.iter().copied());
        // Its other columns lie somewhere too, at best each on a disk of its own.
        sizes.extend(iter::repeat_n(1, failures));
        sizes.sort_unstable_by_key(|size| Reverse(*size));
        sizes.iter().take(failures).sum::<usize>() <= parity
    }

    /// How many of `members` each of their domains has.
    fn sizes(&self, members: impl IntoIterator<Item = MemberId>) -> Vec<usize> {
        let mut domains: Vec<_> = members.into_iter().map(|member| self.of(member)).collect();
        domains.sort_unstable();
        domains.chunk_by(MemberId::eq).map(<[_]>::len).collect()
    }
}

/// Whether some disk lies under every one of these members.
pub(crate) fn have_common_disk(members: &[Arc<[PhysicalDisk]>]) -> bool {
    let is_under_all =
        |disk| members.iter().all(|disks| PhysicalDisk::any_shared(slice::from_ref(disk), disks));
    members.first().is_none_or(|first| first.iter().any(is_under_all))
}

#[cfg(test)]
impl FailureDomains {
    /// Members 0, 1, ... with one word for each, whose letters are its disks.
    pub(crate) fn parse(words: &str) -> Self {
        let disks =
            |word: &str| word.chars().map(|name| PhysicalDisk::named(name.into())).collect();
        let members: Vec<Vec<_>> = words.split(' ').map(disks).collect();
        Self::new((0..).map(MemberId).zip(members.iter().map(Vec::as_slice)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tolerance(words: &str, parity: usize) -> usize {
        let members = (0..words.split(' ').count() as u64).map(MemberId);
        FailureDomains::parse(words).tolerance(members, parity)
    }

    #[test]
    fn the_disks_with_most_members_are_taken_to_fail_first() {
        assert_eq!(tolerance("a b c d", 2), 2);
        assert_eq!(tolerance("a b b c", 1), 0);
        assert_eq!(tolerance("a b b c", 2), 1);
        assert_eq!(tolerance("a a b b c", 3), 1);
        assert_eq!(tolerance("a a b c d", 3), 2);
    }

    #[test]
    fn a_member_on_several_disks_joins_their_domains() {
        assert_eq!(tolerance("ab cd e", 1), 1);
        assert_eq!(FailureDomains::parse("a a b b ab c").count((0..6).map(MemberId)), 2);
    }
}
