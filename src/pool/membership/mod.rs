pub(super) mod labels;
pub(super) mod members;
pub(super) mod monitor;
pub(super) mod participants;
pub(super) mod quorum;
pub(super) mod race;
pub(super) mod takeover;
