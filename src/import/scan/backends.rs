//! Recognising a backend of any pool by its contents, whichever path leads to it.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;

use crate::backend::{BLOCK_BYTES, LABEL_FILES, LOCK_FILE, SEGMENTS_DIRECTORY};
use crate::import::inode::{Stat, open_entry};
use crate::pool::CATALOG_DIRECTORY;
use crate::pool::label::MAGIC;

/// Whether a directory with these names is a backend, or one of the directories in a backend. A view
/// may show such a subdirectory without its parent.
pub(super) fn is_part_of_backend(directory: impl AsFd, names: &[OsString]) -> io::Result<bool> {
    let has = |wanted: &str| names.iter().any(|name| name == wanted);
    let has_catalog = has("reserve.space")
        || has("reserve.catalog")
        || ["pages", "log.0", "log.1"].into_iter().all(has);
    let has_columns = !names.is_empty() && names.iter().all(|name| is_column(name));
    let is_candidate = has(LOCK_FILE) || LABEL_FILES.into_iter().any(has);
    Ok(has_catalog || has_columns || (is_candidate && is_backend(directory)?))
}

/// Whether a name is `START-SERIAL`, with a start on a block boundary.
fn is_column(name: &OsStr) -> bool {
    let number = |text: &str| u64::from_str_radix(text, 16).ok().filter(|_| text.len() == 16);
    let parts = name.to_str().and_then(|name| name.split_once('-'));
    let numbers = parts.and_then(|(start, serial)| number(start).zip(number(serial)));
    numbers.is_some_and(|(start, _)| start % BLOCK_BYTES as u64 == 0)
}

/// Whether a directory has a label, or so many other parts of a backend that its labels must have
/// been damaged.
pub(super) fn is_backend(directory: impl AsFd) -> io::Result<bool> {
    let find = |name: &str| Stat::find(&directory, name);
    let mut parts = 0;
    for name in LABEL_FILES {
        if find(name)?.is_some_and(|stat| stat.is_file()) {
            let mut start = Vec::new();
            let label = File::from(open_entry(&directory, name)?);
            label.take(MAGIC.len() as u64).read_to_end(&mut start)?;
            if start == MAGIC {
                return Ok(true);
            }
            parts += 1;
        }
    }
    parts += usize::from(find(LOCK_FILE)?.is_some_and(|stat| stat.is_file()));
    parts += usize::from(find(SEGMENTS_DIRECTORY)?.is_some_and(|stat| stat.is_directory()));
    Ok(parts >= 2 && find(CATALOG_DIRECTORY)?.is_some_and(|stat| stat.is_directory()))
}
