//! Every command and option. The comments here are the help and the manual pages.
//!
//! The options of `import`, `iostat` and `codes` are beside those commands.

use std::ffi::OsString;
use std::num::NonZeroU32;
use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, Subcommand, ValueHint, value_parser};

use super::codes::CodesCommand;
use super::import::Import;
use super::iostat::Iostat;
use crate::code::{Code, Raid5Layout};
use crate::daemon::parse_size;
use crate::jobs::Purpose;

const OVERVIEW: &str = "\
MNT is a mount point and DIR a backend directory, usually one for each disk.
POOL is either MNT, or DIR... of a pool that is not mounted.

Example:
  twillfs create /disks/{a,b,c,d,e}/pool
  twillfs mount /disks/{a,b,c,d,e}/pool /mnt/pool
  twillfs status /mnt/pool

Exit codes:
  0  success
  1  failure
  2  wrong usage
  3  redundancy is reduced, but all data is whole (status, check, scrub, extract)
  4  some data cannot be read (the same commands, and damaged)";

const MOUNT_HELP: &str = "\
Mount options:
  ro                   Write nothing to the backends
  degraded             Write even with half of the backends or fewer
  allow_other          Let other users in, subject to the files' permissions
  snapshots=all        Let those users into the snapshots too [default: owner]
  allow_suid           Honour set-user-ID and set-group-ID bits
  allow_dev            Honour device nodes
  nosyncfs             Use no loop devices; sync and umount then do not wait for the pool
  cache=SIZE           Memory for cached and unwritten data [default: 256M]
  commit=SECONDS       Everything is durable within this time [default: 5]
  io_timeout=SECONDS   Set aside a backend that takes longer [default: 30]
  spare_after=SECONDS  Give a spare the place of a backend gone this long [default: 600]
  defragment=never     Leave scattered files as they are once they are quiet [default: auto]
  mail=ADDRESS|off     Mail failures through sendmail [default: root, if root mounts]
  on_event=PROGRAM     Run `PROGRAM EVENT MESSAGE` for backend-lost, backend-back, backend-full,
                       backend-slow, errors, damage, job-ended, nearly-full, snapshot-failed
                       and taken-over
  remount              With ro or rw, change whether a mounted pool writes
  The generic options of mount(8) and fstab are accepted too.

