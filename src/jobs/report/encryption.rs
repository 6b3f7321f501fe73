//! What the status says about a pool's encryption.

use serde::{Deserialize, Serialize};

use crate::crypto::SlotKind;
use crate::pool::Encryption;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum EncryptionState {
    Off,
    /// New data is encrypted, but the backends may still hold older plaintext.
    Converting,
    On,
    /// The pool is not mounted, and no key was given.
    Locked,
}

impl EncryptionState {
    pub(super) fn of(encryption: Option<&Encryption>) -> Self {
        encryption
            .map_or(Self::Off, |it| if it.is_converting { Self::Converting } else { Self::On })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct KeySlotStatus {
    pub slot: u8,
    pub kind: KeyKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum KeyKind {
    Passphrase,
    Recovery,
}

impl KeySlotStatus {
    pub(super) fn all(encryption: Option<&Encryption>) -> Vec<Self> {
        let kind = |kind| match kind {
            SlotKind::Passphrase { .. } => KeyKind::Passphrase,
            SlotKind::Recovery => KeyKind::Recovery,
        };
        let slots = encryption.into_iter().flat_map(|encryption| encryption.keyring.slots());
        slots.map(|slot| Self { slot: slot.number, kind: kind(slot.kind) }).collect()
    }
}
