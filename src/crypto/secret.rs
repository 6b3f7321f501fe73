//! What a person gives to unlock a pool: a passphrase, or a recovery key.

use std::fmt;
use std::sync::Arc;

use zeroize::Zeroizing;

use super::key::{KEY_BYTES, KeyBytes};
use crate::backend::Host;

pub(crate) const MAX_KEY_FILE_BYTES: usize = 64 << 10;

const UTF_8_MARK: &[u8] = b"\xef\xbb\xbf";
const UTF_16_MARKS: [&[u8]; 2] = [b"\xff\xfe", b"\xfe\xff"];
/// A recovery key is written as groups of this many bytes.
const GROUP_BYTES: usize = 4;

/// Why some bytes are no secret.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum SecretError {
    #[error("it is empty")]
    Empty,
    #[error("it is longer than {} KiB", MAX_KEY_FILE_BYTES >> 10)]
    TooLong,
    #[error("it is saved as UTF-16; save it as UTF-8")]
    Utf16,
}

/// Any bytes. They are erased from memory when the last copy is dropped, and never printed by accident.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Secret(Arc<Zeroizing<Vec<u8>>>);

impl Secret {
    /// The secret in a key file, or in a line that was typed. The byte order mark and the final line
    /// endings that an editor may have added are not part of it.
    pub(crate) fn parse(contents: &[u8]) -> Result<Self, SecretError> {
        if contents.len() > MAX_KEY_FILE_BYTES {
            return Err(SecretError::TooLong);
        }
        if UTF_16_MARKS.iter().any(|mark| contents.starts_with(mark)) {
            return Err(SecretError::Utf16);
        }
        let text = contents.strip_prefix(UTF_8_MARK).unwrap_or(contents);
        let last = text.iter().rposition(|byte| !matches!(byte, b'\r' | b'\n'));
        Ok(Self(Arc::new(text[..=last.ok_or(SecretError::Empty)?].to_vec().into())))
    }

    /// Random bytes, in groups of hexadecimal digits.
    pub(super) fn new_recovery_key(host: &dyn Host) -> Self {
        let mut random = KeyBytes::default();
        host.fill_with_entropy(&mut random[..]);
        // It has its full size from the start, so that growing leaves no copy behind.
        let mut text = Zeroizing::new(Vec::with_capacity(3 * KEY_BYTES));
        for (index, byte) in random.iter().enumerate() {
            text.extend((index > 0 && index % GROUP_BYTES == 0).then_some(b'-'));
            text.extend([byte >> 4, byte & 15].map(|digit| b"0123456789abcdef"[digit as usize]));
        }
        Self(Arc::new(text))
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Bytes that [`Self::parse`] turns into this secret, even if it begins like a byte order mark.
    pub(crate) fn as_key_file(&self) -> Zeroizing<Vec<u8>> {
        let is_ambiguous =
            UTF_16_MARKS.into_iter().chain([UTF_8_MARK]).any(|mark| self.0.starts_with(mark));
        [if is_ambiguous { UTF_8_MARK } else { &[] }, &self.0].concat().into()
    }

    /// Its bytes as a recovery key, in which case, hyphens and white space do not matter.
    pub(super) fn as_recovery_key(&self) -> Option<KeyBytes> {
        let is_separator = |byte: &&u8| **byte == b'-' || byte.is_ascii_whitespace();
        let mut digits = self.0.iter().filter(|byte| !is_separator(byte));
        let mut next_digit = || char::from(*digits.next()?).to_digit(16);
        let mut key = KeyBytes::default();
        for byte in key.iter_mut() {
            *byte = (next_digit()? << 4 | next_digit()?) as u8;
        }
        digits.next().is_none().then_some(key)
    }

    /// Whether it has something that is easily overlooked, and that makes it another passphrase.
    pub(crate) fn has_stray_white_space(&self) -> bool {
        self.0.trim_ascii().len() < self.0.len() || self.0.contains(&b'\n')
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Secret").finish_non_exhaustive()
    }
}
