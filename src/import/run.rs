//! The phases of an import in order, and the dry run, which stops after planning.
//!
//! Every refusal comes before the journal is written, and leaves nothing behind.

use std::ffi::OsString;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use indicatif::HumanBytes;
use rustix::fs::CWD;

use super::destination::{Destination, Journal, Workspace, widening};
use super::error::Error;
use super::inode::{Attributes, Stat, open_entry, remove_acls};
use super::plan::{Forecast, ImportPlan, forecast};
use super::report::Report;
use super::scan::{Pattern, Source, list_all};
use super::transfer::{
    Context, create_directories, finish_directories, probe_directories, release_safeguards,
    remove_directories, transfer_files,
};
use crate::backend::shown;
use crate::engine::WORKSPACE;

/// How many files a warning about split hard links names.
const MAX_LISTED_SPLITS: usize = 10;

/// What the user has asked for.
pub(crate) struct ImportOptions<'a> {
    pub sources: &'a [PathBuf],
    pub destination: &'a Path,
    pub moves: bool,
    /// Whether to move from network filesystems and views as well.
    pub force: bool,
    pub excludes: &'a [Pattern],
}

/// The result of a dry run.
pub(crate) struct DryRun {
    /// For each source: its path, the number of its files, and their bytes.
    pub sources: Vec<(PathBuf, u64, u64)>,
    /// How many files are known to need another name.
    pub conflicts: u64,
    /// The space that the files take on their disks and that their removal is not known to free.
    pub unfreed_bytes: u64,
    pub forecast: Result<Forecast, String>,
}

/// Works out what an import would do, and changes nothing.
pub(crate) fn dry_run(options: &ImportOptions, report: &Report) -> Result<DryRun, Error> {
    let (destination, sources) = check_arguments(options, report)?;
    let journal = journal_for(options, &sources, &destination, || Ok(u64::MAX))?;
    let listings = list_all(&sources, &exclusions(options, &journal, report)?, None, report)?;
    let plan = ImportPlan::new(sources, listings, &destination, journal)?;
    warn_of_differences(&plan, report);
    let mut sources: Vec<_> =
        plan.sources.iter().map(|source| (source.path.clone(), 0, 0)).collect();
    for (_, file) in plan.pending() {
        file.names.iter().for_each(|name| sources[name.parent.source].1 += 1);
        sources[file.source()].2 += file.data_bytes;
    }
    let space = destination.daemon().space()?;
    let forecast = forecast(&plan, &space);
    let moved = plan.files.iter().filter(|file| plan.moves && file.stat.is_file());
    let unfreed_bytes = moved.map(|file| file.stat.allocated_bytes - file.freed_bytes).sum();
    Ok(DryRun { sources, conflicts: plan.known_conflicts(), unfreed_bytes, forecast })
}

/// Runs an import, or resumes an unfinished one. Returns the mount point of the pool.
pub(crate) fn import(options: &ImportOptions, report: &Report) -> Result<PathBuf, Error> {
    let (destination, sources) = check_arguments(options, report)?;
    let path = &destination.path;
    sources.iter().try_for_each(|source| source.lock(options.moves))?;
    let is_new =
        create_if_missing(path, &sources[0]).map_err(|error| Error::unwritable(path, error))?;
    let workspace = &Workspace::open(&destination)?;
    let is_resumed = workspace.has_journal()?;
    let plan = &prepare(options, sources, workspace, report).inspect_err(|_| {
        let remove_new = |()| if is_new { Ok(fs::remove_dir(path)?) } else { Ok(()) };
        if !is_resumed && let Err(error) = workspace.remove().and_then(remove_new) {
            report.warn(format!("cannot undo the changes to {}: {error}", shown(path)));
        }
    })?;
    execute(Context { plan, workspace, report }).map_err(|error| {
        // The next run does this too. If it fails now, that is for the same cause.
        _ = workspace.clear_staged();
        Error::Unfinished(Box::new(error))
    })?;
    Ok(destination.mount_point.clone())
}

fn check_arguments(
    options: &ImportOptions,
    report: &Report,
) -> Result<(Destination, Vec<Source>), Error> {
    let destination = Destination::find(options.destination)?;
    let sources = Source::find_all(options.sources, &destination, options.moves, report)?;
    if options.moves {
        let needs_force = |source: &&Source| !source.kind.is_safe_to_empty() && !options.force;
        if let Some(source) = sources.iter().find(needs_force) {
            return Err(Error::NeedsForce(shown(&source.path)));
        }
        destination.require_healthy()?;
    } else if !destination.is_healthy()? {
        report.warn("the pool is short of a backend or of parity; see `twillfs status`".into());
    }
    Ok((destination, sources))
}

/// Creates the destination with the attributes of `source`. Returns false if it exists already.
fn create_if_missing(path: &Path, source: &Source) -> io::Result<bool> {
    // The directory starts out private, since a crash may come before it has its attributes.
    match fs::DirBuilder::new().mode(0o700).create(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(false),
        created => created?,
    }
    let mut attributes = Attributes::for_copy(&source.root, &source.stat)?;
    attributes.permissions |= 0o700;
    let directory = open_entry(CWD, path)?;
    remove_acls(&directory)?;
    attributes.apply(&directory, &Stat::of(&directory)?).map(|()| true)
}

