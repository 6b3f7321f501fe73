//! Locking the directories of new members, and emptying those of former members.

use std::io::{self, ErrorKind};
use std::path::Path;

use super::{Attachment, Candidate, visit_all};
use crate::backend::{
    Backend, HEARTBEAT_PREFIX, Host, LABEL_FILES, LOCK_FILE, SEGMENTS_DIRECTORY, shown,
};
use crate::pool::base::{CATALOG_DIRECTORY, Context, Refusal};
use crate::pool::label::{Label, LabelError, Slots};

/// Makes and locks the directories of all `candidates`. If any fails, what was made is removed.
pub(crate) fn acquire_all(
    context: &Context,
    candidates: &[Candidate],
) -> Result<Vec<Attachment>, Refusal> {
    for (index, candidate) in candidates.iter().enumerate() {
        candidates[..index].iter().try_for_each(|other| candidate.require_apart_from(other))?;
    }
    let paths: Vec<_> = candidates.iter().map(|candidate| candidate.path().to_owned()).collect();
    let (host, shared) = (&context.host, context.clone());
    let visit = move |_: &dyn Host, path: &Path| acquire(&shared, path);
    let (mut acquired, mut failure) = (Vec::new(), None);
    for (path, outcome) in
        paths.iter().zip(visit_all(host, &paths, context.access.io_timeout, visit))
    {
        match outcome {
            Ok(attachment) => acquired.push(attachment),
            Err(cause) => _ = failure.get_or_insert((path.clone(), cause)),
        }
    }
    let Some((path, cause)) = failure else { return Ok(acquired) };
    for attachment in acquired {
        if let Err(error) = undo_acquire(&*attachment.backend) {
            log::warn!("cannot remove the lock in {}: {error}", shown(&attachment.path));
        }
    }
    let has_lock = || host.open(&path).and_then(|backend| backend.exists(LOCK_FILE));
    let refusal = match cause.kind() {
        // Its lock file went when ours were removed, so two paths lead to one directory.
        ErrorKind::WouldBlock if matches!(has_lock(), Ok(false)) => Refusal::GivenTwice { path },
        ErrorKind::WouldBlock => Refusal::InUse { path, pool: None },
        _ => Refusal::Unusable { path, cause },
    };
    for candidate in candidates {
        if let Err(error) = candidate.remove_new_directories(&**host) {
            log::warn!("cannot remove {} again: {error}", shown(candidate.path()));
        }
    }
    Err(refusal)
}

pub(super) fn acquire(context: &Context, path: &Path) -> io::Result<Attachment> {
    context.host.make_directory(path)?;
    let backend = context.host.open(path)?;
    if backend.is_read_only()? {
        return Err(rustix::io::Errno::ROFS.into());
    }
    backend.lock(true)?;
    // The candidate was inspected without the lock.
    let is_taken = match Label::read(&*backend) {
        Ok(label) => label.pool != context.pool,
        Err(LabelError::TooNew(_)) => true,
        Err(LabelError::Io(cause)) if Slots::exist(&*backend)? => return Err(cause),
        Err(_) => false,
    };
    if is_taken {
        return Err(io::Error::new(ErrorKind::AlreadyExists, "another pool has just taken it"));
    }
    LABEL_FILES.iter().try_for_each(|slot| backend.remove(slot))?;
    // The lock file is what marks the leftovers of a crash as ours.
    backend.sync_directory("")?;
    Attachment::new(path, backend, None, context.read_log)
}

/// Removes the lock file, unless it has to mark leftovers as ours.
pub(super) fn undo_acquire(backend: &dyn Backend) -> io::Result<()> {
    let has_leftovers = backend.exists(CATALOG_DIRECTORY)? || backend.exists(SEGMENTS_DIRECTORY)?;
    if has_leftovers { Ok(()) } else { backend.remove(LOCK_FILE) }
}

/// Empties a former member's directory. The labels go last, so that what a crash leaves behind can
/// still be recognised.
pub(crate) fn wipe(backend: &dyn Backend) -> io::Result<()> {
    for directory in list_if_directory(backend, SEGMENTS_DIRECTORY)? {
        remove_with_contents(backend, &format!("{SEGMENTS_DIRECTORY}/{directory}"))?;
    }
    remove_with_contents(backend, SEGMENTS_DIRECTORY)?;
    remove_with_contents(backend, CATALOG_DIRECTORY)?;
    for name in backend.list("")?.iter().filter(|name| name.starts_with(HEARTBEAT_PREFIX)) {
        backend.remove(name)?;
    }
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

pub(crate) fn list_if_directory(backend: &dyn Backend, name: &str) -> io::Result<Vec<String>> {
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
