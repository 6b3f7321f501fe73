//! Getting the master key from the labels that were found, before any of them can be trusted.
//!
//! A label that someone has changed must not keep the pool from opening while the others are intact. So
//! the slots of all labels are tried. The slot that opened has to be in the authentic state too.

use std::cmp::Reverse;

use crate::crypto::{Key, KeySlot, Keyring, Secret, SlotKind};
use crate::pool::base::{Credential, PoolId, Refusal};
use crate::pool::label::State;

pub(super) struct Unlocked {
    pub key: Key,
    /// The slot that gave the key, and the secret that opened it.
    opened: Option<(KeySlot, Secret)>,
}

impl Unlocked {
    /// Applies `credential` to the states of the labels, of which there is at least one.
    pub fn new(
        credential: &Credential,
        pool: PoolId,
        mut states: Vec<&State>,
    ) -> Result<Self, Refusal> {
        states.retain(|state| state.member_list.encryption.is_some());
        if states.is_empty() {
            return Err(Refusal::NotEncrypted);
        }
        let secret = match credential {
            Credential::MasterKey(key) => return Ok(Self { key: key.clone(), opened: None }),
            Credential::Secret(secret) => secret,
        };
        states.sort_by_key(|state| Reverse(state.stamp));
        let keyrings = states.iter().filter_map(|state| state.keyring());
        let (mut slots, mut tried): (Vec<_>, _) =
            (keyrings.flat_map(Keyring::slots).collect(), Vec::new());
        // Trying a recovery slot takes no time, while each passphrase slot is slow on purpose.
        slots.sort_by_key(|slot| slot.kind != SlotKind::Recovery);
        for slot in slots {
            if !tried.contains(&slot)
                && let Some(key) = slot.open(secret, pool.0)?
            {
                return Ok(Self { key, opened: Some((slot.clone(), secret.clone())) });
            }
            tried.push(slot);
        }
        Err(wrong_key(secret))
    }

    /// Fails unless `chosen`, which is not forged, is encrypted and still accepts the secret.
    pub fn confirm(self, chosen: &State, pool: PoolId) -> Result<Key, Refusal> {
        let keyring = chosen.keyring().ok_or(Refusal::NotEncrypted)?;
        let Some((_, secret)) = self.opened.filter(|(slot, _)| !keyring.slots().contains(slot))
        else {
            return Ok(self.key);
        };
        for slot in keyring.slots() {
            if slot.open(&secret, pool.0)?.is_some_and(|key| key == self.key) {
                return Ok(self.key);
            }
        }
        Err(wrong_key(&secret))
    }
}

fn wrong_key(secret: &Secret) -> Refusal {
    Refusal::WrongKey { has_stray_white_space: secret.has_stray_white_space() }
}
