//! Opening the files of the sources, and verifying that they are unchanged since they were read.

use std::collections::HashMap;
use std::ffi::CString;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use rustix::fs::{FileType, readlinkat};

use super::quarantine::Isolated;
use crate::engine::Digest;
use crate::import::error::SkipReason;
use crate::import::inode::{Attributes, DirectoryCache, Stat, open_entry, open_path};
use crate::import::plan::ImportPlan;
use crate::import::scan::{SourceDirectoryId, SourceFile, SourceName};

/// The `fcntl` that chooses the signal by which a lease is recalled.
const F_SETSIG: libc::c_int = 10;

/// The state of a source file when it was read.
pub(super) struct Original {
    pub stat: Stat,
    pub attributes: Attributes,
    pub symlink_target: Option<CString>,
    /// Set for a regular file, once all of its data has been read.
    pub digest: Option<Digest>,
}

/// One thread's access to the files of the sources.
pub(super) struct SourceFiles<'a> {
    pub plan: &'a ImportPlan,
    /// By source.
    directories: HashMap<usize, DirectoryCache>,
}

impl<'a> SourceFiles<'a> {
    pub fn new(plan: &'a ImportPlan) -> Self {
        Self { plan, directories: HashMap::new() }
    }

    pub fn directory(&mut self, id: SourceDirectoryId) -> io::Result<Arc<OwnedFd>> {
        let (source, listing) = (&self.plan.sources[id.source], &self.plan.listings[id.source]);
        let directories = self.directories.entry(id.source).or_insert_with(|| source.directories());
        directories.open(&listing.tree, id.number)
    }

    /// Opens a file for copying, and reads its present attributes.
    pub fn open(&mut self, file: &SourceFile) -> Result<(Original, File), SkipReason> {
        let stat = self.stat(&file.names[0])?;
        if stat.kind != file.stat.kind {
            return Err(SkipReason::Changed);
        }
        let open = self.hold(&file.names[0], &stat)?;
        require_same(&stat, Stat::of(&open))?;
        // Reading may take long, and must keep no writer waiting. This fails if there is no lease.
        _ = lease(&open, libc::F_UNLCK);
        let attributes = Attributes::for_copy(&open, &stat)?;
        let target = (stat.kind == FileType::Symlink).then(|| readlinkat(&open, "", Vec::new()));
        let symlink_target = target.transpose().map_err(io::Error::from)?;
        Ok((Original { stat, attributes, symlink_target, digest: None }, open))
    }

    /// Opens a file of any kind, unless a program has it open for writing. While the file is held,
    /// no other file can get its inode number, and writers wait if this user can have a lease.
    pub fn hold(&mut self, name: &SourceName, stat: &Stat) -> Result<File, SkipReason> {
        let open = if stat.is_file() { open_entry } else { open_path };
        match self.directory(name.parent).and_then(|parent| open(parent, &name.name)) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Err(SkipReason::InUse),
            opened => {
                let held = File::from(opened?);
                self.require_no_writer(name, &held).map(|()| held)
            }
        }
    }

    /// Takes or renews the lease. That also fails if a writer is waiting for an earlier lease to end.
    fn require_no_writer(&self, name: &SourceName, file: &File) -> Result<(), SkipReason> {
        let kind = self.plan.sources[name.parent.source].kind;
        match kind.knows_writers().then(|| lease(file, libc::F_RDLCK)) {
            Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => Err(SkipReason::InUse),
            // Leases are only for regular files, for their owners, and on some filesystems.
            _ => Ok(()),
        }
    }

    /// Fails unless the `isolated` entry, which had this `name`, is the `held` file, is as it was
    /// `then`, and has no writer. The change time is ignored, since renaming and unlinking update it.
    pub fn require_held(
        &self,
        isolated: &Isolated,
        name: &SourceName,
        held: &File,
        then: &Stat,
    ) -> Result<(), SkipReason> {
        self.require_no_writer(name, held)?;
        let now = Stat::uncached(&isolated.directory, &isolated.name)?;
        // Some FUSE filesystems derive the inode number from the path.
        let is_held = now.identity() == then.identity()
            || Stat::uncached(held, "").is_ok_and(|held| held.identity() == now.identity());
        let state = |stat: &Stat| {
            (stat.kind, stat.size_bytes, stat.times.modified, stat.owner, stat.permissions)
        };
        if is_held && state(&now) == state(then) { Ok(()) } else { Err(SkipReason::Changed) }
    }

    /// Fails unless each name of `file` still leads to the inode that was read, unchanged.
    pub fn require_unchanged(
        &mut self,
        file: &SourceFile,
        original: &Original,
    ) -> Result<(), SkipReason> {
        file.names.iter().try_for_each(|name| require_same(&original.stat, self.stat(name)))
    }

    fn stat(&mut self, name: &SourceName) -> io::Result<Stat> {
        Stat::uncached(self.directory(name.parent)?, &name.name)
    }
}

/// Fails if a file has changed or gone between `then` and `now`.
pub(super) fn require_same(then: &Stat, now: io::Result<Stat>) -> Result<(), SkipReason> {
    match now {
        Ok(now) if now.version() == then.version() => Ok(()),
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error.into()),
        _ => Err(SkipReason::Changed),
    }
}

/// Takes or releases a lease. The kernel grants a read lease only while nobody can write.
fn lease(file: &File, kind: libc::c_int) -> io::Result<()> {
    // SAFETY: both calls take an integer, and touch no memory. By default a lease is recalled with
    // SIGIO, which would end the process, whereas SIGURG is ignored.
    let failed = unsafe {
        libc::fcntl(file.as_raw_fd(), F_SETSIG, libc::SIGURG) < 0
            || libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, kind) < 0
    };
    if failed { Err(io::Error::last_os_error()) } else { Ok(()) }
}
