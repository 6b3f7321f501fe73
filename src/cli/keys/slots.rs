//! `twillfs key`, which lists, adds and removes the keys of an encrypted pool.

use std::path::PathBuf;

use clap::{Subcommand, ValueHint};
use serde_json::json;

use super::new_keys::NewKeys;
use crate::cli::jobs::submit::JobArguments;
use crate::cli::pool_argument::{ListArguments, PoolArgument};
use crate::cli::risks::Risks;
use crate::cli::{Failure, output};
use crate::daemon::KeySource;
use crate::jobs::{KeyKind, KeySlotStatus, Request};

#[derive(Subcommand)]
pub(crate) enum KeyCommand {
    /// Show the key slots
    #[command(after_help = "Example:\n  twillfs key list /mnt/pool")]
    List(ListArguments),

    /// Add a passphrase or a recovery key
    #[command(after_help = "Example:\n  twillfs key add /mnt/pool")]
    Add {
        /// A file that holds the new passphrase [default: ask]
        #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
        new_key_file: Option<PathBuf>,

        /// Make a new recovery key instead, and print it
        #[arg(long, conflicts_with = "new_key_file")]
        recovery: bool,

        #[command(flatten)]
        pool: PoolArgument,
    },

    /// Remove a key slot, unless it is the last
    #[command(after_help = "Example:\n  twillfs key remove /mnt/pool --slot 0")]
    Remove {
        /// The slot's number, as `key list` shows it
        #[arg(long, value_name = "N")]
        slot: u8,

        #[command(flatten)]
        pool: PoolArgument,
    },
}

pub(crate) fn run(command: KeyCommand) -> Result<(), Failure> {
    match command {
        KeyCommand::List(ListArguments { json, pool }) => list(&pool, json),
        KeyCommand::Add { new_key_file, recovery, pool } => {
            require_slots(&pool)?;
            let source = KeySource::without_credential(new_key_file.as_deref());
            let keys = match recovery {
                true => NewKeys::recovery()?,
                false => NewKeys::passphrase(&source, "--new-key-file")?,
            };
            let request = Request::AddKey { slot: keys.slots[0].clone() };
            JobArguments::at_once(pool).run_with_keys(request, &keys)
        }
        KeyCommand::Remove { slot, pool } => {
            require_slots(&pool)?;
            JobArguments::at_once(pool).run(Request::RemoveKey { slot }, &Risks::default())
        }
    }
}

fn list(pool: &PoolArgument, json: bool) -> Result<(), Failure> {
    let slots = pool.location()?.key_slots()?;
    if json {
        return Ok(output::say_json(&json!({ "key_slots": slots }))?);
    }
    output::say(if slots.is_empty() { "The pool is not encrypted." } else { "slot   kind" })?;
    for KeySlotStatus { slot, kind } in slots {
        let kind = match kind {
            KeyKind::Passphrase => "passphrase",
            KeyKind::Recovery => "recovery key",
        };
        output::say(format_args!("{slot:<4}   {kind}"))?;
    }
    Ok(())
}

/// Fails before anyone is asked for a passphrase.
fn require_slots(pool: &PoolArgument) -> Result<(), Failure> {
    let location = pool.location()?;
    if location.key_slots()?.is_empty() {
        return Err(Failure::Refused(format!(
            "the pool is not encrypted; to encrypt it, run `twillfs convert {} --encrypt`",
            location.spelling()
        )));
    }
    Ok(())
}
