//! The pool's history: what was done to it and what happened to it.
//!
//! Commands and other entries are numbered and trimmed separately, so that a script that takes a
//! snapshot every minute cannot push out the record of a failure. Writing an entry deletes the
//! oldest, so neither log grows beyond `Limits::history_entries`.

use std::fmt::Display;

use serde::{Deserialize, Serialize};

use super::{unix_seconds, write};
use crate::catalog::{MAX_COUNT, Rows, tables};
use crate::pool::{Fault, Pool};
use crate::store::Store;

const MAX_MESSAGE_BYTES: usize = 500;

tables! {
    /// Maps (log, number in that log) to the entry's position across both logs, and the entry.
    History = 55: (u64, u64) => (u64, HistoryEntry);
}

/// The serialised form is both the stored format and what `twillfs history --json` prints.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct HistoryEntry {
    /// In seconds since 1970.
    pub time: u64,
    /// [`Self::COMMAND`], `job-started`, `repaired` or the name of an event.
    pub event: String,
    pub message: String,
}

impl HistoryEntry {
    pub const COMMAND: &str = "command";

    /// An entry for the present time. A long message is truncated.
    pub fn new(pool: &Pool, event: &str, message: impl Display) -> Self {
        let mut message = message.to_string().replace(char::is_control, " ");
        if message.len() > MAX_MESSAGE_BYTES {
            message.replace_range(message.floor_char_boundary(MAX_MESSAGE_BYTES - 3).., "...");
        }
        Self { time: unix_seconds(pool.host().now()), event: event.into(), message }
    }

    fn log(&self) -> usize {
        usize::from(self.event == Self::COMMAND)
    }
}

/// All entries, in the order in which they were made, whatever the clock showed.
pub(crate) fn read(store: &Store) -> Result<Vec<HistoryEntry>, Fault> {
    let mut rows = store.catalog().scan::<History>(.., usize::MAX)?;
    rows.sort_by_key(|(_, (position, _))| *position);
    Ok(rows.into_iter().map(|(_, (_, entry))| entry).collect())
}

/// Appends `entries`, which are durable after the next commit. Calls must not overlap.
pub(crate) fn append(store: &Store, entries: &[HistoryEntry]) -> Result<(), Fault> {
    let next_number = |log| -> Result<u64, Fault> {
        let last = store.catalog().last::<History>((log, 0)..(log, MAX_COUNT))?;
        Ok(last.map_or(0, |((_, number), _)| number + 1))
    };
    let mut next = [next_number(0)?, next_number(1)?];
    let kept = store.pool().limits().history_entries;
    write(store, |rows| {
        for entry in entries {
            let (log, number) = (entry.log() as u64, next[entry.log()]);
            rows.put::<History>(&(log, number), &(next[0] + next[1], entry.clone()));
            if let Some(oldest) = number.checked_sub(kept) {
                rows.delete::<History>(&(log, oldest));
            }
            next[entry.log()] += 1;
        }
    })
}
