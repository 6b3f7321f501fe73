//! What the labels record about a pool's encryption, and what unlocks it.

use serde::{Deserialize, Serialize};

use crate::crypto::{Key, Keyring, Secret};

/// Once a pool has this, it never loses it. The order of the fields is part of the format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Encryption {
    pub keyring: Keyring,
    /// Whether the backends may still hold plaintext from before the pool was encrypted.
    pub is_converting: bool,
}

/// What is offered to unlock a pool. A pool that is not encrypted refuses it, since otherwise someone
/// with the disks could swap the pool for one that stores all new files as plaintext.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Credential {
    Secret(Secret),
    /// The master key, which a mount keeps for opening its pool again.
    MasterKey(Key),
}
