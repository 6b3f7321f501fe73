//! `twillfs snapshot`. On a mounted pool the daemon does the work, and otherwise this process does.

pub(super) mod arguments;
mod delete;
mod names;

use std::io;
use std::path::{Path, PathBuf};

use indicatif::HumanBytes;
use serde_json::json;

use self::arguments::SnapshotCommand;
use self::names::{required, take_names};
use super::Failure;
use super::keys::argument::KeyArgument;
use super::output::{self, count, quoted, say_json, utc_time};
use super::pool_argument::{
    ListArguments, PoolArgument, PoolLocation, require_unmounted, with_engine,
};
use crate::backend::{RawPath, shown};
use crate::daemon::{Call, Client};
use crate::engine::{ChangeKind, ListedSnapshot, PathChange, SnapshotAnswer, SnapshotCall};
use crate::fs::Schedule;
use crate::jobs::Rejection;

pub(super) fn run(command: SnapshotCommand) -> Result<(), Failure> {
    match command {
        SnapshotCommand::Create { name, mut pool } => {
            let [name] = take_names(&mut pool.words, [name])?;
            let answers = ask(&pool, SnapshotCall::Create { name })?;
            Ok(answers.created.map_or(Ok(()), output::say)?)
        }
        SnapshotCommand::List(ListArguments { json, pool }) => {
            let listed = ask(&pool, SnapshotCall::List)?.listed;
            Ok(if json { say_json(&json!({ "snapshots": listed })) } else { say_list(&listed) }?)
        }
        SnapshotCommand::Delete(arguments) => arguments.run(),
        SnapshotCommand::Diff { from, to, json, mut pool } => {
            let [from, to] = take_names(&mut pool.words, [from, to])?;
            let call = SnapshotCall::Diff { from: required(from, "--from")?, to };
            let mut changes = ask(&pool, call)?.changes;
            changes.sort();
            Ok(if json { say_json(&json!({ "changes": changes })) } else { say_changes(&changes) }?)
        }
        SnapshotCommand::Rollback { name, mut directories, key } => {
            let [name] = take_names(&mut directories, [name])?;
            roll_back(&directories, &key, &required(name, "--name")?)
        }
        SnapshotCommand::Schedule { hourly, daily, weekly, monthly, yearly, dry_run, pool } => {
            let counts = [hourly, daily, weekly, monthly, yearly];
            let call = SnapshotCall::Schedule { counts, dry_run };
            Ok(say_schedule(ask(&pool, call)?.schedule, dry_run)?)
        }
    }
}

/// The answers to one call, collected.
#[derive(Default)]
struct Answers {
    created: Option<RawPath>,
    listed: Vec<ListedSnapshot>,
    changes: Vec<PathChange>,
    schedule: ([u32; 5], usize),
}

fn ask(pool: &PoolArgument, call: SnapshotCall) -> Result<Answers, Failure> {
    let mut answers = Answers::default();
    let mut add = |answer| match answer {
        SnapshotAnswer::Created(name) => answers.created = Some(name),
        SnapshotAnswer::Listed(snapshot) => answers.listed.push(snapshot),
        SnapshotAnswer::Changes(changes) => answers.changes.extend(changes),
        SnapshotAnswer::Schedule(counts, expired) => answers.schedule = (counts, expired),
    };
    match pool.location()? {
        PoolLocation::Mounted(mount) => {
            Client::connect(&mount)?.call_for_many(&Call::Snapshot(call), add)?
        }
        PoolLocation::Unmounted(paths) => {
            with_engine(paths, &pool.key, !call.writes(), |engine| {
                engine.answer(&call, |answer| {
                    add(answer);
                    true
                })
            })?
        }
    }
    Ok(answers)
}

fn roll_back(directories: &[PathBuf], key: &KeyArgument, name: &RawPath) -> Result<(), Failure> {
    let remedy = "unmount it and name its backends, or copy what you need from .twillfs/snapshots";
    let pool = require_unmounted(directories, remedy)?;
    let saved = with_engine(directories, key, false, |engine| {
        engine.status().warnings.iter().for_each(output::warning);
        engine.roll_back(name.as_os_str()).map_err(|error| Rejection::of_snapshot(name, error))
    })?;
    Ok(output::say(format_args!(
        "The files are as they were in {name}. Their previous state is saved in the snapshot {}.\n\
         To undo this, run:\n  twillfs snapshot rollback {pool} --name {}",
        shown(&saved.name),
        quoted(Path::new(&saved.name)),
    ))?)
}

fn say_list(listed: &[ListedSnapshot]) -> io::Result<()> {
    let Some(width) = listed.iter().map(|snapshot| snapshot.name.to_string().chars().count()).max()
    else {
        return output::say("There are no snapshots.");
    };
    let say = |name: &str, taken: &str, by: &str, alone: &str, with_older: &str| {
        let width = width.max(4);
        output::say(format_args!("{name:width$}   {taken:19}   {by:8}   {alone:17}   {with_older}"))
    };
    say("name", "taken, UTC", "by", "deleting it frees", "with all older ones")?;
    listed.iter().try_for_each(|snapshot| {
        let by = if snapshot.scheduled { "schedule" } else { "hand" };
        let [alone, with_older] = [snapshot.exclusive_bytes, snapshot.freed_with_older_bytes]
            .map(|bytes| HumanBytes(bytes).to_string());
        say(&snapshot.name.to_string(), &utc_time(snapshot.created), by, &alone, &with_older)
    })
}

fn say_schedule((counts, expired): ([u32; 5], usize), dry_run: bool) -> io::Result<()> {
    output::say(Schedule::of_counts(counts).describe())?;
    if expired > 0 {
        output::say(format_args!("That deletes {}.", count(expired, "snapshot", "snapshots")))?;
    }
    output::say_if_dry_run(dry_run)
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
