//! Paths that survive a trip through JSON, whatever bytes they hold.

use std::ffi::OsString;
use std::fmt::{self, Write};
use std::ops::Deref;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

/// A path whose text form is safe to print and reversible: a backslash is doubled, and each byte of a
/// control character or of invalid UTF-8 is written `\xNN`. It is shown and serialised that way.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct RawPath(pub PathBuf);

impl Deref for RawPath {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.0
    }
}

impl<P: AsRef<Path>> From<&P> for RawPath {
    fn from(path: &P) -> Self {
        Self(path.as_ref().to_owned())
    }
}

/// `path` in the form that messages show.
pub(crate) fn shown(path: impl AsRef<Path>) -> RawPath {
    RawPath::from(&path)
}

impl fmt::Display for RawPath {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fn escape(bytes: &[u8], out: &mut fmt::Formatter<'_>) -> fmt::Result {
            bytes.iter().try_for_each(|byte| write!(out, "\\x{byte:02x}"))
        }
        for chunk in self.0.as_os_str().as_bytes().utf8_chunks() {
            for character in chunk.valid().chars() {
                if character == '\\' {
                    out.write_str("\\\\")?;
                } else if disturbs_a_terminal(character) {
                    escape(character.encode_utf8(&mut [0; 4]).as_bytes(), out)?;
                } else {
                    out.write_char(character)?;
                }
            }
            escape(chunk.invalid(), out)?;
        }
        Ok(())
    }
}

/// Control characters, and those that break a line or reverse the text after them.
fn disturbs_a_terminal(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

impl From<RawPath> for String {
    fn from(path: RawPath) -> Self {
        path.to_string()
    }
}

impl TryFrom<String> for RawPath {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        const MALFORMED: &str = "a backslash in a path must start \\\\ or \\xNN";
        let digit = |byte: &u8| char::from(*byte).to_digit(16).ok_or(MALFORMED);
        let mut bytes = Vec::with_capacity(text.len());
        let mut rest = text.as_bytes();
        loop {
            let (byte, tail) = match rest {
                [] => return Ok(Self(OsString::from_vec(bytes).into())),
                [b'\\', b'\\', tail @ ..] => (b'\\', tail),
                [b'\\', b'x', high, low, tail @ ..] => {
                    ((digit(high)? * 16 + digit(low)?) as u8, tail)
                }
                [b'\\', ..] => return Err(MALFORMED),
                [byte, tail @ ..] => (*byte, tail),
            };
            bytes.push(byte);
            rest = tail;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn path(bytes: &[u8]) -> RawPath {
        RawPath(OsString::from_vec(bytes.to_vec()).into())
    }

    #[test]
    fn only_what_could_mislead_is_escaped() {
        assert_eq!(path("/disks/größe 1".as_bytes()).to_string(), "/disks/größe 1");
        assert_eq!(path(b"a\\b\n\x1b[2J\xff").to_string(), r"a\\b\x0a\x1b[2J\xff");
    }

    #[test]
    fn a_stray_backslash_is_refused() {
        for text in [r"a\", r"\x4", r"\xzz", r"\n"] {
            assert!(RawPath::try_from(text.to_owned()).is_err(), "{text}");
        }
    }

    proptest! {
        #[test]
        fn any_bytes_come_back(bytes: Vec<u8>) {
            let text = path(&bytes).to_string();
            prop_assert!(!text.chars().any(char::is_control));
            let back = RawPath::try_from(text).unwrap();
            prop_assert_eq!(back.as_os_str().as_bytes(), bytes);
        }
    }
}
