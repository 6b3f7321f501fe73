//! The names that an import makes up: for a file whose own is taken, and for a quarantine.
//!
//! A file's depend on nothing but its own name, so a later run tries the same ones in the same order.

use std::ffi::{OsStr, OsString};
use std::iter;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use crate::engine::WORKSPACE;
use crate::fs::MAX_NAME_BYTES;

const MARK: &str = ".conflict-";
const QUARANTINE_PREFIX: &str = ".twillfs-removing-";
const SET_ASIDE_PREFIX: &str = ".twillfs-removing.";
/// A longer ending is no file type, and need not stay at the end.
const MAX_EXTENSION_BYTES: usize = 16;

/// `film.mkv`, `film.conflict-1.mkv`, `film.conflict-2.mkv`, and so on without end.
pub(super) fn candidates(name: &OsStr) -> impl Iterator<Item = OsString> {
    let own = iter::once(name.to_owned()).filter(|name| name != WORKSPACE);
    own.chain((1_u64..).map(|number| numbered(name.as_bytes(), number)))
}

/// Whether a name could be a candidate of another.
pub(super) fn is_marked(name: &OsStr) -> bool {
    name.as_bytes().windows(MARK.len()).any(|part| part == MARK.as_bytes())
}

/// The name of a directory in a source that holds files on their way out.
pub(super) fn quarantine_name(number: u64) -> OsString {
    format!("{QUARANTINE_PREFIX}{number}").into()
}

pub(super) fn is_quarantine(name: &OsStr) -> bool {
    let number = name.to_str().and_then(|name| name.strip_prefix(QUARANTINE_PREFIX)?.parse().ok());
    number.is_some_and(|number| quarantine_name(number) == name)
}

/// The name that a file has on its way out, on a source with no space for a quarantine directory.
pub(super) fn set_aside_name(name: &OsStr) -> OsString {
    [OsStr::new(SET_ASIDE_PREFIX), name].into_iter().collect()
}

/// The name that a file had before, if it has been set aside.
pub(super) fn name_before_set_aside(name: &OsStr) -> Option<&OsStr> {
    let rest = name.as_bytes().strip_prefix(SET_ASIDE_PREFIX.as_bytes())?;
    (!matches!(rest, b"" | b"." | b"..")).then(|| OsStr::from_bytes(rest))
}

fn numbered(name: &[u8], number: u64) -> OsString {
    let dot = name.iter().rposition(|byte| *byte == b'.');
    let dot = dot.filter(|dot| *dot > 0 && name.len() - dot <= MAX_EXTENSION_BYTES);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let mark = format!("{MARK}{number}");
    let mut kept = stem.len().min(MAX_NAME_BYTES - mark.len() - extension.len());
    if let Ok(text) = str::from_utf8(stem) {
        kept = text.floor_char_boundary(kept);
    }
    OsString::from_vec([&stem[..kept], mark.as_bytes(), extension].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn second(name: &str) -> String {
        candidates(OsStr::new(name)).nth(1).unwrap().into_string().unwrap()
    }

    #[test]
    fn a_name_keeps_its_type_and_stays_within_the_limit() {
        assert_eq!(second("film.2001.mkv"), "film.2001.conflict-1.mkv");
        assert_eq!(second(".profile"), ".profile.conflict-1");
        assert_eq!(second(WORKSPACE), ".twillfs-import.conflict-2");
        let long = second(&format!("a{}.mkv", "é".repeat(125)));
        assert_eq!(long, format!("a{}.conflict-1.mkv", "é".repeat(119)));
        assert!(is_marked(OsStr::new(&long)));
    }
}
