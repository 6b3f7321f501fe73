//! Encryption on the command line: the option that names a key, new keys, and `twillfs key`.

pub(super) mod argument;
pub(super) mod new_keys;
pub(super) mod slots;
