//! Finding the backends of a pool, and checking and preparing the directories of new members.

mod attach;
mod candidate;
mod directory;
mod open_checks;
mod search;
mod unlock;

pub(crate) use attach::{AttachError, Attachment, attach, no_answer, visit_all};
pub(crate) use candidate::{Candidate, refuse_if_readable_by_all, shared_device_warning};
pub(crate) use directory::{acquire_all, list_if_directory, wipe};
pub(crate) use search::{DISPLACED, Discovery, Found};