/// The journal that an earlier run has left, or a new one, updated with this run's options.
fn journal_for(
    options: &ImportOptions,
    sources: &[Source],
    destination: &Destination,
    next_inode: impl FnOnce() -> Result<u64, Error>,
) -> Result<Journal, Error> {
    let mut journal = Journal::load(&destination.path)?.unwrap_or_default();
    let paths: Vec<_> = sources.iter().map(|source| source.path.clone().into_os_string()).collect();
    if journal.sources != paths || journal.moves != options.moves {
        (journal.sources, journal.moves) = (paths, options.moves);
        journal.first_inode = next_inode()?;
    }
    for Pattern { text, .. } in options.excludes {
        if !journal.excludes.contains(text) {
            journal.excludes.push(text.clone());
        }
    }
    Ok(journal)
}

/// The patterns of this run and of earlier runs. Warns of each that was not given again.
fn exclusions(
    options: &ImportOptions,
    journal: &Journal,
    report: &Report,
) -> Result<Vec<Pattern>, Error> {
    let parse = |text: &OsString| {
        if options.excludes.iter().all(|given| given.text != *text) {
            report.warn(format!("{} stays excluded until this import is finished", shown(text)));
        }
        let path = || shown(options.destination.join(WORKSPACE).join("journal"));
        Pattern::new(text.clone()).map_err(|_| Error::BadJournal(path()))
    };
    journal.excludes.iter().map(parse).collect()
}

/// Says where the copy will differ from its sources, while the user can still prevent that.
fn warn_of_differences(plan: &ImportPlan, report: &Report) {
    for &directory in &plan.directories.kept_apart {
        report.warn(format!(
            "{} gets another name, since the directory that it would join admits more users; to \
             merge them, first give both the same owner, mode and ACL",
            shown(plan.source_directory_path(directory))
        ));
    }
    let split = || plan.pending().map(|(_, file)| file).filter(|file| file.has_other_names());
    for file in split().take(MAX_LISTED_SPLITS) {
        let path = shown(plan.source_path(&file.names[0]));
        report.warn(format!("{path} has a hard link that is excluded or outside the sources"));
    }
    if split().next().is_some() {
        report.warn(format!(
            "hard links will be split for {} of the files, with {}. Their other names keep the space \
             on the disks, and become separate copies if they are imported later. To keep the links, \
             import a directory that holds all names",
            split().count(),
            HumanBytes(split().map(|file| file.data_bytes).sum()),
        ));
    }
}

/// Recovers from an earlier run, makes the plan, checks it, and saves the journal.
fn prepare(
    options: &ImportOptions,
    sources: Vec<Source>,
    workspace: &Workspace,
    report: &Report,
) -> Result<ImportPlan, Error> {
    let destination = workspace.destination;
    let journal = journal_for(options, &sources, destination, || workspace.next_inode())?;
    let unwritable = |error| workspace.unwritable(error);
    for path in release_safeguards(workspace, &journal.tree).map_err(unwritable)? {
        let path = shown(path);
        report.warn(format!("{path} left the pool during an earlier run, and has been restored"));
    }
    workspace.set_probe(&workspace.staged, true).map_err(unwritable)?;
    let excludes = exclusions(options, &journal, report)?;
    let listings = list_all(&sources, &excludes, Some(&workspace.probe), report)?;
    workspace.clear_staged()?;
    let plan = ImportPlan::new(sources, listings, destination, journal)?;
    warn_of_differences(&plan, report);
    if options.moves {
        probe_directories(Context { plan: &plan, workspace, report })?;
    }
    let space = destination.daemon().space()?;
    match forecast(&plan, &space).map_err(Error::WillNotFit) {
        // A forecast that was a little off must not block an import that could be finished.
        Err(error) if workspace.has_journal()? => report.warn(format!("it seems that {error}")),
        Err(error) => return Err(error),
        Ok(_) => {}
    }
    widening::record_initial_layout(workspace)?;
    workspace.save(&plan.directories.journal)?;
    Ok(plan)
}

fn execute(context: Context) -> Result<(), Error> {
    let Context { plan, workspace, report } = context;
    let inode = Stat::of(&workspace.root)?.inode;
    let set_unfinished = |is_unfinished| {
        if let Err(error) = workspace.destination.daemon().note_import(inode, is_unfinished) {
            report.warn(format!("`twillfs status` may be wrong about this import: {error}"));
        }
    };
    set_unfinished(true);
    let copied = plan.copied.iter().map(|id| plan.files[*id].names.len() as u64).sum::<u64>();
    report.count(|summary| summary.already_there += copied);

    let refused = create_directories(context)?;
    transfer_files(context, &refused)?;
    if plan.moves {
        workspace.sync()?;
        remove_directories(context)?;
    }
    finish_directories(context)?;
    widening::start_at_end(workspace, report);
    set_unfinished(false);
    workspace.remove()
}
