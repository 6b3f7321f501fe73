//! Submitting a request to a pool, and waiting for its job.
//!
//! On a mounted pool the daemon runs the job. Otherwise this process does, with the same threads.

use clap::Args;

use super::progress::{self, Awaited, Ended};
use crate::cli::Failure;
use crate::cli::keys::new_keys::NewKeys;
use crate::cli::output::{self, sanitized};
use crate::cli::pool_argument::{self, PoolArgument, PoolLocation};
use crate::cli::risks::Risks;
use crate::daemon::{Call, Client, Error, KeySource, MountOptions, Service, event_logger};
use crate::engine::Engine;
use crate::jobs::{Accepted, Event, JobId, Request};

// The arguments of every command that starts a job.
#[derive(Args)]
pub(crate) struct JobArguments {
    /// Show what would be done, and change nothing
    #[arg(long, display_order = 90)]
    pub dry_run: bool,

    /// Show progress until the job ends, as is always done for a pool that is not mounted
    #[arg(long, display_order = 91)]
    wait: bool,

    #[command(flatten)]
    pub pool: PoolArgument,
}

impl JobArguments {
    pub fn location(&self) -> Result<PoolLocation<'_>, Failure> {
        self.pool.location()
    }

    /// For a request that starts no job.
    pub fn at_once(pool: PoolArgument) -> Self {
        Self { dry_run: false, wait: false, pool }
    }

    /// Submits a request, and fails if its job was waited for and did not succeed.
    pub fn run(&self, request: Request, risks: &Risks) -> Result<(), Failure> {
        self.submit(request, risks)?.map_or(Ok(()), |ended| ended.succeeded())
    }

    /// Like [`Self::run`], for a request that adds `keys` to the pool.
    pub fn run_with_keys(&self, request: Request, keys: &NewKeys) -> Result<(), Failure> {
        let ended = self.submit_with_keys(request, &Risks::default(), keys)?;
        ended.map_or(Ok(()), |ended| ended.succeeded())
    }

    /// Submits a request, and returns how its job ended if that was waited for.
    pub fn submit(&self, request: Request, risks: &Risks) -> Result<Option<Ended>, Failure> {
        self.submit_with_keys(request, risks, &NewKeys::default())
    }

    fn submit_with_keys(
        &self,
        request: Request,
        risks: &Risks,
        keys: &NewKeys,
    ) -> Result<Option<Ended>, Failure> {
        let dry_run = self.dry_run || !(risks.force || risks.found.is_empty());
        let force = risks.force;
        let submit = |send: &mut dyn FnMut(bool) -> Result<Accepted, Error>| {
            // A request may take effect although it fails or is interrupted, so its recovery key is shown
            // as soon as a dry run has passed.
            if !dry_run && keys.has_recovery_key() {
                send(true)?;
                keys.show_recovery_key()?;
            }
            present(&send(dry_run)?, dry_run, risks)
        };
        let location = self.location()?;
        let mut client = match &location {
            PoolLocation::Mounted(mount) => Client::connect(mount)?,
            PoolLocation::Unmounted(directories) => {
                // A key that is about to encrypt the pool cannot unlock it yet.
                let is_plain = matches!(request, Request::Convert { .. }) && request.has_secrets();
                let no_key = KeySource::without_credential(None);
                let key = if is_plain { &no_key } else { self.pool.key.source() };
                let engine = pool_argument::open(directories, key, dry_run)?;
                engine.status().warnings.iter().for_each(output::warning);
                let job = submit(&mut |dry_run| Ok(engine.submit(&request, dry_run, force)?));
                return finish_offline(engine, job);
            }
        };
        let call = |dry_run| Call::Request { request: request.clone(), dry_run, force };
        let Some(job) = submit(&mut |dry_run| client.call(&call(dry_run)))? else {
            return Ok(None);
        };
        if self.wait {
            return progress::follow(Awaited::One(job), || client.status()).map(Some);
        }
        output::say(format_args!("To follow the job, run: twillfs wait {}", location.spelling()))?;
        Ok(None)
    }
}

/// Runs the `job` that a request has started, if it has, and closes the pool.
fn finish_offline(
    engine: Engine,
    job: Result<Option<JobId>, Failure>,
) -> Result<Option<Ended>, Failure> {
    if !matches!(job, Ok(Some(_))) {
        let closed = engine.close().map_err(Error::from);
        job?;
        return Ok(closed.map(|()| None)?);
    }
    let log_event = event_logger(engine.pool());
    // The wait itself reports how each job ends.
    let on_event = move |event| match event {
        Event::JobEnded(_) => {}
        event => log_event(event),
    };
    let service = Service::start(engine, MountOptions::default().commit, on_event)?;
    // Jobs that an earlier mount left unfinished run to their end as well.
    let ended = progress::follow(Awaited::AllSinceOpening, || Ok(service.engine().status()));
    service.close().map_err(|fault| Error::Flush(fault.to_string()))?;
    ended.map(Some)
}

/// Prints the reply to a request, and returns the job that it started.
fn present(accepted: &Accepted, dry_run: bool, risks: &Risks) -> Result<Option<JobId>, Failure> {
    risks.accept_with(&accepted.risks)?;
    accepted.warnings.iter().for_each(output::warning);
    accepted.summary.iter().try_for_each(|line| output::say(sanitized(line)))?;
    output::say_if_dry_run(dry_run)?;
    Ok(accepted.job)
}
