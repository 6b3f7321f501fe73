//! Reading directories.
//!
//! An offset is an entry's cookie plus two, for `.` and `..`, so it means the same to any
//! descriptor and any later mount. A descriptor lists only the entries that existed when it was
//! opened or rewound, so a program that creates a file for each entry it reads still terminates.

use std::collections::HashMap;
use std::ffi::OsStr;

use fuser::FileHandle;
use parking_lot::Mutex;

use crate::fs::{Attributes, Error, Filesystem, InodeId};

const DOTS: [&str; 2] = [".", ".."];
/// About as many entries as fit in a page of the kernel's reply.
const BATCH_ENTRIES: usize = 32;

/// The open directory descriptors.
#[derive(Default)]
pub(crate) struct OpenDirectories(Mutex<Descriptors>);

#[derive(Default)]
struct Descriptors {
    issued: u64,
    /// The highest cookie that each descriptor lists.
    last_cookies: HashMap<u64, u64>,
}

impl OpenDirectories {
    pub fn open(&self, filesystem: &Filesystem, directory: InodeId) -> Result<FileHandle, Error> {
        let last_cookie = filesystem.last_cookie(directory)?;
        let mut descriptors = self.0.lock();
        descriptors.issued += 1;
        let handle = descriptors.issued;
        descriptors.last_cookies.insert(handle, last_cookie);
        Ok(FileHandle(handle))
    }

    pub fn close(&self, handle: FileHandle) {
        self.0.lock().last_cookies.remove(&handle.0);
    }

    /// Passes the entries after `offset` to `add`, each with its own offset, until `add` returns
    /// true because the reply is full.
    pub fn read(
        &self,
        filesystem: &Filesystem,
        (directory, handle): (InodeId, FileHandle),
        offset: u64,
        mut add: impl FnMut(u64, &OsStr, &Attributes) -> bool,
    ) -> Result<(), Error> {
        if offset == 0 {
            let last_cookie = filesystem.last_cookie(directory)?;
            self.0.lock().last_cookies.insert(handle.0, last_cookie);
        }
        let last_cookie = self.0.lock().last_cookies.get(&handle.0).copied().unwrap_or(u64::MAX);

        for (dot_offset, name) in (1..).zip(DOTS.map(OsStr::new)) {
            if dot_offset > offset && add(dot_offset, name, &filesystem.lookup(directory, name)?) {
                return Ok(());
            }
        }
        let shift = DOTS.len() as u64;
        let mut cookie = offset.saturating_sub(shift);
        while cookie < last_cookie {
            let batch = filesystem.list(directory, cookie, BATCH_ENTRIES)?;
            for entry in &batch {
                cookie = entry.cookie;
                if cookie > last_cookie || add(cookie + shift, &entry.name, &entry.attributes) {
                    return Ok(());
                }
            }
            if batch.len() < BATCH_ENTRIES {
                break;
            }
        }
        Ok(())
    }
}
