//! A record of everything that a machine and all its copies have encrypted.

use std::collections::HashMap;

use parking_lot::Mutex;
use twox_hash::{XxHash3_64, XxHash3_128};

/// A hash of the plaintext, by a hash of the key and the nonce.
#[derive(Default)]
pub(crate) struct NonceLedger(Mutex<HashMap<u128, u64>>);

impl NonceLedger {
    /// Panics if the key with this fingerprint has encrypted anything else with `nonce`.
    pub(crate) fn record(&self, key: &[u8], nonce: u64, plaintext: &[&[u8]]) {
        let hash = plaintext.iter().fold(0, |seed, part| XxHash3_64::oneshot_with_seed(seed, part));
        let pair = XxHash3_128::oneshot(&[key, &nonce.to_le_bytes()].concat());
        let earlier = self.0.lock().insert(pair, hash);
        assert!(earlier.is_none_or(|it| it == hash), "a key and a nonce have met two plaintexts");
    }

    /// How many different pairs of a key and a nonce have been used.
    pub(crate) fn len(&self) -> usize {
        self.0.lock().len()
    }
}
