//! POSIX access control lists, and how they and the mode bits follow each other.
//!
//! The kernel enforces them. They are stored as it sends them, little-endian:
//!
//! ```text
//! version = 2 (4 bytes) | for each entry: tag (2) permissions (2) user or group id (4)
//! ```

/// The extended attribute that holds an inode's own ACL.
pub(crate) const ACCESS_XATTR: &str = "system.posix_acl_access";
/// The extended attribute that holds the ACL which a directory passes on to new inodes.
pub(crate) const DEFAULT_XATTR: &str = "system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const ENTRY_BYTES: usize = 8;

const OWNER: u16 = 0x01;
pub(crate) const NAMED_USER: u16 = 0x02;
pub(crate) const OWNING_GROUP: u16 = 0x04;
pub(crate) const NAMED_GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHER: u16 = 0x20;

/// A valid ACL: it has an entry for each of the three classes of the mode.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Acl {
    entries: Vec<AclEntry>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct AclEntry {
    pub tag: u16,
    pub permissions: u16,
    pub id: u32,
}

/// The entries of an encoded ACL, which is not validated.
pub(crate) fn entries(bytes: &[u8]) -> impl Iterator<Item = AclEntry> {
    let (chunks, _) = bytes.get(VERSION.len()..).unwrap_or_default().as_chunks::<ENTRY_BYTES>();
    chunks.iter().map(|&[t0, t1, p0, p1, id @ ..]| AclEntry {
        tag: u16::from_le_bytes([t0, t1]),
        permissions: u16::from_le_bytes([p0, p1]),
        id: u32::from_le_bytes(id),
    })
}

impl Acl {
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let is_complete = bytes.strip_prefix(&VERSION)?.len() % ENTRY_BYTES == 0;
        Some(Self { entries: entries(bytes).collect() }).filter(|acl| is_complete && acl.is_valid())
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = VERSION.to_vec();
        for entry in &self.entries {
            bytes.extend(entry.tag.to_le_bytes());
            bytes.extend(entry.permissions.to_le_bytes());
            bytes.extend(entry.id.to_le_bytes());
        }
        bytes
    }

    /// Whether the ACL says more than the nine mode bits can.
    pub fn is_extended(&self) -> bool {
        self.count(MASK) > 0
    }

    /// The nine mode bits that correspond to the ACL.
    pub fn permissions(&self) -> u16 {
        let is_extended = self.is_extended();
        let bits = |entry: &AclEntry| Some(entry.permissions << entry.shift_in_mode(is_extended)?);
        self.entries.iter().filter_map(bits).sum()
    }

    /// Updates the ACL as `chmod` does.
    pub fn set_permissions(&mut self, permissions: u16) {
        let is_extended = self.is_extended();
        for entry in &mut self.entries {
            if let Some(shift) = entry.shift_in_mode(is_extended) {
                entry.permissions = (permissions >> shift) & 0o7;
            }
        }
    }

    fn count(&self, tag: u16) -> usize {
        self.entries.iter().filter(|entry| entry.tag == tag).count()
    }

    fn is_valid(&self) -> bool {
        let named = self.count(NAMED_USER) + self.count(NAMED_GROUP);
        let masks = self.count(MASK);
        [OWNER, OWNING_GROUP, OTHER].iter().all(|&tag| self.count(tag) == 1)
            && (masks == 1 || masks + named == 0)
            && self.entries.len() == 3 + named + masks
            && self.entries.is_sorted_by_key(|entry| entry.tag)
            && self.entries.iter().all(|entry| entry.permissions <= 0o7)
    }
}

impl AclEntry {
    /// The position of this entry's bits in the mode. If the ACL has a mask, the group bits mirror
    /// the mask.
    fn shift_in_mode(self, is_extended: bool) -> Option<u16> {
        match self.tag {
            OWNER => Some(6),
            OWNING_GROUP if !is_extended => Some(3),
            MASK => Some(3),
            OTHER => Some(0),
            _ => None,
        }
    }
}

/// The mode for a copy of a file that belongs to another group. Any user may be in that group or
/// outside it, so both classes get only the permissions that both had.
pub(crate) fn for_another_group(permissions: u32) -> u32 {
    let common = permissions & permissions >> 3 & 0o7;
    permissions & !0o077 | common << 3 | common
}

#[cfg(test)]
mod tests {
    use super::*;

    fn acl(entries: &[(u16, u16)]) -> Acl {
        let entries =
            entries.iter().map(|&(tag, permissions)| AclEntry { tag, permissions, id: 7 });
        Acl { entries: entries.collect() }
    }

    #[test]
    fn the_group_bits_follow_the_mask_when_there_is_one() {
        let mut list =
            acl(&[(OWNER, 6), (NAMED_USER, 7), (OWNING_GROUP, 4), (MASK, 7), (OTHER, 0)]);
        assert_eq!(list.permissions(), 0o670);
        list.set_permissions(0o4511);
        let expected =
            acl(&[(OWNER, 5), (NAMED_USER, 7), (OWNING_GROUP, 4), (MASK, 1), (OTHER, 1)]);
        assert_eq!(Acl::decode(&list.encode()), Some(expected));
    }

    #[test]
    fn malformed_lists_are_refused() {
        let plain = acl(&[(OWNER, 6), (OWNING_GROUP, 4), (OTHER, 4)]).encode();
        assert!(Acl::decode(&plain).is_some_and(|list| !list.is_extended()));
        for length in 0..plain.len() {
            assert_eq!(Acl::decode(&plain[..length]), None);
        }
        for entries in [
            &[(OWNER, 6), (NAMED_USER, 6), (OWNING_GROUP, 4), (OTHER, 4)][..],
            &[(OTHER, 4), (OWNING_GROUP, 4), (OWNER, 6)],
            &[(OWNER, 8), (OWNING_GROUP, 4), (OTHER, 4)],
            &[(OWNER, 6), (OWNING_GROUP, 4), (OTHER, 4), (0x40, 0)],
        ] {
            assert_eq!(Acl::decode(&acl(entries).encode()), None);
        }
    }
}
