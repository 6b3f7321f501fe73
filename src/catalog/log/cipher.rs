//! The body of a record in an encrypted pool.
//!
//! ```text
//! 0      16                                 -16
//! | salt | the changes and zeros, encrypted | tag |
//! ```
//!
//! The tag also covers the record's place in the log, so records cannot be reordered or repeated.

use crate::backend::Host;
use crate::crypto::{Key, Purpose, Salt, TAG_BYTES};

const SALT_BYTES: usize = size_of::<Salt>();
pub(super) const OVERHEAD_BYTES: usize = SALT_BYTES + TAG_BYTES;

pub(super) fn encrypt(
    key: &Key,
    (writer, sequence): (u64, u64),
    changes: &[u8],
    host: &dyn Host,
) -> Vec<u8> {
    let (encryptor, mut ciphertext) = (key.encryptor(Purpose::Log, host), vec![0; changes.len()]);
    let tag = encryptor.encrypt(sequence, &writer.to_le_bytes(), changes, &mut ciphertext);
    [&encryptor.salt().0[..], &ciphertext, &tag].concat()
}

/// The changes in `body`, if it is authentic.
pub(super) fn decrypt(key: &Key, (writer, sequence): (u64, u64), body: &[u8]) -> Option<Vec<u8>> {
    let (salt, rest) = body.split_first_chunk()?;
    let (ciphertext, tag) = rest.split_last_chunk::<TAG_BYTES>()?;
    let mut changes = vec![0; ciphertext.len()];
    key.decryptor(Purpose::Log, Salt(*salt))
        .decrypt(sequence, &writer.to_le_bytes(), (ciphertext, tag), &mut changes)
        .then_some(changes)
}
