pub(super) mod failure_domains;
pub(super) mod fault;
pub(super) mod format;
pub(super) mod ids;
pub(super) mod refusal;
pub(super) mod settings;
