//! Noticing that another program has changed a backend, without reading its disk.
//!
//! Adding, removing or renaming a file changes its directory's modification time, which the kernel
//! keeps in memory. The time is recorded after each of our own changes, so any other is not ours. A
//! false alarm costs only an inventory of the backend.

use std::collections::BTreeMap;
use std::io;
use std::ops::Bound::{Excluded, Unbounded};

use parking_lot::Mutex;

/// A backend with many directories is checked over several calls.
const CHECKS_PER_CALL: usize = 32;

/// An inode's number and modification time, or `None` if nothing has the name.
pub(super) type FileVersion = Option<(u64, i64, u64)>;

/// Watches files and directories by name. Its lock is not held across I/O.
#[derive(Default)]
pub(super) struct TamperWatch(Mutex<State>);

#[derive(Default)]
struct State {
    watched: BTreeMap<String, Watched>,
    last_checked: String,
    has_alarm: bool,
}

#[derive(Default)]
struct Watched {
    /// `None` from a change of ours until the next check.
    known: Option<FileVersion>,
    changes_running: u32,
    changes_ended: u64,
}

impl TamperWatch {
    /// Runs `change`, which is ours and may alter the version of `name`.
    pub(super) fn run_own_change<T>(
        &self,
        name: &str,
        version: impl Fn(&str) -> io::Result<FileVersion>,
        change: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        self.check(name, &version)?;
        self.update(name, |watched| watched.changes_running += 1);
        let outcome = change();
        self.update(name, |watched| {
            (watched.known, watched.changes_running) = (None, watched.changes_running - 1);
            watched.changes_ended += 1;
        });
        outcome.and_then(|value| self.check(name, &version).map(|()| value))
    }

    /// Starts watching `name`, unless it is watched already.
    pub(super) fn watch(
        &self,
        name: &str,
        version: impl Fn(&str) -> io::Result<FileVersion>,
    ) -> io::Result<()> {
        let is_watched = self.0.lock().watched.contains_key(name);
        if is_watched { Ok(()) } else { self.check(name, version) }
    }

    /// Compares `name` with what is known of it, and watches it from now on.
    fn check(
        &self,
        name: &str,
        version: impl Fn(&str) -> io::Result<FileVersion>,
    ) -> io::Result<()> {
        let ended = self.update(name, |watched| watched.changes_ended);
        let version = version(name)?;
        let is_foreign = self.update(name, |watched| {
            let is_unchanged_by_us = watched.changes_running == 0 && watched.changes_ended == ended;
            is_unchanged_by_us
                && watched.known.replace(version).is_some_and(|known| known != version)
        });
        self.0.lock().has_alarm |= is_foreign;
        Ok(())
    }

    /// Whether a change that is not ours has shown since the last call.
    pub(super) fn take_alarm(
        &self,
        version: impl Fn(&str) -> io::Result<FileVersion>,
    ) -> io::Result<bool> {
        let mut state = self.0.lock();
        let later = state.watched.range::<str, _>((Excluded(&*state.last_checked), Unbounded));
        let count = state.watched.len().min(CHECKS_PER_CALL);
        let names: Vec<_> =
            later.chain(&state.watched).take(count).map(|(name, _)| name.clone()).collect();
        state.last_checked = names.last().cloned().unwrap_or_default();
        drop(state);
        names.iter().try_for_each(|name| self.check(name, &version))?;
        Ok(std::mem::take(&mut self.0.lock().has_alarm))
    }

    fn update<T>(&self, name: &str, update: impl FnOnce(&mut Watched) -> T) -> T {
        update(self.0.lock().watched.entry(name.to_owned()).or_default())
    }
}
