//! Getting the master key from the labels that were found, before any of them can be trusted.
//!
//! A label that someone has changed must not keep the pool from opening while the others are intact. So
//! the slots of all labels are tried. The slot that opened has to be in the authentic state too.

use std::cmp::Reverse;

use crate::crypto::{Key, KeySlot, Keyring, Secret};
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
        let slots = states.iter().filter_map(|state| state.keyring()).flat_map(Keyring::slots);
        let opened = KeySlot::open_any(slots.collect(), secret, pool.0)?;
        let (slot, key) = opened.ok_or_else(|| Refusal::wrong_key(secret))?;
        Ok(Self { key, opened: Some((slot.clone(), secret.clone())) })
    }

    /// Fails unless `chosen`, which is not forged, is encrypted and still accepts the secret.
    pub fn confirm(self, chosen: &State, pool: PoolId) -> Result<Key, Refusal> {
        let keyring = chosen.keyring().ok_or(Refusal::NotEncrypted)?;
        let Some((_, secret)) = self.opened.filter(|(slot, _)| !keyring.slots().contains(slot))
        else {
            return Ok(self.key);
        };
        let key = keyring.open(&secret, pool.0)?.filter(|key| *key == self.key);
        key.ok_or_else(|| Refusal::wrong_key(&secret))
    }
}
