//! Reading the labels of format 1, which releases 0.1 and 0.2 wrote.
//!
//! Format 1 is never written. The first checkpoint of a writable pool writes every current member's
//! label at least twice, and so upgrades both slots before anything is logged. The old releases
//! refuse a pool if either slot of any backend has a later version.

use serde::Deserialize;

use super::state::{Ancestor, Label, MemberEntry, Stamp, State, StateId};
use crate::pool::{MemberId, PoolId, Settings};

/// The feature bits that release 0.2 set in the frame. Format 2 includes all of these features.
pub(super) const KNOWN_FEATURES: u64 = 0b11_1111;

/// The whole label in release 0.1.
#[derive(Deserialize)]
struct Head {
    pool: PoolId,
    member: MemberId,
    writes: u64,
    claimed_by: u64,
    stamp: Stamp,
    settings: Settings,
    entries: Vec<MemberEntry>,
    current: Vec<MemberId>,
    departures: Vec<(MemberId, Stamp)>,
    anchor: Vec<u8>,
}

/// What release 0.2 appended: the fields `confirmed`, `held`, `ancestors`, `restored` and
/// `label_only`.
type Tail = (StateId, Vec<(MemberId, Stamp)>, Vec<Ancestor>, Vec<MemberId>, Vec<MemberId>);

/// The label in `body`, and whether it has the tail of release 0.2. Without a tail, the confirmed
/// state is a placeholder that `Evidence` replaces.
pub(super) fn decode(body: &[u8]) -> postcard::Result<(Label, bool)> {
    let (head, tail): (Head, _) = postcard::take_from_bytes(body)?;
    let Head { pool, member, writes, claimed_by, stamp, current, departures, anchor, .. } = head;
    let mut state = State { stamp, current, departures, anchor, ..State::initial(head.settings) };
    state.member_list.entries = head.entries;
    state.confirmed.stamp = stamp;
    if !tail.is_empty() {
        let restored = &mut state.member_list.restored;
        (state.confirmed, state.held, state.ancestors, *restored, state.label_only) =
            postcard::from_bytes::<Tail>(tail)?;
    }
    Ok((Label { pool, member, writes, claimed_by, state }, !tail.is_empty()))
}

#[cfg(test)]
pub(crate) mod releases {
    use super::*;

    /// The body of `label` as release 0.1 would have written it or, `with_tail`, release 0.2.
    pub(crate) fn encode(label: &Label, with_tail: bool) -> Vec<u8> {
        let Label { pool, member, writes, claimed_by, state } = label;
        let list = &state.member_list;
        let head = (
            (pool, member, writes, claimed_by, state.stamp),
            (list.settings, &list.entries, &state.current, &state.departures, &state.anchor),
        );
        let tail =
            (state.confirmed, &state.held, &state.ancestors, &list.restored, &state.label_only);
        if with_tail { postcard::to_stdvec(&(head, tail)) } else { postcard::to_stdvec(&head) }
            .unwrap()
    }
}
