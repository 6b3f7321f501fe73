//! How many backends a pool needs in order to write.
//!
//! A writer starts with a majority of the roster and goes on with half, so the rest can never start.
//! A change of the roster needs a *joint quorum*: until it is confirmed, half of each former roster
//! must be present as well. So no majority of a former roster can be unaware of the change.

use crate::pool::{Fault, MemberId, Role};

/// How many of some members are present.
#[derive(Clone, Copy, Default)]
pub(in crate::pool) struct Attendance {
    pub(in crate::pool) present: usize,
    pub(in crate::pool) members: usize,
}

impl Attendance {
    /// Counts members, each given by its role and whether it is present: all of them, and those
    /// that are not for metadata.
    pub(in crate::pool) fn take(members: impl Iterator<Item = (Role, bool)>) -> (Self, Self) {
        let (mut all, mut for_data) = (Self::default(), Self::default());
        for (role, is_present) in members {
            all.add(is_present);
            if !role.is_metadata() {
                for_data.add(is_present);
            }
        }
        (all, for_data)
    }

    /// The attendance of the first of `member_lists` whose absent members are a majority of it.
    pub(in crate::pool) fn first_outvoted<'a>(
        member_lists: impl IntoIterator<Item = &'a Vec<MemberId>>,
        is_present: impl Fn(MemberId) -> bool,
    ) -> Option<Self> {
        let attendance = |member_list: &Vec<MemberId>| Self {
            present: member_list.iter().filter(|member| is_present(**member)).count(),
            members: member_list.len(),
        };
        member_lists.into_iter().map(attendance).find(|it| 2 * it.present < it.members)
    }

    /// A running pool goes on with a majority, or with half if parity covers the other half. Either
    /// way the rest are too few to be mounted.
    pub(in crate::pool) fn prevents_a_split(self, parity: usize) -> bool {
        2 * self.present >= self.members && self.is_enough_for_data(parity)
    }

    /// Metadata backends count against a split, but give new data no parity.
    pub(in crate::pool) fn is_enough_for_data(self, parity: usize) -> bool {
        2 * self.present > self.members || self.members - self.present <= parity
    }

    pub(in crate::pool) fn too_few(self) -> Fault {
        Fault::TooFewBackends { present: self.present, members: self.members }
    }

    fn add(&mut self, is_present: bool) {
        self.present += usize::from(is_present);
        self.members += 1;
    }
}
