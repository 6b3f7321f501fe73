//! The state behind a mount, and the requests that take more than one call of the filesystem.

use std::cell::RefCell;
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};

use fuser::{Errno, INodeNo, Notifier, Request};

use super::listing::Listings;
use super::tuning::REQUEST_BYTES;
use super::{Options, convert, privileges};
use crate::fs::{Attributes, Changes, Error, Filesystem, InodeId, Kind};

/// A request cannot be interrupted, so one `copy_file_range` reads no more than this many buffers.
const COPY_STEPS: usize = 256;

pub(super) struct Server {
    pub filesystem: Arc<Filesystem>,
    notifier: Arc<OnceLock<Notifier>>,
    syncs_names: bool,
    pub listings: Listings,
}

impl Server {
    pub fn new(
        filesystem: Arc<Filesystem>,
        options: &Options,
        notifier: Arc<OnceLock<Notifier>>,
    ) -> Self {
        filesystem.await_forgets();
        let syncs_names = options.sync || options.dirsync;
        Self { filesystem, notifier, syncs_names, listings: Listings::default() }
    }

    pub fn serve<T>(
        &self,
        request: impl FnOnce(&Filesystem) -> Result<T, Error>,
    ) -> Result<T, Errno> {
        request(&self.filesystem).map_err(|error| convert::errno(&error))
    }

    /// Serves a request that changes a directory. The kernel leaves `dirsync` to us.
    pub fn serve_naming<T>(
        &self,
        request: impl FnOnce(&Filesystem) -> Result<T, Error>,
    ) -> Result<T, Errno> {
        self.serve(|filesystem| {
            let answer = request(filesystem)?;
            if self.syncs_names {
                filesystem.sync()?;
            }
            Ok(answer)
        })
    }

    /// Takes from a file the setuid and setgid bits that `rule` says it loses.
    pub fn revoke(
        &self,
        request: &Request,
        id: InodeId,
        rule: fn(&Request, &Attributes) -> Option<u16>,
    ) -> Result<(), Error> {
        let permissions = rule(request, &self.filesystem.attributes(id)?);
        if permissions.is_some() {
            self.filesystem.set_attributes(id, Changes { permissions, ..Changes::default() })?;
            // The reply will carry no mode, and the kernel must not run the file with the old one.
            // A negative offset spares the page cache, whose locks the caller may hold.
            if let Some(notifier) = self.notifier.get()
                && let Err(error) = notifier.inval_inode(INodeNo(id.0), -1, 0)
            {
                log::warn!("the kernel may show an outdated mode for inode {id}: {error}");
            }
        }
        Ok(())
    }

    pub fn set_attributes(
        &self,
        request: &Request,
        id: InodeId,
        mut changes: Changes,
        mut revokes: bool,
    ) -> Result<Attributes, Error> {
        if revokes || changes == Changes::default() {
            let file = self.filesystem.attributes(id)?;
            // `chown(-1, -1)` arrives empty, unflagged and with nobody's rights checked.
            revokes |= file.kind != Kind::Directory
                && request.uid().is_some_and(|uid| uid == file.uid || uid == 0);
            if revokes && changes.permissions.is_none() {
                changes.permissions = privileges::after_flagged_change(request, &file);
            }
        }
        self.filesystem.set_attributes(id, changes)
    }

    pub fn allocate(
        &self,
        request: &Request,
        id: InodeId,
        range: Range<u64>,
        mode: i32,
    ) -> Result<(), Error> {
        if mode & libc::FALLOC_FL_PUNCH_HOLE == 0 {
            self.filesystem.check_room(id, range.clone())?;
        }
        self.revoke(request, id, privileges::after_unflagged_write)?;
        if mode & (libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE) != 0 {
            self.filesystem.punch_hole(id, range.clone())?;
        }
        if mode & libc::FALLOC_FL_KEEP_SIZE == 0 {
            self.filesystem.extend(id, range.end)?;
        }
        Ok(())
    }

    /// Copies from the start of a range, and returns how much.
    pub fn copy(
        &self,
        (source, range): (InodeId, Range<u64>),
        (target, offset): (InodeId, u64),
    ) -> Result<u64, Error> {
        let mut copied_bytes = 0;
        for _ in 0..COPY_STEPS {
            let from = (source, range.start + copied_bytes..range.end);
            let to = (target, offset + copied_bytes);
            match with_buffer(REQUEST_BYTES, |buffer| self.filesystem.copy_some(from, to, buffer)) {
                Ok(0) => break,
                Ok(step_bytes) => copied_bytes += step_bytes,
                // The kernel must hear of what was copied; the caller's next call meets the error.
                Err(_) if copied_bytes > 0 => break,
                Err(error) => return Err(error),
            }
        }
        Ok(copied_bytes)
    }

    /// The answer to `listxattr`. As on ext4, only root sees the `trusted` names.
    pub fn xattr_list(&self, request: &Request, id: InodeId) -> Result<Vec<u8>, Error> {
        let is_shown =
            |name: &OsStr| request.uid() == Some(0) || !name.as_bytes().starts_with(b"trusted.");
        let mut list = Vec::new();
        for name in self.filesystem.xattr_names(id)?.iter().filter(|name| is_shown(name)) {
            list.extend_from_slice(name.as_bytes());
            list.push(0);
        }
        Ok(list)
    }
}

/// Lends this thread's buffer, which holds whatever it was last used for.
pub(super) fn with_buffer<T>(len: usize, borrower: impl FnOnce(&mut [u8]) -> T) -> T {
    thread_local! {
        static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
    }
    BUFFER.with_borrow_mut(|buffer| {
        if buffer.len() < len {
            buffer.resize(len, 0);
        }
        borrower(&mut buffer[..len])
    })
}
