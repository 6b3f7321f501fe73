//! The names by which `mount(8)` and `umount(8)` call this program.
//!
//! Linked as `mount.twillfs`, it serves `mount -t twillfs` and fstab. Linked as
//! `umount.fuse.twillfs` and `umount.fuseblk.twillfs`, it makes a plain `umount` wait for the flush
//! and report a failure.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use clap::Parser;

use super::arguments::{Mount, Unmount};
use crate::cli::grammar::{Command, CommandLine};
use crate::daemon::Source;

/// Mount a twillfs pool on behalf of mount(8)
#[derive(Parser)]
#[command(name = "mount.twillfs", version, args_override_self = true)]
pub(crate) struct MountHelper {
    /// Backend directories, separated by colons; with `pool=` in front, systemd requires none of them
    #[arg(value_name = "[pool=]DIR[:DIR...]")]
    source: OsString,

    /// The mount point
    #[arg(value_name = "MNT")]
    mount_point: PathBuf,

    /// Mount options, as in twillfs-mount(8)
    #[arg(short)]
    options: Vec<OsString>,

    /// Ignore unknown mount options
    #[arg(short)]
    sloppy: bool,

    /// Do nothing
    #[arg(short)]
    fake: bool,

    #[command(flatten)]
    common: Common,
}

/// Unmount a twillfs pool on behalf of umount(8)
#[derive(Parser)]
#[command(name = "umount.fuse.twillfs", version, args_override_self = true)]
pub(crate) struct UnmountHelper {
    /// The mount point
    #[arg(value_name = "MNT")]
    mount_point: PathBuf,

    /// Detach a busy mount and return at once
    #[arg(short)]
    lazy: bool,

    /// Fail every request and detach at once, for a daemon that hangs
    #[arg(short)]
    force: bool,

    #[arg(short = 'r', hide = true)]
    _or_read_only: bool,

    #[command(flatten)]
    common: Common,
}

// Options that every helper is passed. The hidden ones are ignored.
#[derive(clap::Args)]
struct Common {
    /// Work in this mount namespace, given as a file or a process id
    #[arg(short = 'N', value_name = "NAMESPACE")]
    namespace: Option<PathBuf>,

    #[arg(short = 'n', hide = true)]
    _no_mtab: bool,

    #[arg(short = 'v', hide = true)]
    _verbose: bool,

    #[arg(short = 't', hide = true)]
    _filesystem_type: Option<OsString>,
}

/// Parses the arguments according to the name by which the program was called. Returns `None` if
/// there is nothing to do.
pub(in crate::cli) fn parse_command() -> Option<Command> {
    let program = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    match program.file_name().and_then(OsStr::to_str) {
        Some("mount.twillfs" | "mount.fuse.twillfs" | "mount.fuseblk.twillfs") => {
            let MountHelper { source, mount_point, options, sloppy, fake, common } =
                Parser::parse();
            let mount = Mount {
                foreground: false,
                options,
                sloppy,
                daemon: false,
                key_file: None,
                namespace: common.namespace,
                idempotent: true,
                directories: Source::arguments(&source),
                mount_point,
            };
            (!fake).then_some(Command::Mount(mount))
        }
        Some("umount.fuse.twillfs" | "umount.fuseblk.twillfs") => {
            let UnmountHelper { mount_point, lazy, force, common, .. } = Parser::parse();
            let (namespace, this_mount_only) = (common.namespace, true);
            Some(Command::Unmount(Unmount { lazy, force, namespace, this_mount_only, mount_point }))
        }
        _ => Some(CommandLine::parse().command),
    }
}
