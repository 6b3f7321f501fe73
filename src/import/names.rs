//! The names that an import generates: for a file whose name is taken, and for a file being removed.
//!
//! A file's alternative names depend only on its own, so a later run tries them in the same order.

use std::ffi::{OsStr, OsString};
use std::iter;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use crate::engine::WORKSPACE;
use crate::fs::MAX_NAME_BYTES;

const CONFLICT_SUFFIX: &str = ".conflict-";
const QUARANTINE_PREFIX: &str = ".twillfs-removing-";
const REMOVAL_PREFIX: &str = ".twillfs-removing.";
/// A longer ending is not treated as a file extension.
const MAX_EXTENSION_BYTES: usize = 16;

/// `film.mkv`, `film.conflict-1.mkv`, `film.conflict-2.mkv`, and so on, endlessly.
pub(super) fn candidates(name: &OsStr) -> impl Iterator<Item = OsString> {
    let own = iter::once(name.to_owned()).filter(|name| name != WORKSPACE);
    own.chain((1_u64..).map(|number| numbered(name.as_bytes(), number)))
}

/// Whether a name could be the alternative name of another file.
pub(super) fn has_conflict_suffix(name: &OsStr) -> bool {
    name.as_bytes().windows(CONFLICT_SUFFIX.len()).any(|part| part == CONFLICT_SUFFIX.as_bytes())
}

/// The name of a directory in a source that holds files just before their removal.
pub(super) fn quarantine_name(number: u64) -> OsString {
    format!("{QUARANTINE_PREFIX}{number}").into()
}

pub(super) fn is_quarantine(name: &OsStr) -> bool {
    let number = name.to_str().and_then(|name| name.strip_prefix(QUARANTINE_PREFIX)?.parse().ok());
    number.is_some_and(|number| quarantine_name(number) == name)
}

/// The name that a file has just before its removal, on a source with no space for a quarantine.
pub(super) fn with_removal_prefix(name: &OsStr) -> OsString {
    [OsStr::new(REMOVAL_PREFIX), name].into_iter().collect()
}

/// The name that a file had before any interrupted move renamed it.
pub(super) fn without_removal_prefix(name: &OsStr) -> &OsStr {
    match name.as_bytes().strip_prefix(REMOVAL_PREFIX.as_bytes()) {
        None | Some(b"" | b"." | b"..") => name,
        Some(rest) => without_removal_prefix(OsStr::from_bytes(rest)),
    }
}

fn numbered(name: &[u8], number: u64) -> OsString {
    let dot = name.iter().rposition(|byte| *byte == b'.');
    let dot = dot.filter(|dot| *dot > 0 && name.len() - dot <= MAX_EXTENSION_BYTES);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let suffix = format!("{CONFLICT_SUFFIX}{number}");
    let mut kept = stem.len().min(MAX_NAME_BYTES - suffix.len() - extension.len());
    if let Ok(text) = str::from_utf8(stem) {
        kept = text.floor_char_boundary(kept);
    }
    OsString::from_vec([&stem[..kept], suffix.as_bytes(), extension].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn second(name: &str) -> String {
        candidates(OsStr::new(name)).nth(1).unwrap().into_string().unwrap()
    }

    #[test]
    fn a_name_keeps_its_extension_and_stays_within_the_limit() {
        assert_eq!(second("film.2001.mkv"), "film.2001.conflict-1.mkv");
        assert_eq!(second(".profile"), ".profile.conflict-1");
        assert_eq!(second(WORKSPACE), ".twillfs-import.conflict-2");
        let long = second(&format!("a{}.mkv", "é".repeat(125)));
        assert_eq!(long, format!("a{}.conflict-1.mkv", "é".repeat(119)));
        assert!(has_conflict_suffix(OsStr::new(&long)));
    }
}
