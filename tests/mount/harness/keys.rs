//! Encrypted pools and their keys.
//!
//! The passphrase is in the file `passphrase`, and the recovery key in `recovery-key`. The helpers
//! unlock with the recovery key, since trying a passphrase takes about half a second.

use std::fs;

use super::{Outcome, Pool};

pub(crate) const PASSPHRASE: &str = "correct horse battery stäple";

impl Pool {
    /// An encrypted pool on plain directories, not yet mounted. `options` go to `create`.
    #[track_caller]
    pub(crate) fn encrypted(backends: usize, options: &str) -> Self {
        let pool = Self::blank(backends);
        pool.encrypt_with(&format!("create {options} {}", pool.dirs()));
        pool
    }

    /// Runs `create` or `convert` with `--encrypt` and the passphrase, and keeps the recovery key.
    #[track_caller]
    pub(crate) fn encrypt_with(&self, command: &str) {
        fs::write(self.path("passphrase"), PASSPHRASE).unwrap();
        let outcome = self.twillfs(&format!("{command} --encrypt --key-file passphrase"));
        fs::write(self.path("recovery-key"), recovery_key_in(&outcome.succeeds())).unwrap();
        self.use_key_file("recovery-key");
    }

    /// Runs `twillfs` where it cannot ask for a key, even if the tests were started in a terminal.
    pub(crate) fn twillfs_without_terminal(&self, arguments: &str) -> Outcome {
        self.start(&format!("setsid --wait twillfs {arguments}")).wait()
    }
}

/// The recovery key that a command has printed: eight groups of eight hexadecimal digits.
#[track_caller]
pub(crate) fn recovery_key_in(outcome: &Outcome) -> String {
    let is_key = |word: &&str| word.split('-').map(str::len).eq([8; 8]);
    match outcome.stdout.split_whitespace().filter(is_key).collect::<Vec<_>>()[..] {
        [key] => key.to_owned(),
        _ => panic!("expected one recovery key from {outcome}"),
    }
}
