//! The command line: parses commands and renders answers.
//!
//! Scripts rely on the spellings, the exit codes and the JSON. Answers go to standard output;
//! warnings, errors and progress go to standard error. Only a passphrase is ever asked for.

mod codes;
mod create;
mod failure;
mod grammar;
mod import;
mod iostat;
mod jobs;
mod keys;
mod manual;
mod mount;
mod offline;
mod output;
mod pool_argument;
mod risks;
mod snapshot;
mod status;

use std::process::ExitCode;

use log::Level;

use self::failure::Failure;
use self::grammar::Command;
use self::jobs::{control, layout, maintenance};
use crate::daemon;
use crate::jobs::DataHealth;

/// Runs the `twillfs` program on this process's arguments.
///
/// This is all of `main`: it sets process-wide state, such as the logger, the panic hook and signal
/// handlers, and mounts in the background by running the current executable again.
pub fn main() -> ExitCode {
    let Some(command) = mount::helpers::parse_command() else {
        return ExitCode::SUCCESS;
    };
    let is_mount = matches!(command, Command::Mount(_));
    daemon::start_logging(if is_mount { Level::Info } else { Level::Warn });
    daemon::exit_on_panic();
    daemon::raise_descriptor_limit();
    let outcome = run(command);
    log::logger().flush();
    let code = match outcome {
        Ok(DataHealth::Healthy) => 0,
        Ok(DataHealth::Degraded) => 3,
        Ok(DataHealth::Damaged) => 4,
        Err(Failure::Reported(code)) => code,
        Err(failure) => {
            output::error(&failure);
            if matches!(failure, Failure::Usage(_)) { 2 } else { 1 }
        }
    };
    ExitCode::from(code)
}

/// The condition decides the exit code. Commands that do not examine the pool return `Healthy`.
fn run(command: Command) -> Result<DataHealth, Failure> {
    let done = |()| DataHealth::Healthy;
    match command {
        Command::Create(arguments) => create::run(&arguments).map(done),
        Command::Mount(arguments) => mount::mount(&arguments).map(done),
        Command::Unmount(arguments) => mount::unmount(&arguments).map(done),
        Command::Status(arguments) => status::run(&arguments),
        Command::Damaged(arguments) => status::damaged::run(&arguments),
        Command::History(arguments) => status::history::run(&arguments).map(done),
        Command::Iostat(arguments) => iostat::run(&arguments).map(done),
        Command::Add(arguments) => layout::add(arguments).map(done),
        Command::Remove(arguments) => layout::remove(arguments).map(done),
        Command::Replace(arguments) => layout::replace(arguments).map(done),
        Command::Convert(arguments) => layout::convert(arguments).map(done),
        Command::Scrub(arguments) => maintenance::scrub(&arguments),
        Command::Clear(arguments) => maintenance::clear(&arguments).map(done),
        Command::Defragment(arguments) => maintenance::defragment(&arguments).map(done),
        Command::Snapshot(command) => snapshot::run(command).map(done),
        Command::Key(command) => keys::slots::run(command).map(done),
        Command::Jobs { words, key } => control::control(&words, &key).map(done),
        Command::Wait { mount_point } => control::wait(&mount_point).map(done),
        Command::Check(backends) => offline::check(&backends),
        Command::Repair(arguments) => offline::repair(&arguments),
        Command::Extract(arguments) => offline::extract(&arguments),
        Command::Import(arguments) => import::run(&arguments).map(done),
        Command::Codes(command) => {
            let text = command.run().map_err(|error| Failure::Refused(error.to_string()))?;
            Ok(output::say(text.trim_end()).map(done)?)
        }
        Command::Completions { shell } => manual::completions(shell).map(done),
        Command::Manual { directory } => manual::pages(&directory).map(done),
    }
}
