//! When a file loses its setuid and setgid bits.
//!
//! With `HANDLE_KILLPRIV_V2` the kernel saves a round trip on each write and leaves this to us. It
//! flags the writes, truncations and chowns concerned; for other calls we look at the caller.

use std::fs;

use fuser::Request;

use crate::fs::Attributes;

const SET_UID: u16 = libc::S_ISUID as u16;
const SET_GID: u16 = libc::S_ISGID as u16;
const GROUP_EXECUTE: u16 = libc::S_IXGRP as u16;
const CAP_FSETID: u32 = 4;

/// The credentials of the process behind a request. Reading them is slow, and seldom needed.
#[derive(Debug, Default, PartialEq, Eq)]
struct Caller {
    groups: Vec<u32>,
    may_keep_set_id: bool,
}

impl Caller {
    /// A caller that cannot be found, such as one in an outer pid namespace, has no privileges.
    fn of(request: &Request) -> Self {
        let status = fs::read(format!("/proc/{}/status", request.pid())).unwrap_or_default();
        let mut caller = Self::parse(&String::from_utf8_lossy(&status));
        // Capabilities within another user namespace count for nothing here.
        caller.may_keep_set_id &= request.uid() == Some(0);
        caller.groups.extend(request.gid());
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
            may_keep_set_id: capabilities & (1 << CAP_FSETID) != 0,
        }
    }

    fn may_keep_set_gid(&self, file: &Attributes) -> bool {
        self.may_keep_set_id || self.groups.contains(&file.gid)
    }
}

/// The permissions left once the kernel has said that the bits must go, if they differ.
pub(super) fn after_flagged_change(request: &Request, file: &Attributes) -> Option<u16> {
    let mut permissions = file.permissions & !SET_UID;
    // Without group execute the bit grants nothing, and a member of the group may keep it.
    if permissions & SET_GID != 0
        && (permissions & GROUP_EXECUTE != 0 || !Caller::of(request).may_keep_set_gid(file))
    {
        permissions &= !SET_GID;
    }
    (permissions != file.permissions).then_some(permissions)
}

/// The permissions left after `fallocate` or `copy_file_range`, if they differ.
pub(super) fn after_unflagged_write(request: &Request, file: &Attributes) -> Option<u16> {
    after_flagged_change(request, file).filter(|_| !Caller::of(request).may_keep_set_id)
}

/// The permissions left after setting the access ACL, if they differ.
pub(super) fn after_acl_change(request: &Request, file: &Attributes) -> Option<u16> {
    let loses_bit = file.permissions & SET_GID != 0 && !Caller::of(request).may_keep_set_gid(file);
    loses_bit.then_some(file.permissions & !SET_GID)
}

#[cfg(test)]
mod tests {
    use super::Caller;

    #[test]
    fn credentials_are_read_from_the_status_file() {
        let status = "Name:\tGroups: 0\nGroups:\t4 27 \nCapEff:\t0000000000000010\n";
        assert_eq!(Caller::parse(status), Caller { groups: vec![4, 27], may_keep_set_id: true });
        assert_eq!(Caller::parse(""), Caller::default());
    }
}
