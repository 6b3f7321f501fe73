//! When a file loses its setuid and setgid bits.
//!
//! With `HANDLE_KILLPRIV_V2` the kernel saves a round trip on each write and leaves this to us. It
//! flags the writes, truncations and chowns concerned; for other calls we look at the caller.

use std::fs;

use fuser::Request;

use crate::fs::{Attributes, Kind};

const SET_UID: u16 = libc::S_ISUID as u16;
const SET_GID: u16 = libc::S_ISGID as u16;
const GROUP_EXECUTE: u16 = libc::S_IXGRP as u16;
const CAP_FSETID: u32 = 4;

/// Who sent a request. Unlike the request, this can be kept while the request is queued.
#[derive(Clone, Copy)]
pub(crate) struct Requester {
    uid: Option<u32>,
    gid: Option<u32>,
    pid: u32,
}

impl Requester {
    pub fn of(request: &Request) -> Self {
        Self { uid: request.uid(), gid: request.gid(), pid: request.pid() }
    }
}

/// The credentials of the process behind a request. Reading them is slow, and seldom needed.
#[derive(Debug, Default, PartialEq, Eq)]
struct Caller {
    groups: Vec<u32>,
    /// Whether it has `CAP_FSETID` in its own user namespace.
    has_capability: bool,
    /// Its `uid_map` and `gid_map`, unless its user namespace is ours.
    foreign_maps: Option<[String; 2]>,
}

impl Caller {
    /// A caller that cannot be found, such as one in an outer pid namespace, has no privileges.
    fn of(requester: Requester) -> Self {
        let read = |process: &str, name: &str| {
            let bytes = fs::read(format!("/proc/{process}/{name}")).unwrap_or_default();
            String::from_utf8_lossy(&bytes).into_owned()
        };
        let maps_of = |process| ["uid_map", "gid_map"].map(|name| read(process, name));
        let pid = requester.pid.to_string();
        let mut caller = Self::parse(&read(&pid, "status"));
        caller.foreign_maps = Some(maps_of(&pid)).filter(|maps| *maps != maps_of("self"));
        caller.groups.extend(requester.gid);
        caller
    }

    fn parse(status: &str) -> Self {
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name)).unwrap_or("");
        let capabilities = u64::from_str_radix(field("CapEff:").trim(), 16).unwrap_or(0);
        Self {
            groups: field("Groups:")
                .split_whitespace()
                .filter_map(|gid| gid.parse().ok())
                .collect(),
            has_capability: capabilities & (1 << CAP_FSETID) != 0,
            foreign_maps: None,
        }
    }

    /// Whether it may change a file's contents and leave both bits. Root in a container may not.
    fn may_keep_set_id(&self) -> bool {
        self.has_capability && self.foreign_maps.is_none()
    }

    /// For this it is enough to be root in a container to which the file belongs.
    fn may_keep_set_gid(&self, file: &Attributes) -> bool {
        let owns_file_ids = (self.foreign_maps.as_ref())
            .is_none_or(|[uids, gids]| is_mapped(uids, file.uid) && is_mapped(gids, file.gid));
        self.groups.contains(&file.gid) || (self.has_capability && owns_file_ids)
    }
}

/// Whether a user namespace with this map can see our `id`.
fn is_mapped(map: &str, id: u32) -> bool {
    map.lines().any(|line| {
        let numbers: Vec<u32> =
            line.split_whitespace().filter_map(|word| word.parse().ok()).collect();
        matches!(numbers[..], [_, first, count] if id >= first && id - first < count)
    })
}

/// The new permissions after a change that the kernel flagged as clearing the bits, if they differ.
pub(crate) fn after_flagged_change(requester: Requester, file: &Attributes) -> Option<u16> {
    let mut permissions = file.permissions & !SET_UID;
    // Without group execute the bit grants nothing, and a member of the group may keep it.
    if permissions & SET_GID != 0
        && (permissions & GROUP_EXECUTE != 0 || !Caller::of(requester).may_keep_set_gid(file))
    {
        permissions &= !SET_GID;
    }
    (permissions != file.permissions).then_some(permissions)
}

/// The permissions left after `fallocate` or `copy_file_range`, if they differ.
pub(crate) fn after_unflagged_write(requester: Requester, file: &Attributes) -> Option<u16> {
    after_flagged_change(requester, file).filter(|_| !Caller::of(requester).may_keep_set_id())
}

/// The permissions left after a `setattr` that names nothing, if they differ.
///
/// `chown(-1, -1)` arrives in this form, without a permission check. So does the kernel's notice
/// before a write that the file has privileges to lose. For a caller that may keep the bits, those
/// can only be file capabilities. `precedes_write` says that the file has just lost its
/// capabilities while open for writing.
pub(crate) fn after_empty_change(
    requester: Requester,
    file: &Attributes,
    precedes_write: bool,
) -> Option<u16> {
    let may_chmod = requester.uid.is_some_and(|uid| uid == file.uid || uid == 0);
    if file.kind == Kind::Directory || !may_chmod {
        None
    } else if precedes_write {
        after_unflagged_write(requester, file)
    } else {
        after_flagged_change(requester, file)
    }
}

/// The permissions left after setting the access ACL, if they differ.
pub(crate) fn after_acl_change(requester: Requester, file: &Attributes) -> Option<u16> {
    let loses_bit =
        file.permissions & SET_GID != 0 && !Caller::of(requester).may_keep_set_gid(file);
    loses_bit.then_some(file.permissions & !SET_GID)
}

#[cfg(test)]
mod tests {
    use super::{Caller, is_mapped};

    #[test]
    fn a_map_covers_the_ids_in_its_second_column() {
        let map = "  0  1000  1\n  1  100000  65536\n";
        let ids = [0, 1000, 1001, 165_535, 165_536];
        assert_eq!(ids.map(|id| is_mapped(map, id)), [false, true, false, true, false]);
    }

    #[test]
    fn credentials_are_read_from_the_status_file() {
        let status = "Name:\tGroups: 0\nGroups:\t4 27 \nCapEff:\t0000000000000010\n";
        let expected = Caller { groups: vec![4, 27], has_capability: true, foreign_maps: None };
        assert_eq!(Caller::parse(status), expected);
        assert_eq!(Caller::parse(""), Caller::default());
    }
}
