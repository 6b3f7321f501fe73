//! The open regular files, and what their descriptors allow.
//!
//! The kernel does not say when a file is mapped. But a mapping keeps its descriptor open, and a
//! writable shared mapping needs a descriptor that is open for both reading and writing.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fuser::FileHandle;
use parking_lot::Mutex;

use crate::fs::InodeId;

/// The flags that a file was opened with. They travel in the file handle, and take no memory here.
#[derive(Clone, Copy)]
pub(crate) struct Descriptor(pub i32);

impl Descriptor {
    pub fn of(handle: FileHandle) -> Self {
        Self(handle.0 as i32)
    }

    pub fn handle(self) -> FileHandle {
        FileHandle(self.0 as u64)
    }

    fn reads(self) -> bool {
        self.0 & libc::O_ACCMODE != libc::O_WRONLY
    }

    pub fn writes(self) -> bool {
        self.0 & libc::O_ACCMODE != libc::O_RDONLY
    }

    pub fn can_dirty_mapped_pages(self) -> bool {
        self.reads() && self.writes()
    }

    pub fn appends(self) -> bool {
        self.0 & libc::O_APPEND != 0
    }

    /// `O_SYNC` includes the bit of `O_DSYNC`, and `fcntl` can change neither.
    pub fn is_synchronous(self) -> bool {
        self.0 & libc::O_DSYNC != 0
    }
}

#[derive(Default)]
pub(crate) struct OpenFiles {
    files: Mutex<HashMap<InodeId, OpenFile>>,
    stale_marks_issued: AtomicU64,
}

/// Identifies one event after which a file's cached pages may be stale. An eviction clears only the
/// mark that it was started for, and not a later one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct StaleMark(u64);

#[derive(Default, PartialEq, Eq)]
struct OpenFile {
    readers: u64,
    writers: u64,
    /// The descriptors that count as both readers and writers.
    read_writers: u64,
    /// Set while the kernel may have cached bytes that the file does not have. This outlasts the
    /// descriptors.
    stale_mark: Option<StaleMark>,
    /// The offset of a page that was evicted, and that no read or write can have filled since.
    evicted_page: Option<u64>,
    has_just_lost_capabilities: bool,
}

impl OpenFiles {
    /// Returns whether the kernel may keep the pages that it has cached.
    ///
    /// Telling the kernel to drop the pages does not clear the stale mark. The kernel ignores that
    /// when it opens a file for its own purposes, as for `lsattr`, and a second `open` may return
    /// before the first.
    pub fn open(&self, id: InodeId, descriptor: Descriptor) -> bool {
        let mut files = self.files.lock();
        let file = files.entry(id).or_default();
        file.readers += u64::from(descriptor.reads());
        file.writers += u64::from(descriptor.writes());
        file.read_writers += u64::from(descriptor.can_dirty_mapped_pages());
        !(descriptor.reads() && file.stale_mark.is_some())
    }

    /// If this was the last descriptor of a file whose pages are marked stale, the caller must
    /// evict them and call [`note_all_evicted`](Self::note_all_evicted).
    #[must_use]
    pub fn close(&self, id: InodeId, descriptor: Descriptor) -> Option<StaleMark> {
        let mut files = self.files.lock();
        let file = files.get_mut(&id)?;
        file.readers -= u64::from(descriptor.reads());
        file.writers -= u64::from(descriptor.writes());
        file.read_writers -= u64::from(descriptor.can_dirty_mapped_pages());
        file.evicted_page = None;
        file.has_just_lost_capabilities &= file.writers > 0;
        if *file == OpenFile::default() {
            files.remove(&id);
            return None;
        }
        file.stale_mark.filter(|_| file.readers + file.writers == 0)
    }

    pub fn note_all_evicted(&self, id: InodeId, stale_mark: StaleMark) {
        if let Entry::Occupied(mut entry) = self.files.lock().entry(id) {
            entry.get_mut().stale_mark.take_if(|latest| *latest == stale_mark);
            if *entry.get() == OpenFile::default() {
                entry.remove();
            }
        }
    }

    /// Whether the kernel may hold pages of the file that were dirtied through a mapping.
    pub fn may_have_dirty_pages(&self, id: InodeId) -> bool {
        self.files.lock().get(&id).is_some_and(|file| file.read_writers > 0)
    }

    /// The files for which [`may_have_dirty_pages`](Self::may_have_dirty_pages) holds.
    pub fn with_dirty_pages(&self) -> Vec<InodeId> {
        self.select(|file| file.read_writers > 0)
    }

    fn select(&self, is_selected: fn(&OpenFile) -> bool) -> Vec<InodeId> {
        self.files.lock().iter().filter(|(_, file)| is_selected(file)).map(|(id, _)| *id).collect()
    }

    /// Makes each later `open` for reading drop the pages of a file that is open.
    pub fn mark_pages_stale(&self, id: InodeId) {
        if let Some(file) = self.files.lock().get_mut(&id) {
            file.stale_mark = Some(self.new_stale_mark());
        }
    }

    /// The files that can be read through a descriptor.
    pub fn being_read(&self) -> Vec<InodeId> {
        self.select(|file| file.readers > 0)
    }

    /// If nobody has the file open for reading, leaves the eviction to the next such `open`, and
    /// returns true.
    pub fn defer_eviction(&self, id: InodeId) -> bool {
        let mut files = self.files.lock();
        let unread = files.get_mut(&id).filter(|file| file.readers == 0);
        unread.map(|file| file.stale_mark = Some(self.new_stale_mark())).is_some()
    }

    fn new_stale_mark(&self) -> StaleMark {
        StaleMark(self.stale_marks_issued.fetch_add(1, Relaxed))
    }

    /// Notes that the page at `offset` is to be evicted. Returns false if it has been already.
    pub fn note_eviction(&self, id: InodeId, offset: u64) -> bool {
        let mut files = self.files.lock();
        files.get_mut(&id).is_none_or(|file| file.evicted_page.replace(offset) != Some(offset))
    }

    /// Notes a read or write, with which the kernel may fill any page.
    pub fn note_transfer(&self, id: InodeId) {
        if let Some(file) = self.files.lock().get_mut(&id) {
            file.evicted_page = None;
        }
    }

    /// Notes the removal of a file's capabilities, if a write can be the reason.
    pub fn note_lost_capabilities(&self, id: InodeId) {
        if let Some(file) = self.files.lock().get_mut(&id) {
            file.has_just_lost_capabilities = file.writers > 0;
        }
    }

    pub fn take_lost_capabilities(&self, id: InodeId) -> bool {
        let mut files = self.files.lock();
        files.get_mut(&id).is_some_and(|file| std::mem::take(&mut file.has_just_lost_capabilities))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: InodeId = InodeId(7);
    const READER: Descriptor = Descriptor(libc::O_RDONLY);
    const WRITER: Descriptor = Descriptor(libc::O_WRONLY);

    fn refuse_a_write(files: &OpenFiles) -> StaleMark {
        files.open(FILE, WRITER);
        assert!(files.defer_eviction(FILE));
        files.close(FILE, WRITER).unwrap()
    }

    #[test]
    fn pages_are_stale_until_an_eviction_that_began_after_the_last_refusal() {
        let files = OpenFiles::default();
        let [first, second] = [(); 2].map(|()| refuse_a_write(&files));
        files.note_all_evicted(FILE, first);
        for _ in 0..2 {
            assert!(!files.open(FILE, READER));
            assert!(files.close(FILE, READER) == Some(second));
        }
        files.note_all_evicted(FILE, second);
        assert!(files.files.lock().is_empty());
        assert!(files.open(FILE, READER));
    }
}
