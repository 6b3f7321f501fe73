//! `twillfs import`: its arguments, and what it shows while it runs and at its end.

use std::io;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::time::Instant;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{Args, ValueHint};
use indicatif::{HumanBytes, HumanDuration, ProgressBar, ProgressStyle};
use parking_lot::Mutex;

use super::Failure;
use super::jobs::progress;
use super::output::{self, count, quoted};
use crate::backend::shown;
use crate::import::{self, DryRun, Error, ImportOptions, Note, Observer, Pattern, Report, Summary};

const SNAPRAID_WARNING: &str = "if SnapRAID protects these disks, moving invalidates its parity as \
    it goes: the files that have not been moved yet cannot be rebuilt if a disk fails";

/// Even plain files free a little less than they take, which is not worth a line.
const NOTABLE_BYTES: u64 = 1 << 20;

#[derive(Args)]
pub(super) struct Import {
    /// The directory to merge into, in a mounted pool; it is created if it does not exist
    #[arg(long, value_name = "DEST", value_hint = ValueHint::DirPath)]
    to: PathBuf,

    /// Remove each file once its copy has been read back from the backends and compared
    #[arg(long = "move")]
    moves: bool,

    /// Skip files that match, as with rsync; a leading / stands for the top of each source
    #[arg(long = "exclude", value_name = "PATTERN")]
    #[arg(value_parser = OsStringValueParser::new().try_map(Pattern::new))]
    excludes: Vec<Pattern>,

    /// Move even from a network or union filesystem, where open files cannot be detected
    #[arg(long, requires = "moves")]
    force: bool,

    /// Show whether the files will fit, and change nothing
    #[arg(long)]
    dry_run: bool,

    /// Directories whose contents are merged; if names conflict, the first source keeps the name
    #[arg(value_name = "SOURCE", required = true, value_hint = ValueHint::DirPath)]
    sources: Vec<PathBuf>,
}

pub(super) fn run(arguments: &Import) -> Result<(), Failure> {
    let Import { to, moves, excludes, force, dry_run, sources } = arguments;
    let options =
        ImportOptions { sources, destination: to, moves: *moves, force: *force, excludes };
    let screen = Screen::new();
    let report = Report::new(&screen);
    if *dry_run {
        let result = import::dry_run(&options, &report);
        screen.close()?;
        return present(&options, result.map_err(refused)?, &report.summary());
    }
    let started = Instant::now();
    let outcome = import::import(&options, &report);
    let (mut printed, summary) = (screen.close(), report.summary());
    if matches!(outcome, Ok(_) | Err(Error::Unfinished(_))) {
        printed = printed.and(output::say(summarise(&options, &summary, started)));
    }
    let mount_point = outcome.map_err(refused)?;
    if summary.is_restriping {
        output::say(format_args!(
            "A job widens narrow stripes where there is space. To follow it, run: twillfs wait {}",
            quoted(&mount_point)
        ))?;
    }
    if summary.leaves_narrow_stripes {
        output::say(format_args!(
            "Some data is in narrow stripes. To give all data the pool's layout, run: twillfs convert {}",
            quoted(&mount_point)
        ))?;
    }
    match summary.left {
        0 => Ok(printed?),
        left => Err(Failure::Refused(format!(
            "{} left, for the reasons above; fix those, and run this command again",
            count(left, "file was", "files were")
        ))),
    }
}

fn refused(error: Error) -> Failure {
    Failure::Refused(error.to_string())
}

