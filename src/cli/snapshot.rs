//! `twillfs snapshot`. On a mount the daemon does the work, and on directories this process does.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use indicatif::HumanBytes;
use jiff::Timestamp;
use serde_json::json;

use super::Failure;
use super::grammar::{Pool, SnapshotCommand};
use super::jobs::submit as change;
use super::output::{self, count, quoted};
use super::pool_argument::{self as target, Target};
use crate::backend::{RawPath, shown};
use crate::daemon::{Client, Error, is_backend};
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
        SnapshotCommand::List { json, pool } => {
            let listed = ask(&pool, SnapshotCall::List)?.listed;
            Ok(if json { say_json(&json!({ "snapshots": listed })) } else { say_list(&listed) }?)
        }
        SnapshotCommand::Delete { name, mut job } => {
            let [name] = take_names(&mut job.pool, [name])?;
            let request = Request::DeleteSnapshot { name: required(name, "--name")? };
            change::run_job(&Target::find(&job.pool)?, &job, request)
        }
        SnapshotCommand::Diff { from, to, json, mut pool } => {
            let [from, to] = take_names(&mut pool.words, [from, to])?;
            let call = SnapshotCall::Diff { from: required(from, "--from")?, to };
            let mut changes = ask(&pool, call)?.changes;
            changes.sort();
            Ok(if json { say_json(&json!({ "changes": changes })) } else { say_changes(&changes) }?)
        }
        SnapshotCommand::Rollback { name, mut directories } => {
            let [name] = take_names(&mut directories, [name])?;
            roll_back(&directories, &required(name, "--name")?)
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
    let pool_words = match Target::find(&words[..1]) {
        Ok(Target::Mounted(_)) => 1,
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
    Target::find(&words[..certain])?;
    let engine = target::open(&words[..certain], true)?;
    let paths: Vec<_> = engine.pool().members().iter().map(|member| member.path()).collect();
    engine.close().map_err(Error::from)?;
    let is_member = |word: &PathBuf| std::path::absolute(word).is_ok_and(|it| paths.contains(&it));
    Ok(words.iter().rposition(is_member).map_or(certain, |last| certain.max(last + 1)))
}

fn required(name: Option<RawPath>, flag: &str) -> Result<RawPath, Failure> {
    name.ok_or_else(|| Failure::Usage(format!("name the snapshot after the pool, or with {flag}")))
}

/// All that the answers to a call have said.
#[derive(Default)]
struct Answers {
    created: Option<RawPath>,
    listed: Vec<ListedSnapshot>,
    changes: Vec<PathChange>,
    schedule: ([u32; 5], usize),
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

fn say_schedule((counts, expired): ([u32; 5], usize), dry_run: bool) -> io::Result<()> {
    output::say(Schedule::of_counts(counts).describe())?;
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
