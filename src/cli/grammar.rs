//! The list of commands. The comments here are the help and the manual pages.
//!
//! Each command's options are beside its implementation.

use std::path::PathBuf;

use clap::{Parser, Subcommand, ValueHint};

use super::codes::CodesCommand;
use super::create::Create;
use super::import::Import;
use super::iostat::Iostat;
use super::jobs::layout::{Add, Convert, Remove, Replace};
use super::jobs::maintenance::{Clear, Defragment, Scrub};
use super::keys::argument::KeyArgument;
use super::keys::slots::KeyCommand;
use super::mount::arguments::{MOUNT_HELP, Mount, Unmount};
use super::offline::{Extract, RepairArguments};
use super::pool_argument::{BackendsArgument, ListArguments};
use super::snapshot::arguments::{SNAPSHOT_HELP, SnapshotCommand};
use super::status::StatusArguments;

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
  3  redundancy is reduced, but all data is readable (status, check, scrub, extract)
  4  some data cannot be read (the same commands, and damaged)";

/// Keep files safe on a handful of disks, any one, two or three of which may fail
#[derive(Parser)]
#[command(name = "twillfs", version, after_help = OVERVIEW)]
pub(super) struct CommandLine {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Create a pool on 2 to 64 directories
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
    Status(StatusArguments),

    /// List every file that is known to have unrecoverable data
    #[command(after_help = "This lists the damage that scrubs and reads have found so far, \
            and exits with 4 if there is any.\n\n\
            Example:\n  twillfs damaged /mnt/pool > to-restore.txt")]
    Damaged(ListArguments),

    /// Show past commands, jobs, failures and repairs, with their times
    #[command(after_help = "Example:\n  twillfs history /mnt/pool")]
    History(ListArguments),

    /// Reset the backends' error counts
    #[command(after_help = "Example:\n  twillfs clear /mnt/pool --backend /disks/b/pool")]
    Clear(Clear),

    /// Add backends, for one more parity, for capacity, for metadata or as spares
    #[command(
        override_usage = "twillfs add <POOL>... --backend <DIR>... [OPTIONS]",
        after_help = "Example:\n  twillfs add /mnt/pool --backend /disks/e/pool --wait"
    )]
    Add(Add),

    /// Remove a backend, giving up capacity or a parity
    #[command(after_help = "Example:\n  twillfs remove /mnt/pool --backend /disks/e/pool --wait")]
    Remove(Remove),

    /// Replace a failing or missing backend with a new one
    #[command(
        after_help = "Example:\n  twillfs replace /mnt/pool --backend /disks/b/pool --with /disks/f/pool"
    )]
    Replace(Replace),

    /// Rewrite the data with another code, parity, width or compression, or encrypt it
    #[command(
        after_help = "Example:\n  twillfs convert /mnt/pool --code short --dry-run\n  twillfs convert /mnt/pool --encrypt --wait"
    )]
    Convert(Convert),

    /// Verify all data, parity and metadata, and repair what is wrong
    #[command(after_help = "A mounted pool scrubs itself every 30 days.\n\n\
            Example:\n  twillfs scrub /mnt/pool --wait\n  twillfs scrub /mnt/pool --every 14")]
    Scrub(Scrub),

    /// Rewrite fragmented files sequentially, so that spinning disks read them quickly
    #[command(
        after_help = "Example:\n  twillfs defragment /mnt/pool --path /mnt/pool/films --wait"
    )]
    Defragment(Defragment),

    /// Create, list, compare, delete, schedule and roll back to snapshots
    #[command(subcommand, after_help = SNAPSHOT_HELP)]
    Snapshot(SnapshotCommand),

    /// List, add and remove the keys of an encrypted pool
    #[command(
        subcommand,
        after_help = "To change a passphrase, add the new one and remove the old.\n\n\
            Example:\n  twillfs key add /mnt/pool\n  twillfs key remove /mnt/pool --slot 0"
    )]
    Key(KeyCommand),

    /// Show the throughput, requests and latency of each backend
    #[command(after_help = "Example:\n  twillfs iostat /mnt/pool --interval 5")]
    Iostat(Iostat),

    /// Pause, resume, cancel or limit background work
    #[command(
        override_usage = "twillfs jobs <POOL>... pause|resume|cancel|limit <RATE>",
        after_help = "RATE is in bytes per second, such as 50M, or `none`. \
            A pause or a limit persists across mounts.\n\n\
            Example:\n  twillfs jobs /mnt/pool limit 50M"
    )]
    Jobs {
        /// The mount point or the backends, then the action
        #[arg(value_name = "POOL", required = true, value_hint = ValueHint::DirPath)]
        words: Vec<PathBuf>,

        #[command(flatten)]
        key: KeyArgument,
    },

    /// Show progress until no job is left; fail if a job failed or is blocked
    #[command(after_help = "Example:\n  twillfs wait /mnt/pool")]
    Wait {
        /// The mount point
        #[arg(value_name = "MNT", value_hint = ValueHint::DirPath)]
        mount_point: PathBuf,
    },

    /// Verify a pool that is not mounted, writing nothing
    #[command(after_help = "Example:\n  twillfs check /disks/*/pool")]
    Check(BackendsArgument),

    /// Rebuild the catalog of a pool that is not mounted, from the metadata that is still readable
    #[command(after_help = "Example:\n  twillfs repair /disks/*/pool")]
    Repair(RepairArguments),

    /// Copy the files out without mounting, and list those that are unrecoverable
    #[command(after_help = "Example:\n  twillfs extract /disks/*/pool --to /srv/rescued")]
    Extract(Extract),

    /// Merge directories into a mounted pool, and with --move delete each verified original
    #[command(after_help = "To resume an interrupted import, run the same command again.\n\n\
            Example:\n  twillfs import /disks/{a,b,c,d} --to /mnt/pool --move --dry-run")]
    Import(Import),

    /// Draw the erasure codes and compare their costs
    #[command(subcommand, after_help = "Example:\n  twillfs codes compare --backends 7")]
    Codes(CodesCommand),

    /// Print the script that completes commands in a shell
    #[command(after_help = "Example:\n  source <(twillfs completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },

    /// Write the manual pages into a directory
    #[command(after_help = "Example:\n  twillfs manual /usr/local/share/man/man8")]
    Manual {
        /// Where the pages of section 8 go
        #[arg(value_name = "DIRECTORY", value_hint = ValueHint::DirPath)]
        directory: PathBuf,
    },
}