Example:
  twillfs mount -o allow_other,cache=1G /disks/*/pool /mnt/pool

In /etc/fstab, on one line, and with an x-systemd.after for each disk:
  pool=/disks/a/pool:/disks/b/pool /mnt/pool twillfs
  allow_other,nofail,x-systemd.before=local-fs.target,x-systemd.after=/disks/a 0 0";

const SNAPSHOT_HELP: &str = "\
Each snapshot is a read-only tree at MNT/.twillfs/snapshots/NAME.

Example:
  twillfs snapshot schedule /mnt/pool --hourly 24 --daily 30";

/// Keep files safe on a handful of disks, any one, two or three of which may fail
#[derive(Parser)]
#[command(name = "twillfs", version, after_help = OVERVIEW)]
pub(super) struct CommandLine {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Make a pool on 2 to 64 directories
    #[command(after_help = "Example:\n  twillfs create --parity 2 /disks/{a,b,c,d}/pool")]
    Create(Create),

    /// Mount a pool, and return once it is usable
    #[command(after_help = MOUNT_HELP)]
    Mount(Mount),

    /// Unmount, and return once everything is durable and the backends are released
    #[command(alias = "umount", after_help = "Example:\n  twillfs unmount /mnt/pool")]
    Unmount(Unmount),

    /// Show a pool's condition, and what to do next
    #[command(after_help = "Example:\n  twillfs status /mnt/pool")]
    Status(Status),

    /// List every file that is known to be beyond repair
    #[command(after_help = "It lists what scrubs and reads have found so far, \
            and exits with 4 if there is any.\n\n\
            Example:\n  twillfs damaged /mnt/pool > to-restore.txt")]
    Damaged(Damaged),

    /// Show past commands, jobs, failures and repairs, with their times
    #[command(after_help = "Example:\n  twillfs history /mnt/pool")]
    History(History),

    /// Reset the backends' error counts
    #[command(after_help = "Example:\n  twillfs clear /mnt/pool --backend /disks/b/pool")]
    Clear(Clear),

    /// Add backends, for one more parity, for capacity, for metadata or as spares
    #[command(
        override_usage = "twillfs add <POOL>... --backend <DIR>... [OPTIONS]",
        after_help = "Example:\n  twillfs add /mnt/pool --backend /disks/e/pool --wait"
    )]
    Add(Add),

    /// Take a backend out, giving up capacity or a parity
    #[command(after_help = "Example:\n  twillfs remove /mnt/pool --backend /disks/e/pool --wait")]
    Remove(Remove),

    /// Put a new backend in the place of one that is failing or gone
    #[command(
        after_help = "Example:\n  twillfs replace /mnt/pool --backend /disks/b/pool --with /disks/f/pool"
    )]
    Replace(Replace),

    /// Restripe on the same backends, with another code, parity or width
    #[command(after_help = "Example:\n  twillfs convert /mnt/pool --code short --dry-run")]
    Convert(Convert),

    /// Verify all data, parity and metadata, and repair what is wrong
    #[command(after_help = "A mounted pool scrubs itself every 30 days.\n\n\
            Example:\n  twillfs scrub /mnt/pool --wait\n  twillfs scrub /mnt/pool --every 14")]
    Scrub(Scrub),

    /// Rewrite scattered files in order, so that spinning disks read them quickly
    #[command(
        after_help = "Example:\n  twillfs defragment /mnt/pool --path /mnt/pool/films --wait"
    )]
    Defragment(Defragment),

    /// Keep the files as they are now, and get them back later
    #[command(subcommand, after_help = SNAPSHOT_HELP)]
    Snapshot(SnapshotCommand),

    /// Show the throughput, requests and latency of each backend
    #[command(after_help = "Example:\n  twillfs iostat /mnt/pool --interval 5")]
    Iostat(Iostat),

    /// Pause, resume, cancel or limit background work
    #[command(
        override_usage = "twillfs jobs <POOL>... pause|resume|cancel|limit <RATE>",
        after_help = "RATE is bytes a second, such as 50M, or `none`. \
            A pause or a limit lasts across mounts.\n\n\
            Example:\n  twillfs jobs /mnt/pool limit 50M"
    )]
    Jobs(Jobs),

    /// Show progress until no job is left; fail if one failed or cannot go on
    #[command(after_help = "Example:\n  twillfs wait /mnt/pool")]
    Wait(Wait),

    /// Verify a pool that is not mounted, writing nothing
    #[command(after_help = "Example:\n  twillfs check /disks/*/pool")]
    Check(Check),

    /// Rebuild the catalog of a pool that is not mounted, from the rows that can be read
    #[command(after_help = "Example:\n  twillfs repair /disks/*/pool")]
    Repair(Repair),

    /// Copy the files out with no FUSE, and list those that are beyond recovery
    #[command(after_help = "Example:\n  twillfs extract /disks/*/pool --to /srv/rescued")]
    Extract(Extract),

    /// Merge directories into a mounted pool, and with --move empty them as it goes
    #[command(after_help = "If it is interrupted, run it again, and it goes on.\n\n\
            Example:\n  twillfs import /disks/{a,b,c,d} --to /mnt/pool --move --dry-run")]
    Import(Import),

    /// Draw the erasure codes and compare their costs
    #[command(subcommand, after_help = "Example:\n  twillfs codes compare --backends 7")]
    Codes(CodesCommand),

    /// Print the script that completes commands in a shell
    #[command(after_help = "Example:\n  source <(twillfs completions bash)")]
    Completions(Completions),

    /// Write the manual pages into a directory
    #[command(after_help = "Example:\n  twillfs manual /usr/local/share/man/man8")]
    Manual(Manual),
}

#[derive(Args)]
pub(super) struct Create {
    /// How many backends may fail; only code56 has 3 [default: 2, but 1 for code56 on fewer than five]
    #[arg(long, value_name = "1|2|3", value_parser = value_parser!(u8).range(1..=3))]
    pub parity: Option<u8>,

    /// The erasure code; `twillfs codes compare` helps to choose
    #[arg(long, value_parser = code(), default_value = "code56")]
    pub code: Code,

    /// Where code56 puts its row parities [default: left-symmetric]
    #[arg(long, value_parser = raid5_layout())]
    pub layout: Option<Raid5Layout>,

    /// How many backends a stripe spans [default: all, up to 17, or 18 with three parities]
    #[arg(long, value_name = "N")]
    pub width: Option<usize>,

    /// The size of a stripe's elements, a multiple of 4K [default: by the width]
    #[arg(long, value_name = "SIZE", value_parser = element_size)]
    pub element_size: Option<u32>,

    /// A further backend, usually on an SSD, for the catalog and no file data; may be repeated
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub metadata: Vec<PathBuf>,

    /// Accept a backend whose files every user can read
    #[arg(long)]
    pub force: bool,

