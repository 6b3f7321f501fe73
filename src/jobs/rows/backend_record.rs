//! What the pool stores about each backend across mounts.

use serde::{Deserialize, Serialize};

use crate::backend::PhysicalDisk;
use crate::catalog::{Table, count};
use crate::pool::Member;

impl Table for BackendRecord {
    const TAG: u8 = 54;
    type Key = u64;
    type Value = Self;
}

/// Keyed by the number in the member's id. A backend without a row has the default record.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct BackendRecord {
    #[serde(deserialize_with = "count")]
    pub checksum_errors: u64,
    #[serde(deserialize_with = "count")]
    pub io_errors: u64,
    #[serde(deserialize_with = "count")]
    pub errors_since_scrub: u64,
    /// The disks with serial numbers that the backend was last found on, so that one that fails to
    /// appear can still be identified.
    pub disks: Vec<PhysicalDisk>,
}

impl BackendRecord {
    /// This record, brought up to date with `member`.
    pub fn updated(&self, member: &Member) -> Self {
        let counters = member.counters();
        Self {
            checksum_errors: counters.checksum_errors,
            io_errors: counters.io_errors,
            errors_since_scrub: counters.errors_since_scrub,
            disks: disks_to_store(&self.disks, &member.disks()),
        }
    }
}

/// Device names change from boot to boot, which alone is not worth a write.
fn disks_to_store(stored: &[PhysicalDisk], found: &[PhysicalDisk]) -> Vec<PhysicalDisk> {
    let identified: Vec<_> = found.iter().filter(|disk| disk.serial.is_some()).cloned().collect();
    let is_known = |disk: &PhysicalDisk| stored.iter().any(|known| known.serial == disk.serial);
    let is_same = identified.len() == stored.len() && identified.iter().all(is_known);
    if found.is_empty() || is_same { stored.to_vec() } else { identified }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_is_remembered_until_the_backend_is_found_on_another() {
        let disk = |name: &str, serial: Option<&str>| {
            [PhysicalDisk { name: name.into(), model: None, serial: serial.map(Into::into) }]
        };
        let (first, second) = (disk("sda", Some("1")), disk("sda", Some("2")));
        assert_eq!(disks_to_store(&[], &first), first);
        assert_eq!(disks_to_store(&first, &[]), first);
        assert_eq!(disks_to_store(&first, &disk("sdb", Some("1"))), first);
        assert_eq!(disks_to_store(&first, &second), second);
        assert_eq!(disks_to_store(&first, &disk("loop0", None)), []);
    }
}
