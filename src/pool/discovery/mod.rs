pub(super) mod attach;
pub(super) mod candidate;
pub(super) mod directory;
pub(super) mod open_checks;
pub(super) mod search;