    /// Empty directories, one on each disk; those that do not exist are made
    #[arg(value_name = "DIR", required = true, value_hint = ValueHint::DirPath)]
    pub directories: Vec<PathBuf>,
}

#[derive(Args)]
pub(super) struct Mount {
    /// Stay in the foreground, and log to standard error instead of syslog
    #[arg(short, long)]
    pub foreground: bool,

    /// Mount options, parted by commas
    #[arg(short, long, value_name = "OPTIONS")]
    pub options: Vec<OsString>,

    /// Pass over mount options that are not known
    #[arg(short, long)]
    pub sloppy: bool,

    /// Be the daemon of a `mount` that is waiting on standard output
    #[arg(long, hide = true)]
    pub daemon: bool,

    /// Work in this mount namespace
    #[arg(long, hide = true)]
    pub namespace: Option<PathBuf>,

    /// It is no failure if this pool is mounted there already
    #[arg(long, hide = true)]
    pub idempotent: bool,

    /// Backends, in any order; the others are looked for at their last paths
    #[arg(value_name = "DIR", required = true, value_hint = ValueHint::DirPath)]
    pub directories: Vec<PathBuf>,

    /// The mount point
    #[arg(value_name = "MNT", value_hint = ValueHint::DirPath)]
    pub mount_point: PathBuf,
}

#[derive(Args)]
pub(super) struct Unmount {
    /// Detach a busy mount and return at once; it is flushed when its last user leaves
    #[arg(short, long)]
    pub lazy: bool,

    /// Fail every request and detach at once, for a daemon that hangs; this ends bind mounts too
    #[arg(short, long)]
    pub force: bool,

    /// Work in this mount namespace
    #[arg(long, hide = true)]
    pub namespace: Option<PathBuf>,

    /// It is no failure if the pool stays mounted elsewhere.
    #[arg(skip)]
    pub this_mount_only: bool,

    /// The mount point
    #[arg(value_name = "MNT", value_hint = ValueHint::DirPath)]
    pub mount_point: PathBuf,
}

#[derive(Args)]
pub(super) struct Status {
    /// Answer in JSON
    #[arg(long)]
    pub json: bool,

    /// Answer with metrics in the Prometheus text format
    #[arg(long, conflicts_with = "json", requires = "pool")]
    pub prometheus: bool,

    /// The mount point, or the backends of a pool that is not mounted [default: every mounted pool]
    #[arg(value_name = "POOL", value_hint = ValueHint::DirPath)]
    pub pool: Vec<PathBuf>,
}

#[derive(Args)]
pub(super) struct Damaged {
    /// Answer in JSON
    #[arg(long)]
    pub json: bool,

    #[command(flatten)]
    pub pool: Pool,
}

#[derive(Args)]
pub(super) struct History {
    /// Answer in JSON
    #[arg(long)]
    pub json: bool,

    #[command(flatten)]
    pub pool: Pool,
}

#[derive(Args)]
pub(super) struct Clear {
    /// Only those of this backend, by its path or its id
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub backend: Option<PathBuf>,

    #[command(flatten)]
    pub pool: Pool,
}

// What all the commands that start a job have in common.
#[derive(Args)]
pub(super) struct Job {
    /// Say what would be done, and change nothing
    #[arg(long, display_order = 90)]
    pub dry_run: bool,

    /// Show progress until the job ends, as is always done for a pool that is not mounted
    #[arg(long, display_order = 91)]
    pub wait: bool,

    /// The mount point, or the backends of a pool that is not mounted
    #[arg(value_name = "POOL", required = true, value_hint = ValueHint::DirPath)]
    pub pool: Vec<PathBuf>,
}

#[derive(Args)]
pub(super) struct Add {
    /// Empty directories; those that do not exist are made
    #[arg(long, value_name = "DIR", required = true, num_args = 1.., value_hint = ValueHint::DirPath)]
    pub backend: Vec<PathBuf>,

    /// What they are for [default: parity for the first on a single-parity pool, else capacity]
    #[arg(long = "as", value_parser = purpose(&["parity", "capacity", "spare", "metadata"]))]
    pub purpose: Option<Purpose>,

    /// Accept a backend that lowers redundancy, is on the system disk, or that every user can read
    #[arg(long)]
    pub force: bool,

    #[command(flatten)]
    pub job: Job,
}

#[derive(Args)]
pub(super) struct Remove {
    /// The backend, by its path or its id
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub backend: PathBuf,

    /// What the pool gives up
    #[arg(long = "as", value_parser = purpose(&["parity", "capacity"]), default_value = "capacity")]
    pub purpose: Purpose,

