//! The backends as background work sees them. All of it is read from memory.

use std::sync::Arc;

use crate::pool::{Member, MemberId, Pool, Role};
use crate::store::Store;

/// Who is in the pool, in which role, and whether present. Work is planned anew when it changes.
pub(crate) type Membership = Vec<(MemberId, Role, bool)>;

pub(crate) fn membership(pool: &Pool) -> Membership {
    pool.members().iter().map(|member| (member.id(), member.role(), is_present(member))).collect()
}

/// Whether jobs can count on `member`. One that is leaving need only be read.
pub(crate) fn is_present(member: &Member) -> bool {
    member.is_online() || (member.role().is_leaving() && member.is_readable())
}

/// Whether the columns on `member` cannot be read now. One that has left the pool is away too.
pub(crate) fn is_away(pool: &Pool, member: MemberId) -> bool {
    !pool.member(member).is_some_and(|it| it.is_readable())
}

/// Whether every member that is meant to hold data is there.
pub(crate) fn is_complete(pool: &Pool) -> bool {
    pool.members().iter().all(|member| member.role() != Role::Active || is_present(member))
}

/// The column data on all backends together.
pub(crate) fn held_bytes(pool: &Pool) -> u64 {
    pool.members().iter().map(|member| member.used_bytes()).sum()
}

/// The members that have no room for columns, or for the catalog that they are meant to hold.
pub(crate) fn full_members(store: &Store) -> Vec<Arc<Member>> {
    let (free_space, short) =
        (store.pool().free_space_after_removals(), store.catalog().members_low_on_space());
    let mut members = store.pool().members();
    members.retain(|member| free_space.is_full(member.id()) || short.contains(&member.id()));
    members
}

/// A member that is meant to take columns, and is not there for them.
pub(crate) fn first_absent(pool: &Pool) -> Option<MemberId> {
    let mut members = pool.members().into_iter();
    members.find(|it| it.role() == Role::Active && !it.is_online()).map(|it| it.id())
}
