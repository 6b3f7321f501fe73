//! A key, and the subkeys that encrypt and authenticate on its behalf.

use std::fmt;
use std::sync::Arc;

use aws_lc_rs::aead::{self, Aad, LessSafeKey, NONCE_LEN, Nonce};
use aws_lc_rs::{hkdf, hmac};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::backend::Host;
#[cfg(test)]
use crate::backend::simulated::NonceLedger;

pub(super) const KEY_BYTES: usize = 32;
pub(crate) const TAG_BYTES: usize = 16;

pub(super) type KeyBytes = Zeroizing<[u8; KEY_BYTES]>;
pub(crate) type Tag = [u8; TAG_BYTES];
pub(crate) type Mac = [u8; 32];

/// The order of the variants is part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Cipher {
    Aes256Gcm,
    ChaCha20Poly1305,
}

impl Cipher {
    /// Without instructions for it, AES is slow.
    pub(super) fn fastest() -> Self {
        #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
        let has_aes = std::arch::is_x86_feature_detected!("aes");
        #[cfg(target_arch = "aarch64")]
        let has_aes = std::arch::is_aarch64_feature_detected!("aes");
        #[cfg(not(any(target_arch = "x86", target_arch = "x86_64", target_arch = "aarch64")))]
        let has_aes = false;
        if has_aes { Self::Aes256Gcm } else { Self::ChaCha20Poly1305 }
    }

    fn algorithm(self) -> &'static aead::Algorithm {
        match self {
            Self::Aes256Gcm => &aead::AES_256_GCM,
            Self::ChaCha20Poly1305 => &aead::CHACHA20_POLY1305,
        }
    }
}

/// What a subkey is for. Bytes that were protected for one purpose are refused for any other.
#[derive(Clone, Copy, strum::IntoStaticStr)]
#[strum(prefix = "twillfs ", serialize_all = "kebab-case")]
pub(crate) enum Purpose {
    Frames,
    Pages,
    Log,
    Label,
    KeySlot,
}

/// The random input from which a subkey is derived. It is not secret.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Salt(pub(crate) [u8; 16]);

impl Salt {
    pub(super) fn random(host: &dyn Host) -> Self {
        let mut salt = Self::default();
        host.fill_with_entropy(&mut salt.0);
        salt
    }
}

/// A pool's master key, or the key of one of its slots.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Key {
    pub(super) bytes: Arc<KeyBytes>,
    pub(super) cipher: Cipher,
    /// The id of the pool, on which every subkey depends.
    pub(super) pool: u64,
}

impl Key {
    /// A subkey that has never been used.
    pub(crate) fn encryptor(&self, purpose: Purpose, host: &dyn Host) -> Encryptor {
        let salt = Salt::random(host);
        Encryptor {
            subkey: LessSafeKey::new(self.derive(purpose, salt, self.cipher.algorithm())),
            salt,
            #[cfg(test)]
            ledger: host.nonce_ledger().map(|ledger| {
                let subkey: hmac::Key = self.derive(purpose, salt, hmac::HMAC_SHA256);
                (ledger, hmac::sign(&subkey, b"fingerprint").as_ref().to_vec())
            }),
        }
    }

    /// The subkey of the [`Encryptor`] that had this `salt`.
    pub(crate) fn decryptor(&self, purpose: Purpose, salt: Salt) -> Decryptor {
        Decryptor(LessSafeKey::new(self.derive(purpose, salt, self.cipher.algorithm())))
    }

    pub(crate) fn mac(&self, purpose: Purpose, message: &[u8]) -> Mac {
        let mac = hmac::sign(&self.mac_key(purpose), message);
        mac.as_ref().try_into().expect("HMAC-SHA-256 has 32 bytes")
    }

    pub(crate) fn has_made(&self, mac: &Mac, purpose: Purpose, message: &[u8]) -> bool {
        hmac::verify(&self.mac_key(purpose), message, mac).is_ok()
    }

    fn mac_key(&self, purpose: Purpose) -> hmac::Key {
        self.derive(purpose, Salt::default(), hmac::HMAC_SHA256)
    }

    fn derive<Algorithm, Subkey>(&self, purpose: Purpose, salt: Salt, kind: Algorithm) -> Subkey
    where
        Algorithm: hkdf::KeyType,
        Subkey: for<'a> From<hkdf::Okm<'a, Algorithm>>,
    {
        let extracted = hkdf::Salt::new(hkdf::HKDF_SHA256, &salt.0).extract(&self.bytes[..]);
        let info = [&self.pool.to_le_bytes()[..], <&str>::from(purpose).as_bytes()];
        extracted.expand(&info, kind).expect("a subkey is short enough for HKDF").into()
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Key").finish_non_exhaustive()
    }
}

/// A new subkey. Its owner must give it each nonce at most once.
pub(crate) struct Encryptor {
    subkey: LessSafeKey,
    salt: Salt,
    /// Where each use is recorded, and a fingerprint of the subkey.
    #[cfg(test)]
    ledger: Option<(Arc<NonceLedger>, Vec<u8>)>,
}

impl Encryptor {
    /// What has to be stored in order to decrypt.
    pub(crate) fn salt(&self) -> Salt {
        self.salt
    }

    /// Encrypts `plaintext` into `ciphertext`, which has the same length. The tag also covers
    /// `associated`, which is not encrypted.
    pub(crate) fn encrypt(
        &self,
        nonce: u64,
        associated: &[u8],
        plaintext: &[u8],
        ciphertext: &mut [u8],
    ) -> Tag {
        #[cfg(test)]
        if let Some((ledger, subkey)) = &self.ledger {
            ledger.record(subkey, nonce, &[associated, plaintext]);
        }
        let (mut tag, nonce, associated) = (Tag::default(), widened(nonce), Aad::from(associated));
        self.subkey
            .seal_out_of_place_scatter(nonce, associated, plaintext, ciphertext, &[], &mut tag)
            .expect("the ciphertext is as long as the plaintext");
        tag
    }
}

pub(crate) struct Decryptor(LessSafeKey);

impl Decryptor {
    /// Decrypts `ciphertext` into `plaintext`, and says whether it is authentic. If it is not,
    /// `plaintext` must not be used.
    #[must_use]
    pub(crate) fn decrypt(
        &self,
        nonce: u64,
        associated: &[u8],
        (ciphertext, tag): (&[u8], &[u8]),
        plaintext: &mut [u8],
    ) -> bool {
        let (nonce, associated) = (widened(nonce), Aad::from(associated));
        // The library would accept a shorter tag.
        tag.len() == TAG_BYTES
            && self.0.open_separate_gather(nonce, associated, ciphertext, tag, plaintext).is_ok()
    }
}

fn widened(nonce: u64) -> Nonce {
    let mut bytes = [0; NONCE_LEN];
    bytes[..size_of::<u64>()].copy_from_slice(&nonce.to_le_bytes());
    Nonce::assume_unique_for_key(bytes)
}
