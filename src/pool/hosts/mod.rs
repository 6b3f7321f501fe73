pub(super) mod exclusion;
pub(super) mod heartbeat;
