//! The command line: parses commands and renders answers.
//!
//! Scripts rely on the spellings, the exit codes and the JSON. Answers go to standard output;
//! warnings, errors and progress go to standard error. Nothing prompts.

mod codes;
mod create;
mod failure;
mod grammar;
mod import;
mod iostat;
mod jobs;
mod manual;
mod mount;
mod offline;
mod output;
mod pool_argument;
mod snapshot;
mod status;

use std::process::ExitCode;

use clap::Parser;
use log::Level;

use self::failure::Failure;
use self::grammar::{Command, CommandLine, Scrub, ScrubInterval};
use self::jobs::{maintenance, submit as change};
use self::mount::helpers::Helper;
use self::offline::{check as inspect, repair};
use self::status::{all_pools, damaged, prometheus};
use crate::daemon;
use crate::jobs::Condition;

/// Runs the `twillfs` program on this process's arguments.
///
/// This is all of `main`: it sets process-wide state, such as the logger, the panic hook and signal
/// handlers, and mounts in the background by running the current executable again.
pub fn main() -> ExitCode {
    let command = match Helper::from_program_name() {
        Some(helper) => helper.command(),
        None => Some(CommandLine::parse().command),
    };
    let Some(command) = command else {
        return ExitCode::SUCCESS;
    };
    daemon::start_logging(if matches!(command, Command::Mount(_)) {
        Level::Info
    } else {
        Level::Warn
    });
    daemon::exit_on_panic();
    daemon::raise_descriptor_limit();
    let outcome = run(command);
    log::logger().flush();
    let code = match outcome {
        Ok(Condition::Whole) => 0,
        Ok(Condition::Reduced) => 3,
        Ok(Condition::Damaged) => 4,
        Err(Failure::Reported(code)) => code,
        Err(failure) => {
            output::error(&failure);
            if matches!(failure, Failure::Usage(_)) { 2 } else { 1 }
        }
    };
    ExitCode::from(code)
}

/// Commands that do not judge the pool report it as whole.
fn run(command: Command) -> Result<Condition, Failure> {
    let done = |()| Condition::Whole;
    match command {
        Command::Create(arguments) => create::run(&arguments).map(done),
        Command::Mount(arguments) => mount::commands::mount(&arguments).map(done),
        Command::Unmount(arguments) => mount::commands::unmount(&arguments).map(done),
        Command::Status(arguments) if arguments.prometheus => {
            prometheus::with_liveness(&arguments.pool, || status::text::run(&arguments))
        }
        Command::Status(arguments) if arguments.pool.is_empty() => {
            all_pools::status(arguments.json)
        }
        Command::Status(arguments) => status::text::run(&arguments),
        Command::Damaged(arguments) => damaged::run(&arguments),
        Command::Iostat(arguments) => iostat::run(&arguments).map(done),
        Command::Add(arguments) => change::add(arguments).map(done),
        Command::Remove(arguments) => change::remove(arguments).map(done),
        Command::Replace(arguments) => change::replace(arguments).map(done),
        Command::Convert(arguments) => change::convert(arguments).map(done),
        Command::Scrub(Scrub { every: None, job }) => change::scrub(&job),
        Command::Scrub(Scrub { every: Some(ScrubInterval(days)), job }) => {
            maintenance::schedule_scrubs(&job, days).map(done)
        }
        Command::History(arguments) => maintenance::history(&arguments).map(done),
        Command::Clear(arguments) => maintenance::clear(&arguments).map(done),
        Command::Defragment(arguments) => change::defragment(&arguments).map(done),
        Command::Snapshot(command) => snapshot::run(command).map(done),
        Command::Jobs(arguments) => change::control(&arguments).map(done),
        Command::Wait(arguments) => change::wait(&arguments).map(done),
        Command::Check(arguments) => inspect::check(&arguments),
        Command::Repair(arguments) => repair::run(&arguments),
        Command::Extract(arguments) => inspect::extract(&arguments),
        Command::Import(arguments) => import::run(&arguments).map(done),
        Command::Codes(command) => {
            let text = command.run().map_err(|error| Failure::Refused(error.to_string()))?;
            Ok(output::say(text.trim_end()).map(done)?)
        }
        Command::Completions(arguments) => manual::completions(&arguments).map(done),
        Command::Manual(arguments) => manual::pages(&arguments).map(done),
    }
}
