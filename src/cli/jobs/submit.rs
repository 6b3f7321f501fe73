//! The commands that start, control and wait for jobs.
//!
//! On a mount the daemon does the work. On directories this process does, with the same threads.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use indicatif::HumanBytes;

use super::progress::{self, Awaited};
use crate::backend::{RawPath, shown};
use crate::cli::output::{self, inert};
use crate::cli::pool_argument::{self as target, Target};
use crate::cli::status::text as status;
use crate::cli::{Failure, grammar};
use crate::daemon::{
    Client, Error, Mount, MountOptions, MountTable, Service, event_logger, parse_size,
};
use crate::jobs::{Accepted, Condition, Ending, Event, JobControl, Request, Selector, Status};
use crate::pool::refuse_if_readable_by_all;

pub(crate) fn add(arguments: grammar::Add) -> Result<(), Failure> {
    let target = Target::find(&arguments.job.pool)?;
    let backends: Vec<_> =
        arguments.backend.iter().map(|path| newcomer(path, &target)).collect::<Result<_, _>>()?;
    let request = Request::Add { backends: backends.clone(), purpose: arguments.purpose };
    accept_risks(&risks_of(&target, &request, &backends)?, arguments.force)?;
    run_job(&target, &arguments.job, request)
}

pub(crate) fn remove(arguments: grammar::Remove) -> Result<(), Failure> {
    let grammar::Remove { backend, purpose, job } = arguments;
    let target = Target::find(&job.pool)?;
    let backend = member(&backend, &target)?;
    run_job(&target, &job, Request::Remove { backend, purpose })
}

pub(crate) fn replace(arguments: grammar::Replace) -> Result<(), Failure> {
    let target = Target::find(&arguments.job.pool)?;
    let old = member(&arguments.backend, &target)?;
    let new = newcomer(&arguments.with, &target)?;
    let request = Request::Replace { old, new: new.clone() };
    accept_risks(&risks_of(&target, &request, &[new])?, arguments.force)?;
    run_job(&target, &arguments.job, request)
}

/// The reasons to take a request with new `backends` for a mistake. Nothing is changed.
fn risks_of(
    target: &Target<'_>,
    request: &Request,
    backends: &[RawPath],
) -> Result<Vec<String>, Failure> {
    let Accepted { mut risks, .. } = match target {
        Target::Mounted(mount) => Client::connect(mount)?.request(request.clone(), true)?,
        Target::Directories(directories) => {
            let engine = target::open(directories, true)?;
            let planned = engine.request(request, true);
            engine.close().map_err(Error::from)?;
            planned.map_err(Error::from)?
        }
    };
    let exposed = backends.iter().filter_map(|path| refuse_if_readable_by_all(path).err());
    risks.extend(exposed.map(|refusal| refusal.to_string()));
    Ok(risks)
}

/// Refuses a command that has risks, unless it is forced. They are then warnings.
pub(crate) fn accept_risks(risks: &[String], is_forced: bool) -> Result<(), Failure> {
    if is_forced || risks.is_empty() {
        risks.iter().for_each(output::warning);
        return Ok(());
    }
    Err(Failure::Refused(format!("{}. To go ahead all the same, use --force", risks.join(". "))))
}

pub(crate) fn convert(arguments: grammar::Convert) -> Result<(), Failure> {
    let grammar::Convert { code, parity, width, job } = arguments;
    let request = Request::Convert { code, parity: parity.map(usize::from), width };
    run_job(&Target::find(&job.pool)?, &job, request)
}

pub(crate) fn scrub(job: &grammar::Job) -> Result<Condition, Failure> {
    let target = Target::find(&job.pool)?;
    let Some(ended) = submit(&target, job, Request::Scrub)? else {
        return Ok(Condition::Whole);
    };
    ended.refuse(Ending::Cancelled)?;
    let has_unrepaired =
        ended.outcomes.iter().any(|outcome| outcome.repaired_blocks < outcome.bad_blocks);
    let least = if has_unrepaired { Condition::Reduced } else { Condition::Whole };
    let condition = ended.status.condition().max(least);
    if condition != Condition::Whole {
        output::say(format_args!("\n{}", status::render(&ended.status, &target)))?;
    }
    Ok(condition)
}

pub(crate) fn defragment(arguments: &grammar::Defragment) -> Result<(), Failure> {
    let target = Target::find(&arguments.job.pool)?;
    let inodes =
        arguments.path.iter().map(|path| inode_of(path, &target)).collect::<Result<_, _>>()?;
    run_job(&target, &arguments.job, Request::Defragment { inodes })
}

pub(crate) fn wait(arguments: &grammar::Wait) -> Result<(), Failure> {
    let mut client = target::connect(&arguments.mount_point)?;
    progress::follow(Awaited::All, || client.status())?.succeeded()
}

/// Makes a request, and fails if its job was waited for and did not succeed.
pub(crate) fn run_job(
    target: &Target<'_>,
    job: &grammar::Job,
    request: Request,
) -> Result<(), Failure> {
    submit(target, job, request)?.map_or(Ok(()), |ended| ended.succeeded())
}

