//! An import from its first look to its last sync, and the dry run that goes half the way.
//!
//! Whatever can be refused is refused before the journal is written, and then leaves nothing behind.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use rustix::fs::CWD;

use super::attributes::{Attributes, Handle};
use super::destination::{Destination, unwritable};
use super::error::{Error, Shortfall};
use super::journal::Journal;
use super::plan::{Disks, Forecast, Plan};
use super::report::Report;
use super::stat::Stat;
use super::survey::{Source, list_all};
use super::transfer::{
    finish_directories, make_directories, probe_directories, release_safeguards,
    remove_directories, transfer,
};
use super::tree::open_entry;
use super::workspace::Workspace;
use crate::backend::shown;

/// What the user has asked for.
pub(crate) struct Order<'a> {
    pub sources: &'a [PathBuf],
    pub destination: &'a Path,
    pub moves: bool,
}

/// What a dry run has found.
pub(crate) struct Outlook {
    /// For each source, its files and their bytes.
    pub sources: Vec<(PathBuf, u64, u64)>,
    /// The files whose names are known to belong to others.
    pub clashes: u64,
    pub forecast: Result<Forecast, Shortfall>,
}

/// Works out what an import would do, and changes nothing.
pub(crate) fn foresee(order: &Order, report: &Report) -> Result<Outlook, Error> {
    let (mut destination, sources) = examine(order, report)?;
    let journal = journal_for(order, &sources, &destination, || Ok(u64::MAX))?;
    let listings = list_all(&sources, None, report)?;
    let plan = Plan::new((sources, listings), &destination, journal)?;
    let mut sources: Vec<_> = plan.sources.iter().map(|it| (it.path.clone(), 0, 0)).collect();
    for (_, item) in plan.pending() {
        item.names.iter().for_each(|name| sources[name.source].1 += 1);
        sources[item.names[0].source].2 += item.data_bytes;
    }
    let forecast = Forecast::of(&plan, &Disks::new(destination.space()?));
    Ok(Outlook { sources, clashes: plan.clashes(), forecast })
}

/// Carries out an import, or the rest of one. Returns the mount point of the pool.
pub(crate) fn import(order: &Order, report: &Report) -> Result<PathBuf, Error> {
    let (mut destination, sources) = examine(order, report)?;
    sources.iter().try_for_each(|source| source.lock(order.moves))?;
    let is_new = make_if_missing(&destination.path, &sources[0])
        .map_err(|error| unwritable(destination.path.clone(), error))?;
    let workspace = Workspace::open(&destination)?;
    let is_resumed = workspace.has_journal()?;
    let plan = match prepare(order, sources, &workspace, &mut destination, report) {
        Err(refusal) if !is_resumed => {
            let mut undone = workspace.remove();
            if is_new {
                undone = undone.and_then(|()| Ok(fs::remove_dir(&destination.path)?));
            }
            if let Err(error) = undone {
                report.warn(format!("{} is not as it was: {error}", shown(&destination.path)));
            }
            return Err(refusal);
        }
        prepared => prepared?,
    };
    carry_out(&plan, &workspace, &mut destination, report).map_err(|error| {
        // The next run does this too. If it fails now, that is for the same cause.
        _ = workspace.clear();
        Error::Unfinished(Box::new(error))
    })?;
    Ok(destination.mount_point)
}

fn examine(order: &Order, report: &Report) -> Result<(Destination, Vec<Source>), Error> {
    let mut destination = Destination::find(order.destination)?;
    let sources = Source::find_all(order.sources, &destination, order.moves, report)?;
    if order.moves {
        destination.require_sound()?;
    } else if !destination.is_sound()? {
        report.warn("the pool is short of a backend or of parity; see `twillfs status`".into());
    }
    Ok((destination, sources))
}

/// Makes the destination like `source` if it does not exist, and says whether it did.
fn make_if_missing(path: &Path, source: &Source) -> io::Result<bool> {
    // It is private until it has its source's attributes, which a crash may keep it from.
    match fs::DirBuilder::new().mode(0o700).create(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(false),
        made => made?,
    }
    let mut attributes = Attributes::to_copy(Handle::Open(source.root.as_fd()), &source.stat)?;
    attributes.permissions |= 0o700;
    let open = open_entry(CWD, path.as_os_str())?;
    attributes.apply(Handle::Open(open.as_fd()), &Stat::of(&open)?).map(|()| true)
}

/// The journal that an earlier run has left, or a new one, made out for this order.
fn journal_for(
    order: &Order,
    sources: &[Source],
    destination: &Destination,
    next_inode: impl FnOnce() -> Result<u64, Error>,
) -> Result<Journal, Error> {
    let mut journal = Journal::load(&destination.path)?.unwrap_or_default();
    let paths: Vec<_> = sources.iter().map(|source| source.path.clone().into_os_string()).collect();
    if journal.sources != paths || journal.moves != order.moves {
        (journal.sources, journal.moves, journal.first_inode) = (paths, order.moves, next_inode()?);
    }
    Ok(journal)
}

fn prepare(
    order: &Order,
    sources: Vec<Source>,
    workspace: &Workspace,
    destination: &mut Destination,
    report: &Report,
) -> Result<Plan, Error> {
    let journal = journal_for(order, &sources, destination, || workspace.next_inode())?;
    for path in release_safeguards(workspace, &journal.tree, &destination.path)? {
        let path = shown(path);
        report.warn(format!("{path} left the pool during an earlier run, and has been restored"));
    }
    workspace.put_probe(&workspace.staged).map_err(|error| workspace.unwritable(error))?;
    let listings = list_all(&sources, Some(&workspace.probe), report)?;
    workspace.clear()?;
    let plan = Plan::new((sources, listings), destination, journal)?;
    if order.moves {
        probe_directories(&plan, workspace, destination)?;
    }
    match Forecast::of(&plan, &Disks::new(destination.space()?)).map_err(Error::WillNotFit) {
        // A forecast that was a little off must not strand an import that could be finished.
        Err(error) if workspace.has_journal()? => report.warn(format!("it seems that {error}")),
        Err(error) => return Err(error),
        Ok(_) => {}
    }
    workspace.save(&plan.directories.journal)?;
    Ok(plan)
}

fn carry_out(
    plan: &Plan,
    workspace: &Workspace,
    destination: &mut Destination,
    report: &Report,
) -> Result<(), Error> {
    let inode = Stat::of(&workspace.root)?.inode;
    let note = |destination: &mut Destination, is_unfinished| {
        if let Err(error) = destination.note(inode, is_unfinished) {
            report.warn(format!("`twillfs status` may be wrong about this import: {error}"));
        }
    };
    note(destination, true);
    let copied = plan.copied.iter().map(|id| plan.items[*id].names.len() as u64).sum::<u64>();
    report.count(|summary| summary.already_there += copied);

    make_directories(plan, workspace, destination, report)?;
    let staying = transfer(plan, workspace, destination, report)?;
    if plan.moves {
        workspace.sync()?;
        remove_directories(plan, workspace, &staying, report)?;
    }
    finish_directories(plan, workspace, destination, report)?;
    match destination.restripe() {
        Ok(job) => report.count(|summary| summary.is_restriping = job.is_some()),
        Err(error) => report.warn(format!("narrow stripes stay until `twillfs convert`: {error}")),
    }
    note(destination, false);
    workspace.remove()
}
