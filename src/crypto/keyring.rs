//! Key slots: copies of the master key, each encrypted with a passphrase or a recovery key.
//!
//! The labels store the keyring, so the order of all its fields is part of the format.

use std::fmt;
use std::sync::Arc;

use argon2::{Algorithm, Argon2, Params, Version};
use aws_lc_rs::hkdf;
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

use super::key::{Cipher, KEY_BYTES, Key, KeyBytes, Purpose, Salt, Tag};
use super::secret::Secret;
use crate::backend::Host;

const MAX_SLOTS: usize = 16;
const PASSES: u32 = 4;
/// A label that asks for more work than this is malformed, and must not exhaust the machine.
const MAX_MEMORY_KIB: u32 = 1 << 20;
const MAX_PASSES: u32 = 16;

#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum KeyringError {
    #[error("all {MAX_SLOTS} key slots are in use; remove one first")]
    Full,
    #[error("there is no key slot {0}; `twillfs key list` shows the slots")]
    NoSuchSlot(u8),
    #[error("an encrypted pool needs at least one key slot; add another key first")]
    LastSlot,
    #[error("the key slot has parameters that are out of range")]
    Malformed,
    #[error("cannot derive a key from the passphrase: {0}")]
    Derivation(argon2::Error),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Keyring {
    /// In order of their numbers.
    slots: Vec<KeySlot>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct KeySlot {
    pub(crate) number: u8,
    pub(crate) kind: SlotKind,
    /// That of the whole pool.
    cipher: Cipher,
    /// For deriving the slot's key from the secret.
    secret_salt: Salt,
    /// For the subkey of the slot's key that has encrypted the master key.
    subkey_salt: Salt,
    encrypted_key: [u8; KEY_BYTES],
    tag: Tag,
}

impl KeySlot {
    /// The first of `slots` that `secret` opens, and the master key in it. No slot is tried twice.
    pub(crate) fn open_any<'a>(
        mut slots: Vec<&'a Self>,
        secret: &Secret,
        pool: u64,
    ) -> Result<Option<(&'a Self, Key)>, KeyringError> {
        // Trying a recovery slot takes no time, while each passphrase slot is slow on purpose.
        slots.sort_by_key(|slot| slot.kind != SlotKind::Recovery);
        for (index, slot) in slots.iter().enumerate() {
            if !slots[..index].contains(slot)
                && let Some(key) = slot.open(secret, pool)?
            {
                return Ok(Some((slot, key)));
            }
        }
        Ok(None)
    }

    /// The master key of the pool with this id, if `secret` opens this slot.
    pub(crate) fn open(&self, secret: &Secret, pool: u64) -> Result<Option<Key>, KeyringError> {
        let key = |bytes| Key { bytes: Arc::new(bytes), cipher: self.cipher, pool };
        let Some(slot_key) = self.kind.derive(secret, self.secret_salt)? else { return Ok(None) };
        let decryptor = key(slot_key).decryptor(Purpose::KeySlot, self.subkey_salt);
        let mut bytes = KeyBytes::default();
        let is_right = decryptor.decrypt(0, &[], (&self.encrypted_key, &self.tag), &mut bytes[..]);
        Ok(is_right.then(|| key(bytes)))
    }
}

/// What opens a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum SlotKind {
    /// Argon2id with these costs makes each guess expensive.
    Passphrase { memory_kib: u32, passes: u32 },
    /// A recovery key is random, and too long to be guessed.
    Recovery,
}

impl SlotKind {
    fn is_plausible(self) -> bool {
        match self {
            Self::Passphrase { memory_kib, passes } => {
                (Params::MIN_M_COST..=MAX_MEMORY_KIB).contains(&memory_kib)
                    && (1..=MAX_PASSES).contains(&passes)
            }
            Self::Recovery => true,
        }
    }

    /// The slot's key, or `None` if `secret` cannot be of this kind.
    fn derive(self, secret: &Secret, salt: Salt) -> Result<Option<KeyBytes>, KeyringError> {
        let mut key = KeyBytes::default();
        match self {
            Self::Passphrase { memory_kib, passes } => {
                let params =
                    Params::new(memory_kib, passes, 1, None).map_err(KeyringError::Derivation)?;
                Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
                    .hash_password_into(secret.as_bytes(), &salt.0, &mut key[..])
                    .map_err(KeyringError::Derivation)?;
            }
            Self::Recovery => {
                let Some(random) = secret.as_recovery_key() else { return Ok(None) };
                let extracted = hkdf::Salt::new(hkdf::HKDF_SHA256, &salt.0).extract(&random[..]);
                let expanded = extracted.expand(&[b"twillfs recovery-key"], hkdf::HKDF_SHA256);
                expanded.and_then(|bytes| bytes.fill(&mut key[..])).expect("a key has 32 bytes");
            }
        }
        Ok(Some(key))
    }
}

