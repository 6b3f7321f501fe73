//! The subcommands of `twillfs snapshot`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Subcommand, ValueHint};

use super::delete::DeleteArguments;
use crate::cli::keys::argument::KeyArgument;
use crate::cli::pool_argument::{ListArguments, PoolArgument};

pub(crate) const SNAPSHOT_HELP: &str = "\
Each snapshot is a read-only tree at MNT/.twillfs/snapshots/NAME.

Example:
  twillfs snapshot schedule /mnt/pool --hourly 24 --daily 30";

#[derive(Subcommand)]
pub(crate) enum SnapshotCommand {
    /// Take a snapshot, and print its name once it is durable
    #[command(
        override_usage = "twillfs snapshot create <POOL>... [NAME]",
        after_help = "Example:\n  twillfs snapshot create /mnt/pool before-upgrade"
    )]
    Create {
        /// The snapshot's name, which may instead be given after the pool [default: the time in UTC]
        #[arg(long)]
        name: Option<OsString>,

        #[command(flatten)]
        pool: PoolArgument,
    },

    /// Show the snapshots, oldest first, with the space that deleting them would free
    #[command(after_help = "Example:\n  twillfs snapshot list /mnt/pool")]
    List(ListArguments),

    /// Delete snapshots; a job frees their space
    #[command(
        override_usage = "twillfs snapshot delete [OPTIONS] <POOL>... <NAME>\n       \
        twillfs snapshot delete [OPTIONS] <POOL>... --name <NAME>...\n       \
        twillfs snapshot delete [OPTIONS] <POOL>... --through <NAME>",
        after_help = "With --dry-run, it says how much space the deletion would free.\n\n\
        Example:\n  twillfs snapshot delete /mnt/pool before-upgrade"
    )]
    Delete(DeleteArguments),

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

        /// Print JSON
        #[arg(long)]
        json: bool,

        #[command(flatten)]
        pool: PoolArgument,
    },

    /// Restore the whole pool to a snapshot, after saving its current state as a new snapshot
    #[command(
        override_usage = "twillfs snapshot rollback <DIR>... <NAME>",
        after_help = "Example:\n  twillfs snapshot rollback /disks/*/pool before-upgrade"
    )]
    Rollback {
        /// The snapshot's name, which may instead be given after the backends
        #[arg(long)]
        name: Option<OsString>,

        /// The backends of a pool that is not mounted
        #[arg(value_name = "DIR", required = true, value_hint = ValueHint::DirPath)]
        directories: Vec<PathBuf>,

        #[command(flatten)]
        key: KeyArgument,
    },

    /// Set how many automatic snapshots are kept, or with no option show the schedule
    #[command(
        after_help = "Counts that are not given stay unchanged. Set all to 0 to stop automatic snapshots.\n\n\
        Example:\n  twillfs snapshot schedule /mnt/pool --hourly 24 --daily 30"
    )]
    Schedule {
        /// Keep the newest snapshot from each of the last N hours
        #[arg(long, value_name = "N")]
        hourly: Option<u32>,

        /// Keep the newest snapshot from each of the last N days
        #[arg(long, value_name = "N")]
        daily: Option<u32>,

        /// Keep the newest snapshot from each of the last N weeks
        #[arg(long, value_name = "N")]
        weekly: Option<u32>,

        /// Keep the newest snapshot from each of the last N months
        #[arg(long, value_name = "N")]
        monthly: Option<u32>,

        /// Keep the newest snapshot from each of the last N years
        #[arg(long, value_name = "N")]
        yearly: Option<u32>,

        /// Show how many snapshots would be deleted, and change nothing
        #[arg(long)]
        dry_run: bool,

        #[command(flatten)]
        pool: PoolArgument,
    },
}
