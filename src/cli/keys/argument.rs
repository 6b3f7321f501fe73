//! The option of every command that opens or encrypts a pool.

use std::path::PathBuf;
use std::sync::OnceLock;

use clap::{Args, ValueHint};

use crate::daemon::KeySource;

#[derive(Args)]
pub(crate) struct KeyArgument {
    /// A file that holds the passphrase or the recovery key of an encrypted pool [default: ask]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, display_order = 95)]
    pub key_file: Option<PathBuf>,

    #[arg(skip)]
    source: OnceLock<KeySource>,
}

impl KeyArgument {
    pub fn source(&self) -> &KeySource {
        self.source.get_or_init(|| KeySource::new(self.key_file.as_deref()))
    }
}
