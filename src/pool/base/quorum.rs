//! How many backends a pool needs in order to write.
//!
//! A writer starts with a majority of the members and continues with half, so the rest can never
//! start. A change of the member list needs a *joint quorum*: until it is confirmed, half of each
//! former list must be present as well. So no majority of a former list can be unaware of the change.

use super::{Fault, MemberId};

/// How many members of a set are present.
#[derive(Clone, Copy)]
pub(crate) struct Presence {
    pub present: usize,
    pub members: usize,
}

impl Presence {
    pub fn count(are_present: impl Iterator<Item = bool> + Clone) -> Self {
        let members = are_present.clone().count();
        Self { present: are_present.filter(|is_present| *is_present).count(), members }
    }

    /// The count for the first of `member_lists` of which less than half is present.
    pub fn first_minority(
        member_lists: &[Vec<MemberId>],
        is_present: impl Fn(MemberId) -> bool,
    ) -> Option<Self> {
        let count = |list: &Vec<MemberId>| Self::count(list.iter().map(|id| is_present(*id)));
        member_lists.iter().map(count).find(|list| 2 * list.present < list.members)
    }

    /// A running pool continues with a majority, or with half if parity covers the other half.
    /// Either way the rest are too few to be mounted.
    pub fn prevents_a_split(self, parity: usize) -> bool {
        2 * self.present >= self.members && self.is_enough_for_data(parity)
    }

    /// Counted without the metadata backends, which help to prevent a split but hold no parity.
    pub fn is_enough_for_data(self, parity: usize) -> bool {
        2 * self.present > self.members || self.members - self.present <= parity
    }

    pub fn too_few(self) -> Fault {
        Fault::TooFewBackends { present: self.present, members: self.members }
    }
}
