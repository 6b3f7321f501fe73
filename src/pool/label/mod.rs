//! The label that makes a directory a member of a pool, and the choice between labels that differ.

mod ancestry;
pub(crate) mod format_1;
mod slots;
mod state;

pub(crate) use ancestry::{Evidence, History, choose_history};
#[cfg(any(test, fuzzing))]
pub(crate) use slots::{FORMAT_VERSION, frame};
pub(crate) use slots::{Format, LabelError, MAGIC, Slots};
pub(crate) use state::{Ancestor, HostRecord, Label, MemberEntry, MemberList, State, StateId};
