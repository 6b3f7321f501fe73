//! Checking that a directory may become a member. Nothing is written to it.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::backend::{
    Backend, Buffer, FileName, HEARTBEAT_PREFIX, Host, LABEL_FILES, LOCK_FILE, PhysicalDisk,
    SEGMENTS_DIRECTORY, Space, would_be_readable_by_all,
};
use crate::pool::base::{CATALOG_DIRECTORY, Refusal, list};
use crate::pool::label::{Label, LabelError, Slots};

/// A directory that may become a member.
#[derive(Clone, Debug)]
pub(crate) struct Candidate {
    path: PathBuf,
    /// The nearest directory that exists, which is `path` itself unless that has to be made.
    existing: PathBuf,
    /// The highest of its ancestors that is on the same filesystem.
    top: PathBuf,
    space: Space,
    disks: Arc<[PhysicalDisk]>,
}

impl Candidate {
    /// Accepts a directory that is new or empty. What an interrupted attempt to add it left behind
    /// does not count, as long as no column is among it.
    pub(in crate::pool) fn inspect(
        host: &dyn Host,
        typed: &Path,
        is_former_member: impl Fn(&Label) -> bool,
    ) -> Result<Self, Refusal> {
        let path = host.resolve(typed).map_err(|cause| Refusal::unusable(typed, cause))?;
        if path.starts_with("/dev") && !path.starts_with("/dev/shm") {
            return Err(Refusal::Device { path: typed.to_owned() });
        }
        let failed = |cause| Refusal::unusable(&path, cause);
        let (existing, backend) = nearest_directory(host, &path).map_err(failed)?;
        let has_label =
            |outer: &&Path| host.open(outer).is_ok_and(|backend| Label::read(&*backend).is_ok());
        if let Some(outer) = path.ancestors().skip(1).find(has_label) {
            return Err(Refusal::Nested { inner: path.clone(), outer: outer.to_owned() });
        }
        if existing == path {
            let label = Label::read(&*backend);
            if let Some(label) = label.as_ref().ok().filter(|label| !is_former_member(label)) {
                let pool = label.pool.to_string();
                return Err(Refusal::AlreadyMember { path: path.clone(), pool });
            }
            if let Some(entry) = first_foreign_entry(&*backend).map_err(failed)? {
                return Err(Refusal::NotEmpty { path: path.clone(), entry });
            }
            // A spare or a metadata backend has no column, so only its label tells it from leftovers.
            match label {
                Err(LabelError::TooNew(what)) => return Err(Refusal::TooNew { path, what }),
                Err(LabelError::Io(cause)) if Slots::exist(&*backend).map_err(failed)? => {
                    return Err(failed(cause));
                }
                _ => {}
            }
        }
        let space = backend.space().map_err(failed)?;
        let disks = backend.disks().map_err(failed)?.into();
        let shares_space = |outer: &&Path| {
            let outer = host.open(outer).and_then(|backend| backend.space());
            outer.is_ok_and(|outer| outer.device == space.device)
        };
        let top = existing.ancestors().skip(1).take_while(shares_space).last().unwrap_or(existing);
        Ok(Self { existing: existing.to_owned(), top: top.to_owned(), path, space, disks })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Where its filesystem is mounted.
    pub(crate) fn filesystem_top(&self) -> &Path {
        &self.top
    }

    pub(crate) fn space(&self) -> Space {
        self.space
    }

    pub(crate) fn disks(&self) -> Arc<[PhysicalDisk]> {
        Arc::clone(&self.disks)
    }

    /// Requires that the two are not one directory, and that neither lies within the other.
    pub(crate) fn require_apart_from(&self, other: &Self) -> Result<(), Refusal> {
        if self.path == other.path {
            return Err(Refusal::GivenTwice { path: self.path.clone() });
        }
        self.refuse_nesting(&other.path)
    }

    pub(in crate::pool) fn refuse_nesting(&self, other: &Path) -> Result<(), Refusal> {
        let nested = [(self.path(), other), (other, self.path())]
            .into_iter()
            .find(|(inner, outer)| inner != outer && inner.starts_with(outer));
        nested.map_or(Ok(()), |(inner, outer)| {
            Err(Refusal::Nested { inner: inner.to_owned(), outer: outer.to_owned() })
        })
    }

    /// Removes the directories that were made for it, as far as they are empty.
    pub(super) fn remove_new_directories(&self, host: &dyn Host) -> io::Result<()> {
        for made in self.path.ancestors().take_while(|made| *made != self.existing) {
            if let (Ok(directory), Some(parent)) = (host.open(made), made.parent())
                && let Some(name) = made.file_name().and_then(|name| name.to_str())
                && directory.list("")?.is_empty()
            {
                host.open(parent)?.remove(name)?;
            }
        }
        Ok(())
    }
}

/// Refuses a directory on this machine in which every user could read a backend's files.
pub(crate) fn refuse_if_readable_by_all(path: &Path) -> Result<(), Refusal> {
    match would_be_readable_by_all(path) {
        true => Err(Refusal::ReadableByAll { path: path.to_owned() }),
        false => Ok(()),
    }
}

fn nearest_directory<'a>(
    host: &dyn Host,
    path: &'a Path,
) -> io::Result<(&'a Path, Arc<dyn Backend>)> {
    match (host.open(path), path.parent()) {
        (Err(error), Some(parent)) if error.kind() == ErrorKind::NotFound => {
            nearest_directory(host, parent)
        }
        (opened, _) => Ok((path, opened?)),
    }
}

