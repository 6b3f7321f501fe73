//! Taking a directory over for a new member, and emptying that of a former one.

use std::io::{self, ErrorKind};
use std::path::Path;

use crate::backend::{Backend, Host, LABEL_FILES, LOCK_FILE, SEGMENTS_DIRECTORY};
use crate::pool::discovery::attach::Attachment;
use crate::pool::label::slots::{Label, LabelError};
use crate::pool::{CATALOG_DIRECTORY, PoolId, hosts::heartbeat};

pub(in crate::pool) fn occupy(
    host: &dyn Host,
    path: &Path,
    pool: PoolId,
) -> io::Result<Attachment> {
    host.make_directory(path)?;
    let backend = host.open(path)?;
    if backend.is_read_only()? {
        return Err(rustix::io::Errno::ROFS.into());
    }
    backend.lock(true)?;
    // It was vetted without the lock.
    let is_taken = match Label::read(&*backend) {
        Ok(label) => label.pool != pool,
        Err(LabelError::TooNew(_)) => true,
        Err(LabelError::Io(cause)) if Label::exists(&*backend)? => return Err(cause),
        Err(_) => false,
    };
    if is_taken {
        return Err(io::Error::new(ErrorKind::AlreadyExists, "another pool has just taken it"));
    }
    LABEL_FILES.iter().try_for_each(|slot| backend.remove(slot))?;
    // The lock file is what marks the leftovers of a crash as ours.
    backend.sync_directory("")?;
    Attachment::unlabelled(path, backend)
}

/// Undoes [`occupy`]. Leftovers keep the lock file, which is what marks them as ours.
pub(in crate::pool) fn vacate(backend: &dyn Backend) -> io::Result<()> {
    let has_leftovers = backend.exists(CATALOG_DIRECTORY)? || backend.exists(SEGMENTS_DIRECTORY)?;
    if has_leftovers { Ok(()) } else { backend.remove(LOCK_FILE) }
}

pub(in crate::pool) fn lacks_lock(host: &dyn Host, path: &Path) -> bool {
    let has_lock = host.open(path).and_then(|it| it.exists(LOCK_FILE));
    matches!(has_lock, Ok(false))
}

/// Empties a former member's directory. The labels go last, so that what a crash leaves behind can
/// still be recognised.
pub(in crate::pool) fn wipe(backend: &dyn Backend) -> io::Result<()> {
    for directory in list_if_directory(backend, SEGMENTS_DIRECTORY)? {
        remove_with_contents(backend, &format!("{SEGMENTS_DIRECTORY}/{directory}"))?;
    }
    remove_with_contents(backend, SEGMENTS_DIRECTORY)?;
    remove_with_contents(backend, CATALOG_DIRECTORY)?;
    heartbeat::remove_files(backend, |_| true)?;
    LABEL_FILES.iter().chain(&[LOCK_FILE]).try_for_each(|name| backend.remove(name))?;
    backend.sync_directory("")
}

/// A directory that another program has made and filled there stays.
fn remove_with_contents(backend: &dyn Backend, directory: &str) -> io::Result<()> {
    let names = list_if_directory(backend, directory)?;
    let entries = names.iter().map(|name| format!("{directory}/{name}"));
    entries.chain([directory.to_owned()]).try_for_each(|entry| match backend.remove(&entry) {
        Err(error) if error.kind() == ErrorKind::DirectoryNotEmpty => Ok(()),
        outcome => outcome,
    })
}

fn list_if_directory(backend: &dyn Backend, name: &str) -> io::Result<Vec<String>> {
    match backend.list(name) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(Vec::new())
        }
        names => names,
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::backend::LocalHost;

    #[test]
    fn what_other_programs_have_left_does_not_keep_the_labels_from_being_wiped() {
        let scratch = tempfile::tempdir().unwrap();
        let at = |name: &str| scratch.path().join(name);
        for file in ["segments/.hidden", "segments/0/column", "segments/0/theirs/file", "label.0"] {
            fs::create_dir_all(at(file).parent().unwrap()).unwrap();
            fs::write(at(file), "").unwrap();
        }
        wipe(&*LocalHost.open(scratch.path()).unwrap()).unwrap();
        assert!(!at("label.0").exists() && !at("segments/0/column").exists());
        assert!(at("segments/0/theirs/file").exists());
    }
}