/// The key of a slot that is to be added. A command derives it and sends it to the daemon, so the daemon
/// does not see the passphrase, and the command does not see the master key.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct NewSlot {
    kind: SlotKind,
    secret_salt: Salt,
    key: [u8; KEY_BYTES],
}

impl NewSlot {
    pub(crate) fn for_passphrase(secret: &Secret, host: &dyn Host) -> Result<Self, KeyringError> {
        let memory_kib = (host.limits().passphrase_memory_bytes >> 10) as u32;
        Self::derive(SlotKind::Passphrase { memory_kib, passes: PASSES }, secret, host)
    }

    /// A slot for a new recovery key, and that key.
    pub(crate) fn for_recovery(host: &dyn Host) -> (Self, Secret) {
        let secret = Secret::new_recovery_key(host);
        let slot = Self::derive(SlotKind::Recovery, &secret, host);
        (slot.expect("a new recovery key is well formed"), secret)
    }

    fn derive(kind: SlotKind, secret: &Secret, host: &dyn Host) -> Result<Self, KeyringError> {
        let secret_salt = Salt::random(host);
        let key = kind.derive(secret, secret_salt)?.ok_or(KeyringError::Malformed)?;
        Ok(Self { kind, secret_salt, key: *key })
    }
}

impl Drop for NewSlot {
    fn drop(&mut self) {
        self.key.zeroize();
    }
}

impl fmt::Debug for NewSlot {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("NewSlot").field("kind", &self.kind).finish_non_exhaustive()
    }
}

impl Keyring {
    /// Makes a master key for the pool with this id, and a keyring in which each of `slots` holds it.
    pub(crate) fn create(
        pool: u64,
        slots: &[NewSlot],
        host: &dyn Host,
    ) -> Result<(Self, Key), KeyringError> {
        Self::create_with(Cipher::fastest(), pool, slots, host)
    }

    pub(super) fn create_with(
        cipher: Cipher,
        pool: u64,
        slots: &[NewSlot],
        host: &dyn Host,
    ) -> Result<(Self, Key), KeyringError> {
        let mut bytes = KeyBytes::default();
        host.fill_with_entropy(&mut bytes[..]);
        let master = Key { bytes: Arc::new(bytes), cipher, pool };
        let mut keyring = Self { slots: Vec::new() };
        for slot in slots {
            keyring.add(slot, &master, host)?;
        }
        if slots.is_empty() { Err(KeyringError::LastSlot) } else { Ok((keyring, master)) }
    }

    pub(crate) fn slots(&self) -> &[KeySlot] {
        &self.slots
    }

    /// Stores `master` in a new slot, and returns its number, which is the lowest that is free.
    pub(crate) fn add(
        &mut self,
        new: &NewSlot,
        master: &Key,
        host: &dyn Host,
    ) -> Result<u8, KeyringError> {
        if !new.kind.is_plausible() {
            return Err(KeyringError::Malformed);
        }
        let is_free = |number: &u8| self.slots.iter().all(|slot| slot.number != *number);
        let number = (0..MAX_SLOTS as u8).find(is_free).ok_or(KeyringError::Full)?;
        let slot_key = Key { bytes: Arc::new(Zeroizing::new(new.key)), ..*master };
        let encryptor = slot_key.encryptor(Purpose::KeySlot, host);
        let mut encrypted_key = [0; KEY_BYTES];
        let tag = encryptor.encrypt(0, &[], &master.bytes[..], &mut encrypted_key);
        let (kind, secret_salt, subkey_salt) = (new.kind, new.secret_salt, encryptor.salt());
        self.slots.push(KeySlot {
            number,
            kind,
            cipher: master.cipher,
            secret_salt,
            subkey_salt,
            encrypted_key,
            tag,
        });
        self.slots.sort_by_key(|slot| slot.number);
        Ok(number)
    }

    pub(crate) fn remove(&mut self, number: u8) -> Result<(), KeyringError> {
        match self.slots.iter().position(|slot| slot.number == number) {
            None => Err(KeyringError::NoSuchSlot(number)),
            Some(_) if self.slots.len() == 1 => Err(KeyringError::LastSlot),
            Some(index) => {
                self.slots.remove(index);
                Ok(())
            }
        }
    }

    /// The master key of the pool with this id, if `secret` opens any slot.
    pub(crate) fn open(&self, secret: &Secret, pool: u64) -> Result<Option<Key>, KeyringError> {
        Ok(KeySlot::open_any(self.slots.iter().collect(), secret, pool)?.map(|(_, key)| key))
    }

    pub(crate) fn is_plausible(&self) -> bool {
        (1..=MAX_SLOTS).contains(&self.slots.len())
            && self.slots.is_sorted_by(|first, next| first.number < next.number)
            && self.slots.iter().all(|slot| slot.kind.is_plausible())
    }
}