fn first_foreign_entry(backend: &dyn Backend) -> io::Result<Option<String>> {
    let mut entries = backend.list("")?;
    entries.retain(|entry| entry != "lost+found");
    let has = |name: &str| entries.iter().any(|entry| entry == name);
    // Our lock file is empty, and is made before anything else.
    let mut probe = Buffer::scratch(1);
    let lock = FileName::cached(LOCK_FILE);
    let is_ours = has(LOCK_FILE)
        && backend.read(&lock, 0, &mut probe).is_ok_and(|len| len == 0)
        && (!has(SEGMENTS_DIRECTORY) || backend.list(SEGMENTS_DIRECTORY)?.is_empty());
    let ours = [LOCK_FILE, CATALOG_DIRECTORY, SEGMENTS_DIRECTORY, LABEL_FILES[0], LABEL_FILES[1]];
    let is_known = |entry: &str| ours.contains(&entry) || entry.starts_with(HEARTBEAT_PREFIX);
    Ok(entries.iter().find(|entry| !is_ours || !is_known(entry)).cloned())
}

pub(crate) fn shared_device_warning(candidates: &[Candidate]) -> Option<String> {
    let sharers = |disks| {
        candidates.iter().filter(|other| PhysicalDisk::any_shared(disks, &other.disks)).count()
    };
    let shared: Vec<_> = candidates
        .iter()
        .filter(|candidate| sharers(&candidate.disks) > 1)
        .map(|candidate| candidate.path.clone())
        .collect();
    (!shared.is_empty()).then(|| {
        let shared = list(&shared);
        format!("{shared} share a device, and fail together if it does; give each backend a disk of its own")
    })
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::backend::LocalHost;
    use crate::pool::base::{Access, Context, LogRange, PoolId};
    use crate::pool::discovery::directory::{acquire, undo_acquire};
    use crate::pool::label::frame;

    #[test]
    fn leftovers_are_accepted_but_no_label_that_is_too_new_or_unreadable() {
        let scratch = tempfile::tempdir().unwrap();
        let label = scratch.path().join(LABEL_FILES[0]);
        let (host, read_log) =
            (Arc::new(LocalHost), |_: &dyn Backend, _: &[u8]| LogRange::default());
        let context = Context { pool: PoolId(1), host, access: Access::default(), read_log };
        let inspected = || Candidate::inspect(&LocalHost, scratch.path(), |_| false);
        fs::write(scratch.path().join(LOCK_FILE), "").unwrap();
        fs::create_dir(scratch.path().join(CATALOG_DIRECTORY)).unwrap();
        inspected().unwrap();
        undo_acquire(&*acquire(&context, scratch.path()).unwrap().backend).unwrap();
        inspected().unwrap();
        fs::write(&label, "torn").unwrap();
        inspected().unwrap();

        fs::write(&label, frame(1, 1 << 40, b"")).unwrap();
        assert!(matches!(inspected(), Err(Refusal::TooNew { .. })));
        assert!(acquire(&context, scratch.path()).is_err() && label.exists());

        // Reading a directory fails, also for root.
        fs::remove_file(&label).unwrap();
        fs::create_dir(&label).unwrap();
        assert!(matches!(inspected(), Err(Refusal::Unusable { .. })));
    }
}
