//! The keys that a command is about to add to a pool.

use std::io;

use crate::backend::LocalHost;
use crate::cli::{Failure, output};
use crate::crypto::{NewSlot, Secret};
use crate::daemon::{self, KeySource, forbid_core_dumps};
use crate::pool::Refusal;

#[derive(Default)]
pub(crate) struct NewKeys {
    pub slots: Vec<NewSlot>,
    recovery_key: Option<Secret>,
}

impl NewKeys {
    /// The first keys of a pool: a passphrase, and a recovery key.
    pub fn for_new_encryption(source: &KeySource) -> Result<Self, Failure> {
        let (passphrase, mut keys) = (Self::passphrase(source, "--key-file")?, Self::recovery()?);
        keys.slots.splice(..0, passphrase.slots);
        Ok(keys)
    }

    /// `option` is the one that names the passphrase's file.
    pub fn passphrase(source: &KeySource, option: &str) -> Result<Self, Failure> {
        let secret = source.new_passphrase(option)?;
        if secret.has_stray_white_space() && str::from_utf8(secret.as_bytes()).is_ok() {
            output::warning(
                "the passphrase has several lines, or white space at either end, which counts as part of it",
            );
        }
        let slot = NewSlot::for_passphrase(&secret, &LocalHost);
        let slot = slot.map_err(|error| daemon::Error::from(Refusal::from(error)))?;
        Ok(Self { slots: vec![slot], recovery_key: None })
    }

    pub fn recovery() -> Result<Self, Failure> {
        forbid_core_dumps()?;
        let (slot, recovery_key) = NewSlot::for_recovery(&LocalHost);
        Ok(Self { slots: vec![slot], recovery_key: Some(recovery_key) })
    }

    pub fn has_recovery_key(&self) -> bool {
        self.recovery_key.is_some()
    }

    pub fn show_recovery_key(&self) -> io::Result<()> {
        let Some(key) = &self.recovery_key else { return Ok(()) };
        output::say(format_args!(
            "This recovery key unlocks the pool in place of a passphrase. It is shown only now, so keep \
             it\nin a safe place, away from the disks:\n  {}",
            key.as_bytes().escape_ascii()
        ))
    }
}
