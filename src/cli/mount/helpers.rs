//! The names by which `mount(8)` and `umount(8)` call this program.
//!
//! Linked as `mount.twillfs`, it serves `mount -t twillfs` and fstab. Linked as
//! `umount.fuse.twillfs` and `umount.fuseblk.twillfs`, it makes a plain `umount` wait for the flush
//! and say how that went.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::Parser;

use crate::cli::grammar::{Command, Mount, Unmount};
use crate::daemon::Source;

pub(crate) enum Helper {
    Mount(MountHelper),
    Unmount(UnmountHelper),
}

/// Mount a twillfs pool on behalf of mount(8)
#[derive(Parser)]
#[command(name = "mount.twillfs", version, args_override_self = true)]
pub(crate) struct MountHelper {
    /// Backend directories, parted by colons; with `pool=` in front, systemd requires none of them
    #[arg(value_name = "[pool=]DIR[:DIR...]")]
    source: OsString,

    /// The mount point
    #[arg(value_name = "MNT")]
    mount_point: PathBuf,

    /// Mount options, as in twillfs-mount(8)
    #[arg(short)]
    options: Vec<OsString>,

    /// Pass over mount options that are not known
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

// Options that every helper is passed. The hidden ones ask nothing of ours.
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

impl Helper {
    /// Parses the arguments, if the program was called by a helper's name.
    pub fn from_program_name() -> Option<Self> {
        let program = std::env::args_os().next()?;
        match Path::new(&program).file_name()?.to_str()? {
            "mount.twillfs" | "mount.fuse.twillfs" | "mount.fuseblk.twillfs" => {
                Some(Self::Mount(MountHelper::parse()))
            }
            "umount.fuse.twillfs" | "umount.fuseblk.twillfs" => {
                Some(Self::Unmount(UnmountHelper::parse()))
            }
            _ => None,
        }
    }

    /// The ordinary command that does the same, unless nothing is to be done.
    pub fn command(self) -> Option<Command> {
        match self {
            Self::Mount(MountHelper { fake: true, .. }) => None,
            Self::Mount(MountHelper { source, mount_point, options, sloppy, common, .. }) => {
                let (foreground, daemon) = (false, false);
                Some(Command::Mount(Mount {
                    foreground,
                    options,
                    sloppy,
                    daemon,
                    namespace: common.namespace,
                    idempotent: true,
                    directories: Source::arguments(&source),
                    mount_point,
                }))
            }
            Self::Unmount(UnmountHelper { mount_point, lazy, force, common, .. }) => {
                Some(Command::Unmount(Unmount {
                    lazy,
                    force,
                    namespace: common.namespace,
                    this_mount_only: true,
                    mount_point,
                }))
            }
        }
    }
}
