//! Measuring a member's free space, and removing files so that it never seems to dip.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use crate::backend::{Backend, FileName, Space};
use crate::pool::Member;
use crate::pool::placement::reading::Reading;

/// With less free than this, another program could fill the disk before that is noticed.
pub(crate) const NEARLY_FULL_BYTES: u64 = 1 << 30;

impl Member {
    /// Its filesystem's size, as last measured.
    pub(crate) fn space(&self) -> Space {
        self.reading().space
    }

    /// The largest that its filesystem has been. A ZFS dataset shrinks as its neighbours fill up.
    pub(crate) fn largest_size_bytes(&self) -> u64 {
        self.state.lock().gauge.largest_bytes
    }

    /// Whether its disk could be full at any moment.
    pub(crate) fn is_nearly_full(&self) -> bool {
        self.space().free_bytes < NEARLY_FULL_BYTES
    }

    pub(in crate::pool) fn reading(&self) -> Reading {
        self.state.lock().gauge.reading
    }

    pub(in crate::pool) fn measure_space(&self, backend: &dyn Backend) -> io::Result<()> {
        self.measure_after(backend, &mut 0, || Ok(()))
    }

    /// Runs `change`, and trades `freed_bytes` for a new measurement in one step.
    fn measure_after(
        &self,
        backend: &dyn Backend,
        freed_bytes: &mut u64,
        change: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let turn = Arc::clone(&self.state.lock().gauge.turn);
        let _turn = turn.lock();
        change()?;
        let space = backend.space()?;
        let gauge = &mut self.state.lock().gauge;
        gauge.note(space);
        gauge.reading.freeing_bytes -= std::mem::take(freed_bytes);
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
        member.state.lock().gauge.reading.freeing_bytes += bytes;
        Self { member, file, bytes }
    }

    pub(crate) fn member(&self) -> &Arc<Member> {
        &self.member
    }

    pub(crate) fn file(&self) -> &FileName {
        &self.file
    }

    /// Removes files from their member's `backend`. On a tight disk that is made durable, or a crash
    /// could take back room that accepted changes have counted on since.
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
        self.member.state.lock().gauge.reading.freeing_bytes -= self.bytes;
    }
}
