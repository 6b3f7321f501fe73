//! `twillfs jobs` and `twillfs wait`.

use std::path::{Path, PathBuf};

use indicatif::HumanBytes;

use super::progress::{self, Awaited};
use crate::cli::keys::argument::KeyArgument;
use crate::cli::pool_argument::{self, PoolLocation, with_engine};
use crate::cli::{Failure, output};
use crate::daemon::{Call, Client, parse_size};
use crate::jobs::JobControl;

pub(crate) fn wait(mount_point: &Path) -> Result<(), Failure> {
    let mut client = pool_argument::connect(mount_point)?;
    progress::follow(Awaited::All, || client.status())?.succeeded()
}

pub(crate) fn control(words: &[PathBuf], key: &KeyArgument) -> Result<(), Failure> {
    let (pool, control) = parse_control(words).map_err(Failure::Usage)?;
    let location = PoolLocation::find_with_key(pool, key)?;
    match &location {
        PoolLocation::Mounted(mount) => Client::connect(mount)?.call(&Call::Control(control))?,
        PoolLocation::Unmounted(paths) => {
            with_engine(paths, key, false, |engine| engine.control(control))?
        }
    }
    Ok(output::say(match control {
        JobControl::Pause => {
            format!("Jobs are paused until: twillfs jobs {} resume", location.spelling())
        }
        JobControl::Resume => "Jobs are resumed.".into(),
        JobControl::Cancel => "Jobs are cancelled.".into(),
        JobControl::Limit(Some(bytes)) => format!("Jobs are limited to {}/s.", HumanBytes(bytes)),
        JobControl::Limit(None) => "Jobs have no limit.".into(),
    })?)
}

/// Splits the words into the pool and the action that follows it.
fn parse_control(words: &[PathBuf]) -> Result<(&[PathBuf], JobControl), String> {
    let is = |word: &Path, keyword: &str| word.as_os_str() == keyword;
    let parsed = match words {
        [pool @ .., action, rate] if is(action, "limit") => {
            Some((pool, JobControl::Limit(parse_rate(rate)?)))
        }
        [pool @ .., action] if is(action, "pause") => Some((pool, JobControl::Pause)),
        [pool @ .., action] if is(action, "resume") => Some((pool, JobControl::Resume)),
        [pool @ .., action] if is(action, "cancel") => Some((pool, JobControl::Cancel)),
        _ => None,
    };
    parsed.filter(|(pool, _)| !pool.is_empty()).ok_or_else(|| {
        "name the pool, then pause, resume, cancel or limit RATE; `twillfs status` lists the jobs".into()
    })
}

fn parse_rate(word: &Path) -> Result<Option<u64>, String> {
    match &*word.to_string_lossy() {
        "none" | "off" | "unlimited" => Ok(None),
        rate => match parse_size(rate.strip_suffix("/s").unwrap_or(rate)) {
            Ok(bytes) => Ok(Some(bytes).filter(|&bytes| bytes > 0)),
            Err(error) => Err(format!("{error}, or lift the limit with `none`")),
        },
    }
}
