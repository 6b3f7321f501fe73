//! Measuring a member's free space, and removing files so that it never seems to drop for a moment.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Member;
use crate::backend::{Backend, FileName, Space};

/// With less free space than this, another program could fill the disk before that is noticed.
pub(crate) const NEARLY_FULL_BYTES: u64 = 1 << 30;

impl Member {
    /// Its filesystem's size, as last measured.
    pub(crate) fn space(&self) -> Space {
        self.gauge.lock().space
    }

    /// The largest that its filesystem has been. A ZFS dataset shrinks as its neighbours fill up.
    pub(crate) fn largest_size_bytes(&self) -> u64 {
        self.gauge.lock().largest_bytes
    }

    /// Whether its disk could be full at any moment.
    pub(crate) fn is_nearly_full(&self) -> bool {
        self.space().free_bytes < NEARLY_FULL_BYTES
    }

    /// Whether a write of the catalog has found its disk full since that was last forgotten.
    pub(crate) fn has_run_out(&self) -> bool {
        self.has_run_out.load(Relaxed)
    }

    pub(crate) fn forget_running_out(&self) {
        self.has_run_out.store(false, Relaxed);
    }

    pub(super) fn measure_space(&self, backend: &dyn Backend) -> io::Result<()> {
        self.measure_after(backend, &mut 0, || Ok(()))
    }

    /// Runs `change`, and then replaces the expected `freed_bytes` by a new measurement in one step.
    fn measure_after(
        &self,
        backend: &dyn Backend,
        freed_bytes: &mut u64,
        change: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let turn = Arc::clone(&self.gauge.lock().turn);
        let _turn = turn.lock();
        change()?;
        let space = backend.space()?;
        let gauge = &mut self.gauge.lock();
        gauge.note(space);
        gauge.freeing_bytes -= std::mem::take(freed_bytes);
        Ok(())
    }
}

/// A file that is to be removed, whose space counts as coming back for as long as this lives.
pub(crate) struct Freeing {
    member: Arc<Member>,
    file: FileName,
    bytes: u64,
}

impl Freeing {
    pub(crate) fn new(member: Arc<Member>, file: FileName, bytes: u64) -> Self {
        member.gauge.lock().freeing_bytes += bytes;
        Self { member, file, bytes }
    }

    pub(crate) fn member(&self) -> &Arc<Member> {
        &self.member
    }

    pub(crate) fn file(&self) -> &FileName {
        &self.file
    }

    /// Removes files from their member's `backend`. On a nearly full disk that is made durable, or
    /// a crash could take back space that later changes have relied on.
    pub(crate) fn carry_out(files: Vec<Self>, backend: &dyn Backend) -> io::Result<()> {
        let mut directories = BTreeSet::new();
        for mut freeing in files {
            let Self { member, file, bytes } = &mut freeing;
            if member.is_nearly_full() {
                directories.insert(file.directory().to_owned());
            }
            member.measure_after(backend, bytes, || backend.remove(file.as_str()))?;
        }
        directories.iter().try_for_each(|directory| match backend.exists(directory)? {
            true => backend.sync_directory(directory),
            false => Ok(()),
        })
    }
}

impl Drop for Freeing {
    fn drop(&mut self) {
        self.member.gauge.lock().freeing_bytes -= self.bytes;
    }
}
