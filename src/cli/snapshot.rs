//! `twillfs snapshot`. On a mount the daemon does the work, and on directories this process does.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};

use indicatif::HumanBytes;
use jiff::Timestamp;
use serde_json::json;

use super::grammar::{Pool, SnapshotCommand};
use super::output::{self, count, quoted};
use super::target::{self, Target};
use super::{Failure, change};
use crate::backend::{RawPath, shown};
use crate::daemon::{Client, Error};
use crate::engine::{ChangeKind, ListedSnapshot, PathChange, SnapshotAnswer, SnapshotCall};
use crate::jobs::{Rejection, Request};

pub(super) fn run(command: SnapshotCommand) -> Result<(), Failure> {
    let raw = |name: OsString| RawPath(name.into());
    match command {
        SnapshotCommand::Create { name, pool } => {
            let answers = ask(&pool, SnapshotCall::Create { name: name.map(raw) })?;
            Ok(answers.created.map_or(Ok(()), output::say)?)
        }
        SnapshotCommand::List { json, pool } => {
            let listed = ask(&pool, SnapshotCall::List)?.listed;
            Ok(if json { say_json(&json!({ "snapshots": listed })) } else { say_list(&listed) }?)
        }
        SnapshotCommand::Delete { name, job } => {
            let request = Request::DeleteSnapshot { name: raw(name) };
            change::run_job(&Target::find(&job.pool)?, &job, request)
        }
        SnapshotCommand::Diff { from, to, json, pool } => {
            let call = SnapshotCall::Diff { from: raw(from), to: to.map(raw) };
            let mut changes = ask(&pool, call)?.changes;
            changes.sort();
            Ok(if json { say_json(&json!({ "changes": changes })) } else { say_changes(&changes) }?)
        }
        SnapshotCommand::Rollback { name, directories } => roll_back(&directories, &raw(name)),
        SnapshotCommand::Schedule { hourly, daily, weekly, monthly, dry_run, pool } => {
            let call = SnapshotCall::Schedule { counts: [hourly, daily, weekly, monthly], dry_run };
            Ok(say_schedule(ask(&pool, call)?.schedule, dry_run)?)
        }
    }
}

/// All that the answers to a call have said.
#[derive(Default)]
struct Answers {
    created: Option<RawPath>,
    listed: Vec<ListedSnapshot>,
    changes: Vec<PathChange>,
    schedule: ([u32; 4], usize),
}

impl Answers {
    fn add(&mut self, answer: SnapshotAnswer) {
        match answer {
            SnapshotAnswer::Created(name) => self.created = Some(name),
            SnapshotAnswer::Listed(snapshot) => self.listed.push(snapshot),
            SnapshotAnswer::Changes(changes) => self.changes.extend(changes),
            SnapshotAnswer::Schedule(counts, expired) => self.schedule = (counts, expired),
        }
    }
}

fn ask(pool: &Pool, call: SnapshotCall) -> Result<Answers, Failure> {
    let mut answers = Answers::default();
    match Target::find(&pool.words)? {
        Target::Mounted(mount) => {
            Client::connect(&mount)?.ask(call)?.into_iter().for_each(|answer| answers.add(answer))
        }
        Target::Directories(directories) => {
            let engine = target::open(directories, !call.writes())?;
            let outcome = engine.answer(&call, |answer| {
                answers.add(answer);
                true
            });
            engine.close().map_err(Error::from)?;
            outcome.map_err(Error::from)?;
        }
    }
    Ok(answers)
}

fn roll_back(directories: &[PathBuf], name: &RawPath) -> Result<(), Failure> {
    let remedy = "unmount it and name its backends, or copy what you need from .twillfs/snapshots";
    let pool = target::unmounted(directories, remedy)?.spelling();
    let engine = target::open(directories, false)?;
    engine.status().warnings.iter().for_each(output::warning);
    let outcome = engine.roll_back(name.as_os_str());
    engine.close().map_err(Error::from)?;
    let kept = outcome.map_err(|error| Error::from(Rejection::of_snapshot(name, error)))?.name;
    Ok(output::say(format_args!(
        "The files are as they were in {name}. What they were until now is in the snapshot {}.\n\
         To undo this, run:\n  twillfs snapshot rollback {pool} --name {}",
        shown(&kept),
        quoted(Path::new(&kept)),
    ))?)
}

fn say_json(value: &serde_json::Value) -> io::Result<()> {
    output::say(serde_json::to_string_pretty(value)?)
}

fn say_list(listed: &[ListedSnapshot]) -> io::Result<()> {
    let Some(width) = listed.iter().map(|it| it.name.to_string().chars().count()).max() else {
        return output::say("There are no snapshots.");
    };
    let say = |name: &str, taken: &str, by: &str, frees: &str| {
        output::say(format_args!("{name:0$}   {taken:19}   {by:8}   {frees}", width.max(4)))
    };
    say("name", "taken, UTC", "by", "deleting it frees")?;
    listed.iter().try_for_each(|it| {
        let taken = Timestamp::from_second(it.created as i64).unwrap_or_default().strftime("%F %T");
        let by = if it.scheduled { "schedule" } else { "hand" };
        say(
            &it.name.to_string(),
            &taken.to_string(),
            by,
            &HumanBytes(it.exclusive_bytes).to_string(),
        )
    })
}

fn say_schedule((counts, expired): ([u32; 4], usize), dry_run: bool) -> io::Result<()> {
    let [hourly, daily, weekly, monthly] = counts;
    output::say(match counts {
        [0, 0, 0, 0] => "No snapshots are scheduled.".into(),
        _ => format!(
            "Keep {hourly} hourly, {daily} daily, {weekly} weekly and {monthly} monthly snapshots."
        ),
    })?;
    if expired > 0 {
        output::say(format_args!("That deletes {}.", count(expired, "snapshot", "snapshots")))?;
    }
    if dry_run { output::say(output::DRY_RUN) } else { Ok(()) }
}

fn say_changes(changes: &[PathChange]) -> io::Result<()> {
    changes.iter().try_for_each(|PathChange { path, change, from }| {
        let word = match change {
            ChangeKind::Added => "added",
            ChangeKind::Removed => "removed",
            ChangeKind::Modified => "modified",
            ChangeKind::Renamed => "renamed",
        };
        let from = from.as_ref().map_or(String::new(), |from| format!("{from} -> "));
        output::say(format_args!("{word:8}  {from}{path}"))
    })
}
