//! Questions about the state of the backends, all answered from memory.

use std::sync::Arc;

use crate::pool::{Member, MemberId, Pool, Role};
use crate::store::Store;

/// Each member with its role and whether it is present. Jobs restart when this changes.
pub(crate) type Membership = Vec<(MemberId, Role, bool)>;

pub(crate) fn membership(pool: &Pool) -> Membership {
    pool.members().iter().map(|member| (member.id(), member.role(), is_present(member))).collect()
}

/// Whether jobs can rely on `member`. A member that is leaving need only be readable.
pub(crate) fn is_present(member: &Member) -> bool {
    member.is_online() || (member.role().is_leaving() && member.is_readable())
}

/// Whether the columns on `member` cannot be read now, or it has left the pool.
pub(crate) fn is_unreadable(pool: &Pool, member: MemberId) -> bool {
    !pool.member(member).is_some_and(|member| member.is_readable())
}

/// Whether every active member is online.
pub(crate) fn is_complete(pool: &Pool) -> bool {
    absent_members(pool).next().is_none()
}

/// The column data on all backends together.
pub(crate) fn total_column_bytes(pool: &Pool) -> u64 {
    pool.members().iter().map(|member| member.used_bytes()).sum()
}

/// The members that have no space for columns, or for their catalog replica.
pub(crate) fn full_members(store: &Store) -> Vec<Arc<Member>> {
    let (free_space, short) =
        (store.pool().free_space_after_removals(), store.catalog().members_low_on_space());
    let mut members = store.pool().members();
    members.retain(|member| free_space.is_full(member.id()) || short.contains(&member.id()));
    members
}

/// The active members that are not online.
pub(crate) fn absent_members(pool: &Pool) -> impl Iterator<Item = Arc<Member>> {
    pool.members().into_iter().filter(|member| member.role() == Role::Active && !member.is_online())
}

pub(crate) fn online_members(pool: &Pool) -> impl Iterator<Item = Arc<Member>> {
    pool.members().into_iter().filter(|member| member.is_online())
}
