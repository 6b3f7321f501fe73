//! What background work keeps in the catalog, whatever the kind of job.
//!
//! The order of the fields is the stored format. The tags are 48 and 51 for the jobs, 49 for the
//! controls, 50 for the record of damage, 52 for what is yet to be defragmented, 53 for the scrub
//! schedule, 54 for the backends' records and 55 for the history.

mod backend_record;
mod departure;
pub(super) mod history;
mod job;
mod progress;
mod scrub_schedule;
mod timestamp;
mod worklist;
mod write;

pub(crate) use backend_record::{BackendRecord, BackendRecords};
pub(crate) use departure::Departure;
pub(crate) use history::HistoryEntry;
pub(crate) use job::{Controls, JobId};
pub(crate) use progress::Progress;
pub(crate) use scrub_schedule::ScrubSchedule;
pub(crate) use timestamp::unix_seconds;
pub(crate) use worklist::Worklist;
pub(crate) use write::write;
