//! Whether one inode admits users whom another keeps out.
//!
//! Group membership is not known here, so any user is assumed to be in any group.

use std::collections::BTreeMap;

use crate::fs::acl::{self, AclEntry};

const READ_AND_SEARCH: u32 = 0o5;
const WRITE: u32 = 0o2;
const STICKY: u32 = 0o1000;

/// Who may use an inode.
pub(crate) struct Access {
    pub owner: (u32, u32),
    pub permissions: u32,
    /// The POSIX access ACL, as an extended attribute holds it.
    pub acl: Option<Vec<u8>>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Principal {
    User(u32),
    Group(u32),
    Others,
}

impl Access {
    /// Whether some user can list or enter this directory, and not the `other`.
    pub fn shows_more_than(&self, other: &Self) -> bool {
        self.excess_over(other) & READ_AND_SEARCH != 0
    }

    /// Whether some user can read, write or execute this inode, and not the `other`.
    pub fn allows_more_than(&self, other: &Self) -> bool {
        self.excess_over(other) != 0
    }

    /// The permissions, as three bits, that some user may have here and lacks in `other`. Root and
    /// the owner of `other` can always get any permission there.
    fn excess_over(&self, other: &Self) -> u32 {
        let (here, there) = (self.grants(), other.grants());
        let most = here.values().fold(0, |most, bits| most | bits);
        let least = there.values().fold(0o7, |least, bits| least & bits);
        let mut excess = if [0, other.owner.0].contains(&self.owner.0) { 0 } else { 0o7 & !least };
        for (principal, bits) in &here {
            excess |= bits & !there.get(principal).unwrap_or(&least);
        }
        // An entry also restricts. Without it, its users get what the remaining entries give.
        for (principal, bits) in there.iter().filter(|(name, _)| !here.contains_key(name)) {
            let is_user = matches!(principal, Principal::User(_));
            excess |= !bits & if is_user { most } else { here[&Principal::Others] };
        }
        excess
    }

    /// The effective permissions of everyone but the owner. In a sticky directory, the permission to write
    /// gives no power over another user's entries.
    fn grants(&self) -> BTreeMap<Principal, u32> {
        let effective = if self.permissions & STICKY == 0 { 0o7 } else { 0o7 & !WRITE };
        let (mask, group) = (self.permissions >> 3 & effective, Principal::Group(self.owner.1));
        let mut grants = BTreeMap::from([(Principal::Others, self.permissions & effective)]);
        let Some(encoded) = &self.acl else {
            grants.insert(group, mask);
            return grants;
        };
        for AclEntry { tag, permissions: bits, id } in acl::entries(encoded) {
            let principal = match tag {
                acl::NAMED_USER => Principal::User(id),
                acl::OWNING_GROUP => group,
                acl::NAMED_GROUP => Principal::Group(id),
                _ => continue,
            };
            *grants.entry(principal).or_default() |= u32::from(bits) & mask;
        }
        grants
    }
}

/// Whether an NFSv4 ACL has an entry for a particular user or group, or cannot be understood. The mode
/// then does not say who is kept out.
///
/// In XDR it is a count, and for each entry a type, flags, a mask and a name.
pub(crate) fn names_principals(acl: &[u8]) -> bool {
    let has_only_classes = || {
        let (count, mut rest) = acl.split_first_chunk()?;
        for _ in 0..u32::from_be_bytes(*count) {
            let (len, tail) = rest.get(12..)?.split_first_chunk()?;
            let name = tail.get(..u32::from_be_bytes(*len) as usize)?;
            matches!(name, b"OWNER@" | b"GROUP@" | b"EVERYONE@").then_some(())?;
            rest = tail.get(name.len().next_multiple_of(4)..)?;
        }
        Some(())
    };
    has_only_classes().is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plain(user: u32, group: u32, permissions: u32) -> Access {
        Access { owner: (user, group), permissions, acl: None }
    }

    /// Root's directory of mode 755, with an entry for user 7.
    fn with_entry(permissions: u8) -> Access {
        let entries = [(1, 7), (2, permissions), (4, 5), (0x10, 5), (0x20, 5)];
        let entries = entries.into_iter().flat_map(|(tag, bits)| [tag, 0, bits, 0, 7, 0, 0, 0]);
        Access {
            acl: Some([2, 0, 0, 0].into_iter().chain(entries).collect()),
            ..plain(0, 0, 0o755)
        }
    }

    #[test]
    fn each_way_to_admit_more_users_is_noticed() {
        for (wider, narrower, shows_more) in [
            (plain(1, 1, 0o755), plain(1, 1, 0o700), true),
            (plain(1, 1, 0o711), plain(1, 1, 0o750), true),
            (plain(1, 2, 0o750), plain(1, 1, 0o750), true),
            (plain(1, 2, 0o705), plain(1, 1, 0o705), true),
            (plain(2, 1, 0o700), plain(1, 1, 0o700), true),
            (plain(0, 0, 0o755), with_entry(0), true),
            (Access { permissions: 0o750, ..with_entry(5) }, plain(0, 0, 0o750), true),
            (plain(2, 1, 0o755), plain(1, 1, 0o755), false),
            (plain(1, 1, 0o775), plain(1, 1, 0o755), false),
            (plain(1, 1, 0o777), plain(1, 1, 0o1777), false),
        ] {
            assert!(wider.allows_more_than(&narrower) && !wider.allows_more_than(&wider));
            assert_eq!(wider.shows_more_than(&narrower), shows_more);
        }
    }

    #[test]
    fn other_differences_do_not_count() {
        for (one, other) in [
            (plain(1, 1, 0o700), plain(1, 1, 0o755)),
            (plain(0, 2, 0o2755), plain(1, 1, 0o755)),
            (plain(1, 1, 0o1777), plain(1, 1, 0o755)),
            (plain(0, 0, 0o755), with_entry(7)),
            (with_entry(0), with_entry(5)),
            (plain(0, 0, 0o750), Access { permissions: 0o750, ..with_entry(5) }),
        ] {
            assert!(!one.allows_more_than(&other));
        }
    }

    #[test]
    fn an_nfs4_acl_with_a_named_user_says_more_than_the_mode() {
        let acl = |names: &[&str]| {
            let mut bytes = (names.len() as u32).to_be_bytes().to_vec();
            for name in names {
                bytes.extend([&[0; 15][..], &[name.len() as u8], name.as_bytes()].concat());
                bytes.resize(bytes.len().next_multiple_of(4), 0);
            }
            bytes
        };
        let plain = acl(&["OWNER@", "GROUP@", "EVERYONE@"]);
        assert!(!names_principals(&plain));
        assert!(names_principals(&acl(&["OWNER@", "1000", "EVERYONE@"])));
        assert!((0..plain.len()).all(|len| names_principals(&plain[..len])));
    }
}
