//! The option of every command that opens or encrypts a pool.

use std::cell::Cell;
use std::path::PathBuf;
use std::sync::OnceLock;

use clap::{Args, ValueHint};

use crate::crypto::Keyring;
use crate::daemon::{self, Call, Client, KeySource, Mount};
use crate::pool::Refusal;

#[derive(Args)]
pub(crate) struct KeyArgument {
    /// A file that holds the passphrase or the recovery key of an encrypted pool [default: ask]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, display_order = 95)]
    pub key_file: Option<PathBuf>,

    #[arg(skip)]
    source: OnceLock<KeySource>,

    #[arg(skip)]
    is_verified: Cell<bool>,
}

impl KeyArgument {
    pub fn source(&self) -> &KeySource {
        self.source.get_or_init(|| KeySource::new(self.key_file.as_deref()))
    }

    /// A mounted pool needs no key. But whoever gives one relies on being told if it is wrong, for example
    /// before removing the only other key.
    pub fn verify(&self, mount: &Mount) -> Result<(), daemon::Error> {
        if self.key_file.is_none() || self.is_verified.get() {
            return Ok(());
        }
        let keyring: Option<(u64, Keyring)> = Client::connect(mount)?.call(&Call::Keyring)?;
        if let Some((secret, (pool, keyring))) = self.source().given()?.zip(keyring) {
            let key = keyring.open(&secret, pool).map_err(Refusal::from)?;
            key.ok_or_else(|| Refusal::wrong_key(&secret))?;
            self.is_verified.set(true);
        }
        Ok(())
    }
}