/// Makes a request, and returns how its job ended if that was waited for.
fn submit(
    target: &Target<'_>,
    job: &grammar::Job,
    request: Request,
) -> Result<Option<progress::Ended>, Failure> {
    match target {
        Target::Mounted(mount) => {
            let mut client = Client::connect(mount)?;
            let accepted = client.request(request, job.dry_run)?;
            present(&accepted, job.dry_run)?;
            match accepted.job {
                Some(id) if job.wait => {
                    progress::follow(Awaited::One(id), || client.status()).map(Some)
                }
                Some(_) => {
                    output::say(format_args!(
                        "To follow the job, run: twillfs wait {}",
                        target.spelling()
                    ))?;
                    Ok(None)
                }
                None => Ok(None),
            }
        }
        Target::Directories(directories) => submit_offline(directories, &request, job.dry_run),
    }
}

fn submit_offline(
    directories: &[PathBuf],
    request: &Request,
    dry_run: bool,
) -> Result<Option<progress::Ended>, Failure> {
    let engine = target::open(directories, dry_run)?;
    engine.status().warnings.iter().for_each(output::warning);
    let accepted =
        engine.request(request, dry_run).map_err(|rejection| Error::from(rejection).into());
    let accepted = accepted.and_then(|accepted| present(&accepted, dry_run).map(|()| accepted));
    if !matches!(accepted, Ok(Accepted { job: Some(_), .. })) {
        let closed = engine.close().map_err(Error::from);
        accepted?;
        return Ok(closed.map(|()| None)?);
    }
    // Jobs that an earlier mount left unfinished run to their end as well.
    let log_event = event_logger(engine.pool());
    // The wait says how each job ends.
    let on_event = move |event| match event {
        Event::JobEnded(_) => {}
        event => log_event(event),
    };
    let service = Service::start(engine, MountOptions::default().commit, on_event)?;
    let status = || Ok::<Status, Error>(service.engine().status());
    let ended = progress::follow(Awaited::AllSinceOpening, status);
    service.close().map_err(|fault| Error::Flush(fault.to_string()))?;
    ended.map(Some)
}

fn present(accepted: &Accepted, dry_run: bool) -> Result<(), Failure> {
    accepted.warnings.iter().for_each(output::warning);
    accepted.summary.iter().try_for_each(|line| output::say(inert(line)))?;
    if dry_run {
        output::say(output::DRY_RUN)?;
    }
    Ok(())
}

/// Names a member. If possible its path is not looked up, as it may be leaving because it hangs.
fn member(typed: &Path, target: &Target<'_>) -> Result<Selector, Failure> {
    if let Target::Mounted(mount) = target {
        let path = RawPath(std::path::absolute(typed)?);
        let mut backends = Client::connect(mount)?.status()?.backends;
        backends.retain(|backend| backend.path == path);
        if let [only] = &backends[..] {
            return Ok(Selector::new(Path::new(&only.id)));
        }
    }
    Ok(Selector::new(typed))
}

/// The number of what `typed` leads to, which has to lie in the mounted pool.
fn inode_of(typed: &Path, target: &Target<'_>) -> Result<u64, Failure> {
    let Target::Mounted(mount) = target else {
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
            "{typed} is not in the pool at {mount}; give its whole path"
        )));
    }
    Ok(found.ino())
}

/// The absolute path of a backend to be, which a daemon must not reach through its own mount.
fn newcomer(typed: &Path, target: &Target<'_>) -> Result<RawPath, Failure> {
    let table = MountTable::read()?;
    let backend = RawPath(table.resolve(typed)?);
    let is_within =
        |pool: &Mount| table.around(&backend).is_some_and(|around| around.is_same_pool(pool));
    match target {
        Target::Mounted(mount) if is_within(mount) => {
            Err(Error::Nested { backend, mount_point: RawPath(mount.path.clone()) }.into())
        }
        _ => Ok(backend),
    }
}

pub(crate) fn control(arguments: &grammar::Jobs) -> Result<(), Failure> {
    let (pool, control) = parse_control(&arguments.words).map_err(Failure::Usage)?;
    let target = Target::find(pool)?;
    match &target {
        Target::Mounted(mount) => Client::connect(mount)?.control(control)?,
        Target::Directories(directories) => {
            let engine = target::open(directories, false)?;
            let outcome = engine.control(control);
            engine.close().map_err(Error::from)?;
            outcome.map_err(Error::from)?;
        }
    }
    Ok(output::say(match control {
        JobControl::Pause => {
            format!("Jobs are paused until: twillfs jobs {} resume", target.spelling())
        }
        JobControl::Resume => "Jobs may go on.".into(),
        JobControl::Cancel => "Jobs are cancelled.".into(),
        JobControl::Limit(Some(bytes)) => format!("Jobs are limited to {}/s.", HumanBytes(bytes)),
        JobControl::Limit(None) => "Jobs have no limit.".into(),
    })?)
}

/// Parts the words into the pool and, from the end, what to do.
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
