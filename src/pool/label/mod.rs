pub(super) mod ancestry;
pub(super) mod slots;
pub(super) mod state;

pub(crate) use slots::MAGIC;
#[cfg(any(test, fuzzing))]
pub(crate) use slots::{Label, frame};