    #[command(flatten)]
    pub job: Job,
}

#[derive(Args)]
pub(super) struct Replace {
    /// The backend to replace, by its path or its id; it may be gone
    #[arg(long, value_name = "OLD", value_hint = ValueHint::DirPath)]
    pub backend: PathBuf,

    /// An empty directory or a spare; it may be the old path, now empty
    #[arg(long, value_name = "NEW", value_hint = ValueHint::DirPath)]
    pub with: PathBuf,

    /// Accept a backend that lowers redundancy, is on the system disk, or that every user can read
    #[arg(long)]
    pub force: bool,

    #[command(flatten)]
    pub job: Job,
}

#[derive(Args)]
pub(super) struct Convert {
    /// The new erasure code
    #[arg(long, value_parser = code())]
    pub code: Option<Code>,

    /// How many backends may fail from now on
    #[arg(long, value_name = "1|2|3", value_parser = value_parser!(u8).range(1..=3))]
    pub parity: Option<u8>,

    /// How many backends a stripe spans from now on
    #[arg(long, value_name = "N")]
    pub width: Option<usize>,

    #[command(flatten)]
    pub job: Job,
}

#[derive(Args)]
pub(super) struct Scrub {
    /// Set how often the mounted pool scrubs itself, instead of scrubbing now
    #[arg(long, value_name = "DAYS|never", value_parser = scrub_interval, conflicts_with = "wait")]
    pub every: Option<ScrubInterval>,

    #[command(flatten)]
    pub job: Job,
}

/// In days, or `None` for never.
#[derive(Clone, Copy)]
pub(super) struct ScrubInterval(pub(super) Option<NonZeroU32>);

#[derive(Args)]
pub(super) struct Defragment {
    /// A file or a directory in the pool; may be repeated [default: all files]
    #[arg(long, value_hint = ValueHint::AnyPath)]
    pub path: Vec<PathBuf>,

    #[command(flatten)]
    pub job: Job,
}

#[derive(Subcommand)]
pub(super) enum SnapshotCommand {
    /// Take a snapshot, and print its name once it is durable
    #[command(
        override_usage = "twillfs snapshot create <POOL>... [NAME]",
        after_help = "Example:\n  twillfs snapshot create /mnt/pool before-upgrade"
    )]
    Create {
        /// Its name, if that does not follow the pool [default: the time in UTC]
        #[arg(long)]
        name: Option<OsString>,

        #[command(flatten)]
        pool: Pool,
    },

    /// Show the snapshots, oldest first, with what deleting each alone would free
    #[command(after_help = "Example:\n  twillfs snapshot list /mnt/pool")]
    List {
        /// Answer in JSON
        #[arg(long)]
        json: bool,

        #[command(flatten)]
        pool: Pool,
    },

    /// Delete a snapshot; a job frees its space
    #[command(
        override_usage = "twillfs snapshot delete [OPTIONS] <POOL>... <NAME>",
        after_help = "Example:\n  twillfs snapshot delete /mnt/pool before-upgrade"
    )]
    Delete {
        /// The snapshot, if its name does not follow the pool
        #[arg(long)]
        name: Option<OsString>,

        #[command(flatten)]
        job: Job,
    },

    /// Show what has changed since a snapshot
    #[command(
        override_usage = "twillfs snapshot diff [OPTIONS] <POOL>... <FROM> [TO]",
        after_help = "Example:\n  twillfs snapshot diff /mnt/pool before-upgrade"
    )]
    Diff {
        /// The snapshot to start from
        #[arg(long, value_name = "NAME")]
        from: Option<OsString>,

        /// The snapshot to compare it with [default: the files as they are now]
        #[arg(long, value_name = "NAME")]
        to: Option<OsString>,

        /// Answer in JSON
        #[arg(long)]
        json: bool,

        #[command(flatten)]
        pool: Pool,
    },

    /// Make the files what they were, after taking a snapshot of what they are
    #[command(
        override_usage = "twillfs snapshot rollback <DIR>... <NAME>",
        after_help = "Example:\n  twillfs snapshot rollback /disks/*/pool before-upgrade"
    )]
    Rollback {
        /// The snapshot to return to, if its name does not follow the backends
        #[arg(long)]
        name: Option<OsString>,

        /// The backends of a pool that is not mounted
        #[arg(value_name = "DIR", required = true, value_hint = ValueHint::DirPath)]
        directories: Vec<PathBuf>,
    },

    /// Set how many snapshots the pool takes and keeps by itself, or with no option show that
    #[command(
        after_help = "Counts that are not given stay as they are. All of them 0 switches it off.\n\n\
        Example:\n  twillfs snapshot schedule /mnt/pool --hourly 24 --daily 30"
    )]
    Schedule {
        /// Keep one for each of so many hours
        #[arg(long, value_name = "N")]
        hourly: Option<u32>,

        /// Keep one for each of so many days
        #[arg(long, value_name = "N")]
        daily: Option<u32>,

        /// Keep one for each of so many weeks
        #[arg(long, value_name = "N")]
        weekly: Option<u32>,

        /// Keep one for each of so many months
        #[arg(long, value_name = "N")]
        monthly: Option<u32>,

        /// Keep one for each of so many years
        #[arg(long, value_name = "N")]
        yearly: Option<u32>,

        /// Say how many snapshots it would delete, and change nothing
        #[arg(long)]
        dry_run: bool,

        #[command(flatten)]
        pool: Pool,
    },
}

