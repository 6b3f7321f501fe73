//! `twillfs scrub`, `defragment` and `clear`.

use std::io;
use std::num::NonZeroU32;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use clap::{Args, ValueHint};

use super::submit::JobArguments;
use crate::backend::{RawPath, shown};
use crate::cli::Failure;
use crate::cli::output::{self, count};
use crate::cli::pool_argument::{PoolArgument, PoolLocation, with_engine};
use crate::cli::risks::Risks;
use crate::cli::status::text;
use crate::daemon::{Call, Client, Error};
use crate::jobs::{DataHealth, JobEnding, Maintenance, Request, Status};

#[derive(Args)]
pub(crate) struct Scrub {
    /// Set how often the mounted pool scrubs itself, instead of scrubbing now
    #[arg(long, value_name = "DAYS|never", value_parser = scrub_interval, conflicts_with = "wait")]
    every: Option<ScrubInterval>,

    #[command(flatten)]
    job: JobArguments,
}

/// In days, or `None` for never.
#[derive(Clone, Copy)]
struct ScrubInterval(Option<NonZeroU32>);

fn scrub_interval(text: &str) -> Result<ScrubInterval, &'static str> {
    match text.parse() {
        Ok(days) => Ok(ScrubInterval(Some(days))),
        Err(_) if text == "never" => Ok(ScrubInterval(None)),
        Err(_) => Err("give a whole number of days, at least 1, or `never`"),
    }
}

#[derive(Args)]
pub(crate) struct Defragment {
    /// A file or a directory in the pool; may be repeated [default: all files]
    #[arg(long, value_hint = ValueHint::AnyPath)]
    path: Vec<PathBuf>,

    #[command(flatten)]
    job: JobArguments,
}

#[derive(Args)]
pub(crate) struct Clear {
    /// Reset only this backend's counts; give its path or its id
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    backend: Option<PathBuf>,

    #[command(flatten)]
    pool: PoolArgument,
}

pub(crate) fn scrub(Scrub { every, job }: &Scrub) -> Result<DataHealth, Failure> {
    if let Some(ScrubInterval(days)) = *every {
        return schedule_scrubs(job, days).map(|()| DataHealth::Healthy);
    }
    let location = job.location()?;
    let Some(ended) = job.submit(Request::Scrub, &Risks::default())? else {
        return Ok(DataHealth::Healthy);
    };
    ended.fail_if(JobEnding::Cancelled)?;
    let has_unrepaired =
        ended.outcomes.iter().any(|outcome| outcome.repaired_blocks < outcome.bad_blocks);
    let floor = if has_unrepaired { DataHealth::Degraded } else { DataHealth::Healthy };
    let condition = ended.status.data_health().max(floor);
    if condition != DataHealth::Healthy {
        output::say(format_args!("\n{}", text::render(&ended.status, &location)))?;
    }
    Ok(condition)
}

fn schedule_scrubs(job: &JobArguments, days: Option<NonZeroU32>) -> Result<(), Failure> {
    job.location()?;
    if !job.dry_run {
        maintain(&job.pool, |_| Ok(Maintenance::ScrubEvery { days }))?;
    }
    output::say(match days {
        Some(days) => format!("Scrub every {} while mounted.", count(days, "day", "days")),
        None => "No scrubs are scheduled.".into(),
    })?;
    Ok(output::say_if_dry_run(job.dry_run)?)
}

pub(crate) fn defragment(Defragment { path, job }: &Defragment) -> Result<(), Failure> {
    let location = job.location()?;
    let inodes = path.iter().map(|path| inode_of(path, &location)).collect::<Result<_, _>>()?;
    job.run(Request::Defragment { inodes }, &Risks::default())
}

/// The inode number of `typed`, which has to be in the mounted pool.
fn inode_of(typed: &Path, location: &PoolLocation<'_>) -> Result<u64, Failure> {
    let PoolLocation::Mounted(mount) = location else {
        return Err(Failure::Usage("--path names files in a mount; mount the pool first".into()));
    };
    let look_up = |path: &Path| {
        let refuse = |error| Failure::Refused(format!("cannot use {}: {error}", shown(path)));
        path.metadata().map_err(refuse)
    };
    let found = look_up(typed)?;
    if found.dev() != look_up(&mount.path)?.dev() {
        let (typed, mount) = (shown(typed), shown(&mount.path));
        return Err(Failure::Refused(format!(
            "{typed} is not in the pool at {mount}; give its full path"
        )));
    }
    Ok(found.ino())
}

pub(crate) fn clear(Clear { backend, pool }: &Clear) -> Result<(), Failure> {
    maintain(pool, |status| {
        let backend = backend.as_deref().map(|typed| backend_id(typed, status));
        Ok(Maintenance::ClearErrors { backend: backend.transpose()? })
    })?;
    Ok(output::say("The error counts are cleared.")?)
}

/// The id of the backend that `typed` names. Its path is resolved only as a last resort, as it may hang.
fn backend_id(typed: &Path, status: &Status) -> Result<String, Error> {
    let at = |path: io::Result<PathBuf>| {
        let path = RawPath(path.ok()?);
        // If a replacement has reused a path, the path names the new backend.
        status
            .backends
            .iter()
            .filter(|backend| backend.path == path)
            .min_by_key(|backend| backend.leaving)
    };
    let by_id = status.backends.iter().find(|backend| typed.as_os_str() == backend.id.as_str());
    let named =
        by_id.or_else(|| at(std::path::absolute(typed))).or_else(|| at(typed.canonicalize()));
    let unknown =
        || format!("{} is not a backend of this pool; `twillfs status` lists them", shown(typed));
    named.map(|backend| backend.id.clone()).ok_or_else(|| Error::Refused(unknown()))
}

/// Carries out the command that `choose` makes from the pool's status.
fn maintain(
    pool: &PoolArgument,
    choose: impl FnOnce(&Status) -> Result<Maintenance, Error>,
) -> Result<(), Failure> {
    match &pool.location()? {
        PoolLocation::Mounted(mount) => {
            let mut client = Client::connect(mount)?;
            let command = choose(&client.status()?)?;
            Ok(client.call(&Call::Maintain(command))?)
        }
        PoolLocation::Unmounted(paths) => with_engine(paths, &pool.key, false, |engine| {
            engine.maintain(&choose(&engine.status())?).map_err(Error::from)
        }),
    }
}
