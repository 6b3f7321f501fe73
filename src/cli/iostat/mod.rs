//! `twillfs iostat`: the throughput, request rate and latency of each backend.
//!
//! The daemon only counts. A report is the difference between two samples of its status, and each
//! sample is a call of its own, so watching a pool never holds up its unmount.

mod report;
mod table;

use std::io;
use std::num::NonZeroU64;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::{Args, ValueHint};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use super::{Failure, output, pool_argument};
use crate::daemon::parse_seconds;
use crate::jobs::Status;
use report::Report;

const DEFAULT_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Args)]
pub(super) struct Iostat {
    /// Print a report at this interval, instead of one report for the time since mounting
    #[arg(long, value_name = "SECONDS", value_parser = interval, allow_negative_numbers = true)]
    interval: Option<Duration>,

    /// Stop after N reports; the interval defaults to one second
    #[arg(long, value_name = "N", value_parser = count, allow_negative_numbers = true)]
    count: Option<NonZeroU64>,

    /// Print JSON, with one line for each report
    #[arg(long)]
    json: bool,

    /// The mount point
    #[arg(value_name = "MNT", value_hint = ValueHint::DirPath)]
    mount_point: PathBuf,
}

fn interval(text: &str) -> Result<Duration, String> {
    match parse_seconds(text)? {
        Duration::ZERO => Err("the shortest interval is 0.001 seconds".into()),
        interval => Ok(interval),
    }
}

fn count(text: &str) -> Result<NonZeroU64, &'static str> {
    text.parse().map_err(|_| "give a whole number, at least 1, or omit it to run until interrupted")
}

pub(super) fn run(arguments: &Iostat) -> Result<(), Failure> {
    let first = sample(&arguments.mount_point)?;
    if arguments.interval.is_none() && arguments.count.is_none() {
        return print(&Report::between(&[], &first), arguments, "");
    }
    follow(first, arguments)
}

/// Reports on one interval after another. If the daemon does not answer at the end of an interval,
/// there is no report, and the command fails only if that interval is the last.
fn follow(mut earlier: Status, arguments: &Iostat) -> Result<(), Failure> {
    let interval = arguments.interval.unwrap_or(DEFAULT_INTERVAL);
    let (mut due, mut had_failed) = (Instant::now() + interval, false);
    for left in (0..arguments.count.map_or(u64::MAX, NonZeroU64::get)).rev() {
        if !is_still_read_at(due)? {
            break;
        }
        let sampled = sample(&arguments.mount_point);
        let has_failed = sampled.is_err();
        match sampled {
            Ok(later) => {
                let gap = if left == 0 { "" } else { "\n" };
                print(&Report::between(&earlier.backends, &later), arguments, gap)?;
                earlier = later;
            }
            Err(failure) if left == 0 => return Err(failure),
            Err(_) if had_failed => {}
            Err(failure) => output::warning(format_args!("waiting for the pool: {failure}")),
        }
        had_failed = has_failed;
        // Intervals that were missed, as by Ctrl-Z, are not made up for in a burst.
        let now = Instant::now();
        due = if due + interval > now { due + interval } else { now + interval };
    }
    Ok(())
}

fn sample(mount_point: &Path) -> Result<Status, Failure> {
    Ok(pool_argument::connect(mount_point)?.status()?)
}

/// Prints a report. A table is followed by `gap`.
fn print(report: &Report, arguments: &Iostat, gap: &str) -> Result<(), Failure> {
    let text = match arguments.json {
        true => serde_json::to_string(report).map_err(io::Error::from)?,
        false => table::render(report) + gap,
    };
    Ok(output::say(text)?)
}

/// Sleeps until `time`. Returns false as soon as the reader of the output has closed it.
fn is_still_read_at(time: Instant) -> io::Result<bool> {
    let stdout = io::stdout();
    loop {
        let left = time.saturating_duration_since(Instant::now());
        let left = Timespec::try_from(left).map_err(io::Error::other)?;
        // With no event asked for, only an error or a hangup ends the wait.
        match poll(&mut [PollFd::new(&stdout, PollFlags::empty())], Some(&left)) {
            Err(Errno::INTR) => {}
            polled => return Ok(polled? == 0),
        }
    }
}