#[derive(Args)]
pub(super) struct Pool {
    /// The mount point, or the backends of a pool that is not mounted
    #[arg(value_name = "POOL", required = true, value_hint = ValueHint::DirPath)]
    pub words: Vec<PathBuf>,
}

#[derive(Args)]
pub(super) struct Jobs {
    /// The mount point or the backends, then what to do
    #[arg(value_name = "POOL", required = true, value_hint = ValueHint::DirPath)]
    pub words: Vec<PathBuf>,
}

#[derive(Args)]
pub(super) struct Wait {
    /// The mount point
    #[arg(value_name = "MNT", value_hint = ValueHint::DirPath)]
    pub mount_point: PathBuf,
}

#[derive(Args)]
pub(super) struct Check {
    /// Backends, in any order; the others are looked for at their last paths
    #[arg(value_name = "DIR", required = true, value_hint = ValueHint::DirPath)]
    pub directories: Vec<PathBuf>,
}

#[derive(Args)]
pub(super) struct Repair {
    /// Say what would be lost, and change nothing
    #[arg(long)]
    pub dry_run: bool,

    /// Rebuild it even if files, attributes or snapshots are lost
    #[arg(long)]
    pub force: bool,

    /// Backends, in any order; the others are looked for at their last paths
    #[arg(value_name = "DIR", required = true, value_hint = ValueHint::DirPath)]
    pub directories: Vec<PathBuf>,
}

#[derive(Args)]
pub(super) struct Extract {
    /// The directory to copy into, new or empty
    #[arg(long, value_name = "DEST", value_hint = ValueHint::DirPath)]
    pub to: PathBuf,

    /// Copy the files of this snapshot instead
    #[arg(long, value_name = "NAME")]
    pub snapshot: Option<OsString>,

    /// Backends, in any order; the others are looked for at their last paths
    #[arg(value_name = "DIR", required = true, value_hint = ValueHint::DirPath)]
    pub directories: Vec<PathBuf>,
}

#[derive(Args)]
pub(super) struct Completions {
    /// The shell
    pub shell: clap_complete::Shell,
}

#[derive(Args)]
pub(super) struct Manual {
    /// Where the pages of section 8 go
    #[arg(value_name = "DIRECTORY", value_hint = ValueHint::DirPath)]
    pub directory: PathBuf,
}

fn element_size(text: &str) -> Result<u32, String> {
    let bytes = parse_size(text).map_err(|error| error.to_string())?;
    u32::try_from(bytes).map_err(|_| "an element has a few MiB at the most".into())
}

fn scrub_interval(text: &str) -> Result<ScrubInterval, &'static str> {
    match text.parse() {
        Ok(days) => Ok(ScrubInterval(Some(days))),
        Err(_) if text == "never" => Ok(ScrubInterval(None)),
        Err(_) => Err("give a whole number of days from 1 on, or `never`"),
    }
}

fn code() -> impl TypedValueParser<Value = Code> {
    let names = Code::STORED.iter().map(|code| code.name());
    PossibleValuesParser::new(names).try_map(|name| name.parse())
}

fn raid5_layout() -> impl TypedValueParser<Value = Raid5Layout> {
    let names = Raid5Layout::ALL.iter().map(|layout| layout.name());
    PossibleValuesParser::new(names).try_map(|name| name.parse())
}

fn purpose(names: &[&'static str]) -> impl TypedValueParser<Value = Purpose> {
    PossibleValuesParser::new(names).map(|name| match name.as_str() {
        "parity" => Purpose::Parity,
        "capacity" => Purpose::Capacity,
        "metadata" => Purpose::Metadata,
        _ => Purpose::Spare,
    })
}
