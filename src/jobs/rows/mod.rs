//! What jobs and background tasks keep in the catalog.
//!
//! The order of the fields is the stored format. The tags are 48 for the jobs, 49 for the controls,
//! 50 for the record of damage, 52 for the defragmenting worklist, 53 for the scrub schedule, 54 for
//! the backends' records and 55 for the history. Only format 1 writes tag 51.

mod backend_record;
pub(super) mod history;
mod job;

use std::time::SystemTime;

use crate::pool::Fault;
use crate::store::{DataTransaction, Store};
pub(crate) use backend_record::BackendRecord;
pub(crate) use history::HistoryEntry;
pub(crate) use job::{Controls, Departure, JobId, Progress};

/// Applies `change`, which is durable after the next commit. It uses the space that is reserved for
/// deleting, so it works on a full pool.
pub(crate) fn write(store: &Store, change: impl FnOnce(&mut DataTransaction)) -> Result<(), Fault> {
    store.admit()?;
    let mut rows = store.begin()?;
    change(&mut rows);
    rows.apply();
    Ok(())
}

/// A time as rows and reports hold it: whole seconds since 1970, and zero for anything earlier.
pub(crate) fn unix_seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_secs())
}
