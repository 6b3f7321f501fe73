//! Keys, key slots and authenticated encryption. It does no I/O, and implements no primitive itself.
//!
//! ```text
//! passphrase --Argon2id--+
//!                        +--> a slot's key --decrypts--> master key --HKDF, with a salt--> subkeys
//! recovery key --HKDF----+
//! ```
//!
//! Only an [`Encryptor`] can encrypt, and each has a subkey from a new random salt. So its owner only has
//! to avoid repeating a nonce while it lives. Nothing that is stored can make a subkey encrypt again.

mod key;
mod keyring;
mod secret;
#[cfg(test)]
mod tests;

pub(crate) use key::{Encryptor, Key, Mac, Purpose, Salt, TAG_BYTES, Tag};
pub(crate) use keyring::{KeySlot, Keyring, KeyringError, NewSlot, SlotKind};
pub(crate) use secret::{MAX_KEY_FILE_BYTES, Secret};
