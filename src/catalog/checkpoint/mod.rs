//! Checkpoints: moving the logged rows into the database, and pointing the labels at the result.

mod checkpointer;
mod compaction_schedule;

pub(super) use checkpointer::Checkpointer;
