//! `twillfs snapshot`. On a mounted pool the daemon does the work, and otherwise this process does.

pub(super) mod arguments;

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use indicatif::HumanBytes;
use serde_json::json;

use self::arguments::SnapshotCommand;
use super::Failure;
use super::keys::argument::KeyArgument;
use super::output::{self, count, quoted, say_json, utc_time};
use super::pool_argument::{
    ListArguments, PoolArgument, PoolLocation, read_labels, require_unmounted, with_engine,
};
use super::risks::Risks;
use crate::backend::{RawPath, shown};
use crate::daemon::{Call, Client, is_backend};
use crate::engine::{ChangeKind, ListedSnapshot, PathChange, SnapshotAnswer, SnapshotCall};
use crate::fs::Schedule;
use crate::jobs::{Rejection, Request};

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
        SnapshotCommand::Delete { name, mut job } => {
            let [name] = take_names(&mut job.pool.words, [name])?;
            job.run(Request::DeleteSnapshot { name: required(name, "--name")? }, &Risks::default())
        }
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

/// Takes the snapshots' names off the end of `words`, for those of `flags` that were not given.
fn take_names<const N: usize>(
    words: &mut Vec<PathBuf>,
    flags: [Option<OsString>; N],
) -> Result<[Option<RawPath>; N], Failure> {
    let pool_words = match PoolLocation::find(&words[..1]) {
        Ok(PoolLocation::Mounted(_)) => 1,
        _ if flags[0].is_some() => words.len(),
        _ => count_backends(words)?,
    };
    let mut typed = words.split_off(pool_words).into_iter();
    let names = flags.map(|flag| flag.map(PathBuf::from).or_else(|| typed.next()).map(RawPath));
    match typed.next() {
        Some(extra) => {
            Err(Failure::Usage(format!("'{}' is one name too many; see --help", shown(extra))))
        }
        None => Ok(names),
    }
}

/// How many of `words` are backends. The rest are names, which have no slash.
fn count_backends(words: &[PathBuf]) -> Result<usize, Failure> {
    let is_path = |word: &PathBuf| word.as_os_str().as_bytes().contains(&b'/') || is_backend(word);
    let certain = words.iter().rposition(is_path).map_or(words.len(), |last| last + 1);
    if certain == words.len() {
        return Ok(certain);
    }
    // An absent backend in the working directory looks like a name, and only the pool can tell.
    PoolLocation::find(&words[..certain])?;
    let backends = read_labels(&words[..certain])?.backends;
    let members: Vec<_> = backends.into_iter().map(|backend| backend.path.0).collect();
    let is_member =
        |word: &PathBuf| std::path::absolute(word).is_ok_and(|path| members.contains(&path));
    Ok(words.iter().rposition(is_member).map_or(certain, |last| certain.max(last + 1)))
}

fn required(name: Option<RawPath>, flag: &str) -> Result<RawPath, Failure> {
    name.ok_or_else(|| Failure::Usage(format!("name the snapshot after the pool, or with {flag}")))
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
    let say = |name: &str, taken: &str, by: &str, frees: &str| {
        output::say(format_args!("{name:0$}   {taken:19}   {by:8}   {frees}", width.max(4)))
    };
    say("name", "taken, UTC", "by", "deleting it frees")?;
    listed.iter().try_for_each(|snapshot| {
        let by = if snapshot.scheduled { "schedule" } else { "hand" };
        let frees = HumanBytes(snapshot.exclusive_bytes).to_string();
        say(&snapshot.name.to_string(), &utc_time(snapshot.created), by, &frees)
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
