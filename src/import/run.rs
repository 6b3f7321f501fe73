//! An import from its first look to its last sync, and the dry run that goes half the way.
//!
//! Whatever can be refused is refused before the journal is written, and then leaves nothing behind.

use std::ffi::OsString;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use indicatif::HumanBytes;
use rustix::fs::CWD;

use super::attributes::{Attributes, Handle, remove_acls};
use super::destination::{Destination, unwritable};
use super::error::{Error, Shortfall};
use super::exclusions::Pattern;
use super::journal::Journal;
use super::plan::{Disks, Forecast, Plan};
use super::report::Report;
use super::stat::Stat;
use super::survey::{Source, list_all};
use super::transfer::{
    finish_directories, make_directories, probe_directories, release_safeguards,
    remove_directories, restore_set_aside, transfer,
};
use super::tree::open_entry;
use super::widening;
use super::workspace::Workspace;
use crate::backend::shown;
use crate::engine::WORKSPACE;

/// So many files whose hard links are split are named.
const NAMED_SPLITS: usize = 10;

/// What the user has asked for.
pub(crate) struct Order<'a> {
    pub sources: &'a [PathBuf],
    pub destination: &'a Path,
    pub moves: bool,
    /// Whether to move from network filesystems and views as well.
    pub force: bool,
    pub excludes: &'a [Pattern],
}

/// What a dry run has found.
pub(crate) struct Outlook {
    /// For each source, its files and their bytes.
    pub sources: Vec<(PathBuf, u64, u64)>,
    /// The files whose names are known to belong to others.
    pub clashes: u64,
    /// What the files take on their disks, and their removal is not known to free.
    pub unfreed_bytes: u64,
    pub forecast: Result<Forecast, Shortfall>,
}

/// Works out what an import would do, and changes nothing.
pub(crate) fn foresee(order: &Order, report: &Report) -> Result<Outlook, Error> {
    let (mut destination, sources) = examine(order, report)?;
    let journal = journal_for(order, &sources, &destination, || Ok(u64::MAX))?;
    let excludes = exclusions(order, &journal, report)?;
    let listings = list_all(&sources, &excludes, None, report)?;
    let plan = Plan::new((sources, listings), &destination, journal)?;
    announce(&plan, report);
    let mut sources: Vec<_> = plan.sources.iter().map(|it| (it.path.clone(), 0, 0)).collect();
    for (_, item) in plan.pending() {
        item.names.iter().for_each(|name| sources[name.source].1 += 1);
        sources[item.names[0].source].2 += item.data_bytes;
    }
    let forecast = Forecast::of(&plan, &Disks::new(destination.space()?));
    let files = plan.items.iter().filter(|item| plan.moves && item.stat.is_file());
    let unfreed_bytes = files.map(|it| it.stat.allocated_bytes - it.freed_bytes).sum();
    Ok(Outlook { sources, clashes: plan.clashes(), unfreed_bytes, forecast })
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
        if let Some(source) = sources.iter().find(|it| !it.is_safe_to_empty && !order.force) {
            return Err(Error::Indirect(shown(&source.path)));
        }
        destination.require_sound()?;
    } else if !destination.is_healthy()? {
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
    remove_acls(open.as_fd())?;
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
    for text in order.excludes.iter().map(Pattern::text) {
        if !journal.excludes.contains(text) {
            journal.excludes.push(text.clone());
        }
    }
    Ok(journal)
}

/// The patterns of this run and the earlier ones. Each that was not given again is mentioned.
fn exclusions(order: &Order, journal: &Journal, report: &Report) -> Result<Vec<Pattern>, Error> {
    let parse = |text: &OsString| {
        if order.excludes.iter().all(|given| given.text() != text) {
            report.warn(format!("{} stays excluded until this import is finished", shown(text)));
        }
        let path = || shown(order.destination.join(WORKSPACE).join("journal"));
        Pattern::new(text.clone()).map_err(|_| Error::BadJournal(path()))
    };
    journal.excludes.iter().map(parse).collect()
}

/// Says where the copy will differ from its sources, while the user can still prevent that.
fn announce(plan: &Plan, report: &Report) {
    for &(source, folder) in &plan.directories.kept_apart {
        report.warn(format!(
            "{} gets another name, since the directory that it would join admits more users; to \
             merge them, first give both the same owner, mode and ACL",
            shown(plan.folder_path(source, folder))
        ));
    }
    let split = || plan.pending().map(|(_, item)| item).filter(|item| item.has_other_names());
    for item in split().take(NAMED_SPLITS) {
        let path = shown(plan.source_path(&item.names[0]));
        report.warn(format!("{path} has a hard link that is excluded or outside the sources"));
    }
    if split().next().is_some() {
        report.warn(format!(
            "hard links will be split for {} of the files, with {}. Their other names keep the space \
             on the disks, and become separate copies if they are imported later. To keep the links, \
             import a directory that holds all names",
            split().count(),
            HumanBytes(split().map(|item| item.data_bytes).sum()),
        ));
    }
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
    let excludes = exclusions(order, &journal, report)?;
    let mut listings = list_all(&sources, &excludes, Some(&workspace.probe), report)?;
    workspace.clear()?;
    for (source, listing) in sources.iter().zip(&mut listings).filter(|_| order.moves) {
        restore_set_aside(source, listing, report);
    }
    let plan = Plan::new((sources, listings), destination, journal)?;
    announce(&plan, report);
    if order.moves {
        probe_directories(&plan, workspace, destination)?;
    }
    match Forecast::of(&plan, &Disks::new(destination.space()?)).map_err(Error::WillNotFit) {
        // A forecast that was a little off must not strand an import that could be finished.
        Err(error) if workspace.has_journal()? => report.warn(format!("it seems that {error}")),
        Err(error) => return Err(error),
        Ok(_) => {}
    }
    widening::begin(workspace, destination)?;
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

    let refused = make_directories(plan, workspace, destination, report)?;
    let staying = transfer(plan, workspace, destination, &refused, report)?;
    if plan.moves {
        workspace.sync()?;
        remove_directories(plan, workspace, (&staying, &refused), report)?;
    }
    finish_directories(plan, workspace, destination, report)?;
    widening::end(workspace, destination, report);
    note(destination, false);
    workspace.remove()
}
