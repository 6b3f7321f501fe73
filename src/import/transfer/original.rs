//! A file in a source: opening it, and making sure that it is still what was read.

use std::collections::HashMap;
use std::ffi::{CString, OsStr};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;

use rustix::fs::{FileType, Mode, OFlags, openat, readlinkat};

use crate::engine::Digest;
use crate::import::attributes::{Attributes, Handle};
use crate::import::error::Obstacle;
use crate::import::plan::{Item, Name, Plan};
use crate::import::stat::Stat;
use crate::import::tree::{Opener, open_entry};

/// The `fcntl` that chooses the signal by which a lease is recalled.
const F_SETSIG: libc::c_int = 10;

/// What a file was when it was read.
pub(super) struct Original {
    pub stat: Stat,
    pub attributes: Attributes,
    /// Of a symbolic link.
    pub target: Option<CString>,
    /// Of a regular file, once all of it has been read.
    pub digest: Option<Digest>,
}

/// One thread's way to the files of the sources.
pub(super) struct Originals<'a> {
    pub plan: &'a Plan,
    /// By source.
    openers: HashMap<usize, Opener>,
}

impl<'a> Originals<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        Self { plan, openers: HashMap::new() }
    }

    pub fn folder(&mut self, source: usize, folder: usize) -> io::Result<Arc<OwnedFd>> {
        let opener =
            self.openers.entry(source).or_insert_with(|| self.plan.sources[source].opener());
        opener.open(&self.plan.listings[source].tree, folder)
    }

    /// Looks at an item as it is now, and opens it if it is a regular file.
    pub fn open(&mut self, item: &Item) -> Result<(Original, Option<File>), Obstacle> {
        let Name { source, folder, name } = &item.names[0];
        let folder = self.folder(*source, *folder).map_err(Obstacle::Unreadable)?;
        let stat = Stat::afresh(&folder, name).map_err(Obstacle::Unreadable)?;
        if stat.kind != item.stat.kind {
            return Err(Obstacle::Changed);
        }
        let file = stat.is_file().then(|| self.open_unwritten(&item.names[0])).transpose()?;
        let handle = match &file {
            Some(file) => {
                require_same(&stat, Stat::of(file))?;
                // Reading may take long, and is to keep nobody waiting. This fails if there is none.
                _ = lease(file, libc::F_UNLCK);
                Handle::Open(file.as_fd())
            }
            None => Handle::Named(folder.as_fd(), name),
        };
        let attributes = Attributes::to_copy(handle, &stat).map_err(Obstacle::Unreadable)?;
        let target =
            (stat.kind == FileType::Symlink).then(|| readlinkat(&folder, name, Vec::new()));
        let target = target.transpose().map_err(Obstacle::unreadable)?;
        Ok((Original { stat, attributes, target, digest: None }, file))
    }

    /// Opens a regular file that nobody has open for writing. Where this user can have a lease,
    /// nobody does until it is closed.
    fn open_unwritten(&mut self, name: &Name) -> Result<File, Obstacle> {
        let folder = self.folder(name.source, name.folder);
        let opened = folder.and_then(|folder| open_entry(folder, &name.name)).map(File::from);
        let file = opened.map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => Obstacle::InUse,
            _ => Obstacle::Unreadable(error),
        })?;
        self.require_no_writer(name, &file).map(|()| file)
    }

    /// Takes or renews the lease. That also fails if a writer is waiting for an earlier lease to end.
    fn require_no_writer(&self, name: &Name, file: &File) -> Result<(), Obstacle> {
        match self.plan.sources[name.source].knows_writers.then(|| lease(file, libc::F_RDLCK)) {
            Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => Err(Obstacle::InUse),
            // Only owners get leases, and not on every filesystem.
            _ => Ok(()),
        }
    }

    /// Opens a file of any kind for its removal. While it is open, no other file can get its inode
    /// number, and writers wait for the lease.
    pub fn hold(&mut self, name: &Name, original: &Original) -> Result<File, Obstacle> {
        if original.stat.is_file() {
            return self.open_unwritten(name);
        }
        let folder = self.folder(name.source, name.folder).map_err(Obstacle::Unreadable)?;
        let how = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        openat(folder, &name.name, how, Mode::empty()).map(File::from).map_err(Obstacle::unreadable)
    }

    /// Fails unless `entry` in `directory`, which had this `name`, is the `held` file, unchanged and with
    /// no writer. The change time is not compared, since renaming and unlinking move it.
    pub fn require_held(
        &self,
        (directory, entry): (&OwnedFd, &OsStr),
        name: &Name,
        held: &File,
        original: &Original,
    ) -> Result<(), Obstacle> {
        if original.stat.is_file() {
            self.require_no_writer(name, held)?;
        }
        let (then, now) = (&original.stat, Stat::afresh(directory, entry));
        let now = now.map_err(Obstacle::Unreadable)?;
        // Some FUSE filesystems derive the inode number from the path.
        let is_held = now.identity() == then.identity()
            || Stat::afresh(held, OsStr::new("")).is_ok_and(|it| it.identity() == now.identity());
        let traits =
            |it: &Stat| (it.kind, it.size_bytes, it.times.modified, it.owner, it.permissions);
        if is_held && traits(&now) == traits(then) { Ok(()) } else { Err(Obstacle::Changed) }
    }

    /// Fails unless each name of an item leads to the file that was read, unchanged.
    pub fn require_unchanged(&mut self, item: &Item, original: &Original) -> Result<(), Obstacle> {
        item.names.iter().try_for_each(|name| {
            let folder = self.folder(name.source, name.folder);
            require_same(&original.stat, folder.and_then(|it| Stat::afresh(it, &name.name)))
        })
    }
}

impl Original {
    /// Fails if the file has been changed since it was opened.
    pub fn require_unchanged(&self, file: &File) -> Result<(), Obstacle> {
        require_same(&self.stat, Stat::afresh(file, OsStr::new("")))
    }
}

fn require_same(then: &Stat, now: io::Result<Stat>) -> Result<(), Obstacle> {
    match now {
        Ok(now) if now.stamp() == then.stamp() => Ok(()),
        Err(error) if error.kind() != ErrorKind::NotFound => Err(Obstacle::Unreadable(error)),
        _ => Err(Obstacle::Changed),
    }
}

/// Takes or gives up a lease. The kernel grants one for reading only while nobody can write.
fn lease(file: &File, kind: libc::c_int) -> io::Result<()> {
    // SAFETY: both calls take an integer, and touch no memory. By default a lease is recalled with
    // SIGIO, which would end the process, whereas SIGURG is ignored.
    let failed = unsafe {
        libc::fcntl(file.as_raw_fd(), F_SETSIG, libc::SIGURG) < 0
            || libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, kind) < 0
    };
    if failed { Err(io::Error::last_os_error()) } else { Ok(()) }
}
