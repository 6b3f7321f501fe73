//! Removes drained backends from the pool, once no durable segment refers to them and the catalog
//! has its replicas elsewhere.
//!
//! Backends are removed one at a time, because each removal needs a quorum of the previous member
//! list among the backends that stay.

use crate::jobs::request::Rejection;
use crate::jobs::worker::commit_open_segment;
use crate::pool::{Change, Fault, MemberId};
use crate::store::Store;

/// Removes the leaving members that no segment refers to, and says whether there were any.
pub(crate) fn remove_drained(store: &Store) -> Result<bool, Rejection> {
    if next_drained(store)?.is_none() {
        return Ok(false);
    }
    // The open segment may refer to them, and the moves of their columns must be durable first.
    commit_open_segment(store)?;
    // A read that began before the columns moved still goes to their old backends.
    if !store.reservations.wait_for_readers() {
        return Ok(false);
    }
    while let Some(member) = next_drained(store)? {
        store.pool().reconfigure(Change { remove: vec![member], ..Change::default() })?;
        store.commit()?;
    }
    Ok(true)
}

/// A leaving member that the pool no longer needs.
fn next_drained(store: &Store) -> Result<Option<MemberId>, Fault> {
    let mut members = store.pool().members();
    members.retain(|member| member.role().is_leaving() && store.catalog().can_do_without(member));
    if members.is_empty() {
        return Ok(None);
    }
    let groups = store.index().groups()?;
    Ok(members.iter().map(|member| member.id()).find(|member| {
        groups.iter().all(|group| !group.members.contains(member))
            && store.pool().check_quorum_without(&[*member]).is_ok()
    }))
}
