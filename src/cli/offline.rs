//! `twillfs check`, `extract` and `repair`, which work on a pool that is not mounted.

use std::ffi::OsString;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use clap::{Args, ValueHint};
use indicatif::HumanBytes;

use crate::backend::{LocalHost, RawPath};
use crate::cli::Failure;
use crate::cli::jobs::progress::meter;
use crate::cli::output::{self, count, list, sanitized};
use crate::cli::pool_argument::{BackendsArgument, require_unmounted};
use crate::cli::status::text;
use crate::daemon;
use crate::engine::{self, CheckReport, Options, Repair, Spool};
use crate::jobs::DataHealth;

#[derive(Args)]
pub(crate) struct Extract {
    /// The directory to copy into, new or empty
    #[arg(long, value_name = "DEST", value_hint = ValueHint::DirPath)]
    to: PathBuf,

    /// Copy the files of this snapshot instead
    #[arg(long, value_name = "NAME")]
    snapshot: Option<OsString>,

    #[command(flatten)]
    backends: BackendsArgument,
}

pub(crate) fn check(
    BackendsArgument { directories, key }: &BackendsArgument,
) -> Result<DataHealth, Failure> {
    let remedy = "unmount it and name its backends, or run `twillfs scrub` on it";
    let pool = require_unmounted(directories, remedy)?;
    let audit = key.source().unlock(&Options::default(), |options| {
        engine::check(Arc::new(LocalHost), directories, options, &mut meter("check"))
    })?;

    audit.status.warnings.iter().for_each(output::warning);
    output::say(text::overview(&text::as_unmounted(audit.status.clone())))?;
    output::say(format_args!("\n{}", findings(&audit)))?;
    list("These files were leaked by a crash; the next mount removes them:", &audit.leaked_files)?;
    list_all(
        "These files are unrecoverable with the backends that are present:",
        &audit.damaged_files,
    )?;
    audit.inconsistencies.iter().try_for_each(|line| output::say(sanitized(line)))?;
    if !audit.inconsistencies.is_empty() {
        return Err(Failure::Refused(format!(
            "the catalog is damaged; run `twillfs repair {pool}` before you mount the pool for writing"
        )));
    }
    if audit.bad_blocks + audit.bad_metadata > 0 {
        output::say(format_args!("To repair what can be repaired, run:\n  twillfs scrub {pool}"))?;
    } else if audit.data_health() != DataHealth::Healthy {
        output::say(format_args!("For what to do next, run:\n  twillfs status {pool}"))?;
    }
    Ok(audit.data_health())
}

/// Prints any number of paths under a heading, or nothing if there are none.
fn list_all(heading: &str, paths: &Spool<RawPath>) -> io::Result<()> {
    if !paths.is_empty() {
        output::say(heading)?;
    }
    paths.try_for_each(|path| output::say(format_args!("  {path}")))
}

fn findings(audit: &CheckReport) -> String {
    let kinds = [
        (audit.bad_blocks, "bad block", "bad blocks"),
        (audit.bad_metadata, "bad copy of metadata", "bad copies of metadata"),
        (audit.inconsistencies.len() as u64, "inconsistency", "inconsistencies"),
        (audit.damaged_files.len(), "damaged file", "damaged files"),
    ];
    let found: Vec<_> = kinds
        .iter()
        .filter(|kind| kind.0 > 0)
        .map(|(number, one, many)| count(number, one, many))
        .collect();
    let found = if found.is_empty() { "no errors".into() } else { found.join(", ") };
    format!("Checked {} and found {found}.", HumanBytes(audit.checked_bytes))
}

pub(crate) fn extract(arguments: &Extract) -> Result<DataHealth, Failure> {
    let Extract { backends: BackendsArgument { directories, key }, to, snapshot } = arguments;
    let snapshot = snapshot.as_ref().map(RawPath::from);
    let remedy = "copy the files from there, or unmount it and name its backends";
    require_unmounted(directories, remedy)?;
    let salvage = key.source().unlock(&Options::default(), |options| {
        let (route, mut show) = ((snapshot.as_ref(), to.as_path()), meter("extract"));
        engine::extract(Arc::new(LocalHost), directories, route, options, &mut show)
    })?;

    salvage.status.warnings.iter().chain(&salvage.warnings).for_each(output::warning);
    let files = count(salvage.files, "file", "files");
    output::say(format_args!(
        "Copied {files}, {}, to {}.",
        HumanBytes(salvage.bytes),
        RawPath::from(to)
    ))?;
    if snapshot.is_some() {
        output::say(
            "Only you can enter that directory, since the files have the permissions that they had \
             in the snapshot.",
        )?;
    }
    list_all("These files are unrecoverable, and were skipped:", &salvage.lost_files)?;
    salvage.refused.try_for_each(|(path, errno)| {
        output::error(format_args!("{path} was skipped: {}", io::Error::from_raw_os_error(errno)));
        Ok(())
    })?;
    match salvage.refused.len() {
        0 => Ok(salvage.data_health()),
        refused => Err(Failure::Refused(format!(
            "{} cannot hold {}; extract to another filesystem to get everything",
            RawPath::from(to),
            count(refused, "entry", "entries")
        ))),
    }
}

#[derive(Args)]
pub(crate) struct RepairArguments {
    /// Show what would be lost, and change nothing
    #[arg(long)]
    dry_run: bool,

    /// Rebuild the catalog even if files, attributes or snapshots are lost
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    backends: BackendsArgument,
}

pub(crate) fn repair(arguments: &RepairArguments) -> Result<DataHealth, Failure> {
    let RepairArguments { backends: BackendsArgument { directories, key }, dry_run, force } =
        arguments;
    let pool = require_unmounted(directories, "unmount it and name its backends")?;
    let repair = key.source().unlock(&Options::default(), |options| {
        Repair::prepare(Arc::new(LocalHost), directories, options.credential.as_ref(), *dry_run)
    })?;
    let is_lossless = repair.losses.is_empty();
    let condition = if is_lossless { DataHealth::Healthy } else { DataHealth::Damaged };

    // The losses are shown first, since nothing records them once the catalog is rebuilt.
    if !is_lossless {
        output::say("The catalog can be rebuilt only with these losses:")?;
    }
    for loss in &repair.losses {
        output::say(format_args!("  {}", sanitized(loss)))?;
    }
    if *dry_run {
        if is_lossless {
            output::say("The catalog can be rebuilt, and nothing would be lost.")?;
        }
        return Ok(condition);
    }
    if !is_lossless && !force {
        let first = match repair.lacks_backends() {
            true => "reconnect the missing backends, which may have the lost metadata, or else ",
            false => "",
        };
        return Err(Failure::Refused(format!(
            "nothing was changed; {first}save what you need with `twillfs extract`, also from snapshots, and accept the losses with --force"
        )));
    }
    repair.commit().map_err(daemon::Error::from)?;
    output::say(match is_lossless {
        true => "Rebuilt the catalog. Nothing is lost.",
        false => "Rebuilt the catalog, with those losses.",
    })?;
    output::say(format_args!("To verify the pool, run:\n  twillfs check {pool}"))?;
    Ok(condition)
}
