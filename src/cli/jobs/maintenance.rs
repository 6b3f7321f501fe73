//! `twillfs history`, `twillfs clear` and `twillfs scrub --every`: how a pool looks after itself.

use std::io;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use serde_json::json;

use crate::backend::{RawPath, shown};
use crate::cli::Failure;
use crate::cli::grammar::{Clear, History, Job};
use crate::cli::output::{self, count, inert};
use crate::cli::pool_argument::{self as target, Target};
use crate::daemon::{Client, Error};
use crate::jobs::{HistoryEntry, Maintenance, Status};

pub(crate) fn history(arguments: &History) -> Result<(), Failure> {
    let entries = match Target::find(&arguments.pool.words)? {
        Target::Mounted(mount) => Client::connect(&mount)?.history()?,
        Target::Directories(directories) => {
            let engine = target::open(directories, true)?;
            let entries = engine.history();
            engine.close().map_err(Error::from)?;
            entries.map_err(Error::from)?
        }
    };
    if arguments.json {
        let text = serde_json::to_string_pretty(&json!({ "history": entries }));
        return Ok(output::say(text.map_err(io::Error::from)?)?);
    }
    Ok(say_history(&entries)?)
}

fn say_history(entries: &[HistoryEntry]) -> io::Result<()> {
    let Some(width) = entries.iter().map(|entry| entry.event.len()).max() else {
        return output::say("The history is empty.");
    };
    let say = |time: &str, event: &str, message: &str| {
        output::say(inert(format_args!("{time:19}  {event:0$}  {message}", width.clamp(5, 20))))
    };
    say("time, UTC", "event", "what happened")?;
    entries.iter().try_for_each(|HistoryEntry { time, event, message }| {
        let time = Timestamp::from_second(*time as i64).unwrap_or_default().strftime("%F %T");
        say(&time.to_string(), event, message)
    })
}

pub(crate) fn clear(arguments: &Clear) -> Result<(), Failure> {
    maintain(&arguments.pool.words, |status| {
        let backend = arguments.backend.as_deref().map(|typed| backend_id(typed, status));
        Ok(Maintenance::ClearErrors { backend: backend.transpose()? })
    })?;
    Ok(output::say("The error counts are cleared.")?)
}

/// The id of the backend that `typed` names. Its path is resolved only as a last resort, as it may hang.
fn backend_id(typed: &Path, status: &Status) -> Result<String, Failure> {
    let at = |path: io::Result<PathBuf>| {
        let path = RawPath(path.ok()?);
        // A path that has been passed on names the backend that is now there.
        status.backends.iter().filter(|it| it.path == path).min_by_key(|it| it.leaving)
    };
    let by_id = status.backends.iter().find(|backend| typed.as_os_str() == backend.id.as_str());
    let named =
        by_id.or_else(|| at(std::path::absolute(typed))).or_else(|| at(typed.canonicalize()));
    named.map(|backend| backend.id.clone()).ok_or_else(|| {
        let typed = shown(typed);
        Failure::Refused(format!(
            "{typed} is not a backend of this pool; `twillfs status` lists them"
        ))
    })
}

pub(crate) fn schedule_scrubs(job: &Job, days: Option<NonZeroU32>) -> Result<(), Failure> {
    if job.dry_run {
        Target::find(&job.pool)?;
    } else {
        maintain(&job.pool, |_| Ok(Maintenance::ScrubEvery { days }))?;
    }
    output::say(match days {
        Some(days) => format!("Scrub every {} while mounted.", count(days, "day", "days")),
        None => "No scrubs are scheduled.".into(),
    })?;
    Ok(if job.dry_run { output::say(output::DRY_RUN) } else { Ok(()) }?)
}

/// Carries out the command that `choose` makes from the pool's status.
fn maintain(
    pool: &[PathBuf],
    choose: impl FnOnce(&Status) -> Result<Maintenance, Failure>,
) -> Result<(), Failure> {
    match Target::find(pool)? {
        Target::Mounted(mount) => {
            let mut client = Client::connect(&mount)?;
            let command = choose(&client.status()?)?;
            Ok(client.maintain(command)?)
        }
        Target::Directories(directories) => {
            let engine = target::open(directories, false)?;
            let outcome = choose(&engine.status())
                .and_then(|command| Ok(engine.maintain(&command).map_err(Error::from)?));
            engine.close().map_err(Error::from)?;
            outcome
        }
    }
}