fn present(options: &ImportOptions, result: DryRun, summary: &Summary) -> Result<(), Failure> {
    let verb = if options.moves { "Move" } else { "Copy" };
    output::say(format_args!("{verb} to {}:", shown(options.destination)))?;
    for (path, files, bytes) in &result.sources {
        let (files, bytes) = (count(files, "file", "files"), HumanBytes(*bytes));
        output::say(format_args!("  {}: {files}, {bytes}", shown(path)))?;
    }
    excluded(summary).map_or(Ok(()), output::say)?;
    if result.unfreed_bytes >= NOTABLE_BYTES {
        output::say(format_args!(
            "The move is not expected to free {} of that on the disks, because of compression, \
             reflinks, snapshots, other hard links or files that cannot be removed.",
            HumanBytes(result.unfreed_bytes)
        ))?;
    }
    if result.conflicts > 0 {
        let files = count(result.conflicts, "file has", "files have");
        output::say(format_args!("At least {files} the name of another, and will get a new one."))?;
    }
    if let Ok(forecast) = &result.forecast {
        let spare = HumanBytes(forecast.spare_bytes);
        output::say(format_args!("It will fit at every point, and leave about {spare} free."))?;
        if forecast.narrow_bytes > 0 {
            output::say(format_args!(
                "About {} goes into narrow stripes, which are widened afterwards where there is space.",
                HumanBytes(forecast.narrow_bytes)
            ))?;
        }
    }
    if options.moves {
        output::warning(SNAPRAID_WARNING);
    }
    output::say_if_dry_run(true)?;
    result.forecast.map(drop).map_err(|shortfall| refused(Error::WillNotFit(shortfall)))
}

fn summarise(options: &ImportOptions, summary: &Summary, started: Instant) -> String {
    let files = |number| count(number, "file", "files");
    let mut lines = vec![format!(
        "Copied and verified {}, {}, to {} in {}.",
        files(summary.copied),
        HumanBytes(summary.copied_bytes),
        shown(options.destination),
        HumanDuration(started.elapsed()),
    )];
    if summary.already_there > 0 {
        lines.push(format!("Found {} there already.", files(summary.already_there)));
    }
    if summary.renamed > 0 {
        lines.push(format!("Kept {} under another name.", files(summary.renamed)));
    }
    lines.extend(excluded(summary));
    if options.moves {
        lines.push(format!("Removed {} from the sources.", files(summary.removed)));
    }
    lines.join("\n")
}

fn excluded(summary: &Summary) -> Option<String> {
    let entries = count(summary.excluded, "file or directory", "files and directories");
    (summary.excluded > 0).then(|| format!("Excluded {entries}."))
}

/// Shows a count of the entries found, and then a progress bar.
struct Screen {
    counter: ProgressBar,
    bar: OnceLock<ProgressBar>,
    /// The first failure to print, which is no reason to stop.
    failure: Mutex<Option<io::Error>>,
}

impl Screen {
    fn new() -> Self {
        let style = ProgressStyle::with_template("listing: {human_pos} files so far");
        let counter =
            ProgressBar::no_length().with_style(style.expect("the template is well formed"));
        Self { counter, bar: OnceLock::new(), failure: Mutex::new(None) }
    }

    fn close(&self) -> io::Result<()> {
        self.bar.get().unwrap_or(&self.counter).finish_and_clear();
        self.failure.lock().take().map_or(Ok(()), Err)
    }
}

impl Observer for Screen {
    fn found(&self, entries: u64) {
        self.counter.inc(entries);
    }

    fn advanced(&self, done_bytes: u64, total_bytes: u64) {
        let bar = self.bar.get_or_init(|| {
            self.counter.finish_and_clear();
            progress::bar("import", 0)
        });
        bar.set_length(total_bytes);
        bar.set_position(done_bytes);
    }

    fn note(&self, note: Note) {
        let say = |text| {
            if let Err(error) = output::say(text) {
                self.failure.lock().get_or_insert(error);
            }
        };
        self.bar.get().unwrap_or(&self.counter).suspend(|| match note {
            Note::Renamed { source, given } => {
                say(format!("Conflict: the name of {source} is taken, so it is {given}"));
            }
            Note::Backend(path) => say(format!("Skipping the backend {path}")),
            Note::Left(path, why) => output::warning(format!("{path} is left: {why}")),
            Note::Warning(text) => output::warning(text),
        });
    }
}
