//! The key of a simulated pool, and the plaintext that must not reach its disks.

use std::path::Path;

use fastrand::Rng;

use crate::backend::simulated::Machine;
use crate::crypto::{NewSlot, Secret};
use crate::engine::Options;
use crate::jobs::{EncryptionState, FramingChange, Request, Status};
use crate::pool::{Compression, Credential, NewPool, Refusal, Settings};

/// What all longer writes and extended attributes begin with.
const PLANTED: &[u8] = b"planted secret";

/// Random bytes, of which only the first `1 << bits` values occur. With fewer than 8 bits they compress.
pub(crate) fn planted_noise(len: usize, bits: u32, rng: &mut Rng) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes.iter_mut().for_each(|byte| *byte >>= 8 - bits);
    if len >= 4 * PLANTED.len() {
        bytes[..PLANTED.len()].copy_from_slice(PLANTED);
    }
    bytes
}

/// The first file on `disk` whose name has this `prefix`, and that shows planted bytes.
pub(crate) fn find_plaintext(machine: &Machine, disk: &Path, prefix: &str) -> Option<String> {
    let has_planted = |bytes: Vec<u8>| bytes.windows(PLANTED.len()).any(|part| part == PLANTED);
    machine.files(disk, prefix).into_iter().find(|name| has_planted(machine.contents(disk, name)))
}

/// Requires that no backend of a pool shows plaintext, if its `status` says that it is encrypted.
pub(crate) fn require_no_plaintext(machine: &Machine, status: &Status) {
    for backend in status.backends.iter().filter(|_| status.encryption == EncryptionState::On) {
        let found = find_plaintext(machine, &backend.path, "");
        assert!(found.is_none(), "{} has plaintext in {found:?}", backend.path);
    }
}

/// The one secret that opens all slots of a pool, whenever that is encrypted.
pub(crate) struct Keys {
    pub slot: NewSlot,
    pub secret: Secret,
}

impl Keys {
    pub(crate) fn new(machine: &Machine) -> Self {
        let (slot, secret) = NewSlot::for_recovery(&*machine.host());
        Self { slot, secret }
    }

    /// Of any few consecutive seeds, most give a pool that compresses, and some an encrypted one.
    pub(crate) fn choose_pool(&self, settings: Settings, seed: u64) -> NewPool {
        let compression = if seed % 7 < 5 { Compression::ZSTD } else { Compression::OFF };
        let key_slots = Vec::from_iter(matches!(seed % 5, 0 | 3).then(|| self.slot.clone()));
        NewPool { settings, compression, key_slots }
    }

    /// A change of the compression, the encryption or the key slots.
    pub(crate) fn choose_request(&self, status: &Status, rng: &mut Rng) -> Request {
        let mut framing = FramingChange::default();
        match (rng.u8(..4), rng.choice(&status.key_slots)) {
            (0, Some(_)) => return Request::AddKey { slot: self.slot.clone() },
            (1, Some(slot)) => return Request::RemoveKey { slot: slot.slot },
            (0 | 1, None) => framing.key_slots.push(self.slot.clone()),
            _ => {
                framing.compression =
                    rng.choice(["off", "zstd", "zstd", "zstd:3"]).map(|it| it.parse().unwrap())
            }
        }
        Request::Convert { code: None, parity: None, width: None, framing }
    }

    /// Opens a pool as a person would, who gives the key when asked for it.
    pub(crate) fn unlock<T>(
        &self,
        options: &Options,
        open: impl Fn(&Options) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let credential = Some(Credential::Secret(self.secret.clone()));
        match open(options) {
            Err(Refusal::Locked) => open(&Options { credential, ..options.clone() }),
            outcome => outcome,
        }
    }
}
