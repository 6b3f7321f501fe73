//! Telling the names of snapshots from the words that name the pool.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::backend::{RawPath, shown};
use crate::cli::Failure;
use crate::cli::pool_argument::{PoolLocation, read_labels};
use crate::daemon::is_backend;

/// Takes the snapshots' names off the end of `words`, for those of `flags` that were not given.
pub(super) fn take_names<const N: usize>(
    words: &mut Vec<PathBuf>,
    flags: [Option<OsString>; N],
) -> Result<[Option<RawPath>; N], Failure> {
    let pool_words = match PoolLocation::find(&words[..1]) {
        Ok(PoolLocation::Mounted(_)) => 1,
        _ if flags[0].is_some() => words.len(),
        _ => count_backends(words)?,
    };
    let mut typed = words.split_off(pool_words).into_iter();
    let names = flags.map(|flag| flag.map(PathBuf::from).or_else(|| typed.next()).map(RawPath));
    match typed.next() {
        Some(extra) => {
            Err(Failure::Usage(format!("'{}' is one name too many; see --help", shown(extra))))
        }
        None => Ok(names),
    }
}

/// Takes the further names in `POOL --name A B C` off the end of `words`, of which `leading_words`
/// came before the flag. There are none if the whole pool follows the flag.
pub(super) fn take_further_names(
    words: &mut Vec<PathBuf>,
    leading_words: usize,
) -> Result<Vec<OsString>, Failure> {
    if leading_words == 0 || leading_words == words.len() {
        return Ok(Vec::new());
    }
    let first_name = match PoolLocation::find(&words[..1]) {
        Ok(PoolLocation::Mounted(_)) => leading_words,
        _ => count_backends(words)?.max(leading_words),
    };
    Ok(words.drain(first_name..).map(OsString::from).collect())
}

/// How many of `words` are backends. The rest are names, which have no slash.
fn count_backends(words: &[PathBuf]) -> Result<usize, Failure> {
    let is_path = |word: &PathBuf| word.as_os_str().as_bytes().contains(&b'/') || is_backend(word);
    let certain = words.iter().rposition(is_path).map_or(words.len(), |last| last + 1);
    if certain == words.len() {
        return Ok(certain);
    }
    // An absent backend in the working directory looks like a name, and only the pool can tell.
    PoolLocation::find(&words[..certain])?;
    let backends = read_labels(&words[..certain])?.backends;
    let members: Vec<_> = backends.into_iter().map(|backend| backend.path.0).collect();
    let is_member =
        |word: &PathBuf| std::path::absolute(word).is_ok_and(|path| members.contains(&path));
    Ok(words.iter().rposition(is_member).map_or(certain, |last| certain.max(last + 1)))
}

pub(super) fn required(name: Option<RawPath>, flag: &str) -> Result<RawPath, Failure> {
    name.ok_or_else(|| Failure::Usage(format!("name the snapshot after the pool, or with {flag}")))
}
