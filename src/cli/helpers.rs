//! The names by which `mount(8)` and `umount(8)` call this program.
//!
//! Linked as `mount.twillfs`, it serves `mount -t twillfs` and fstab. Linked as
//! `umount.fuse.twillfs`, it makes a plain `umount` wait for the flush.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::Parser;

use super::grammar::{Command, Mount, Unmount};

pub(super) enum Helper {
    Mount(MountHelper),
    Unmount(UnmountHelper),
}

/// Mount a twillfs pool on behalf of mount(8)
#[derive(Parser)]
#[command(name = "mount.twillfs", version)]
pub(super) struct MountHelper {
    /// Backend directories, parted by colons
    #[arg(value_name = "DIR[:DIR...]")]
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
    _ignored: Ignored,
}

/// Unmount a twillfs pool on behalf of umount(8)
#[derive(Parser)]
#[command(name = "umount.fuse.twillfs", version)]
pub(super) struct UnmountHelper {
    /// The mount point
    #[arg(value_name = "MNT")]
    mount_point: PathBuf,

    /// Detach a busy mount and return at once
    #[arg(short, short_alias = 'f')]
    lazy: bool,

    #[arg(short = 'r', hide = true)]
    _or_read_only: bool,

    #[command(flatten)]
    _ignored: Ignored,
}

// Options that every helper is passed, and that ask nothing of this one.
#[derive(clap::Args)]
struct Ignored {
    #[arg(short = 'n', hide = true)]
    _no_mtab: bool,

    #[arg(short = 'v', hide = true)]
    _verbose: bool,

    #[arg(short = 't', hide = true)]
    _filesystem_type: Option<OsString>,
}

impl Helper {
    /// Parses the arguments, if the program was called by a helper's name.
    pub(super) fn from_program_name() -> Option<Self> {
        let program = std::env::args_os().next()?;
        match Path::new(&program).file_name()?.to_str()? {
            "mount.twillfs" | "mount.fuse.twillfs" => Some(Self::Mount(MountHelper::parse())),
            "umount.fuse.twillfs" => Some(Self::Unmount(UnmountHelper::parse())),
            _ => None,
        }
    }

    /// The ordinary command that does the same, unless nothing is to be done.
    pub(super) fn command(self) -> Option<Command> {
        match self {
            Self::Mount(MountHelper { fake: true, .. }) => None,
            Self::Mount(MountHelper { source, mount_point, options, sloppy, .. }) => {
                let names = source.as_bytes().split(|&byte| byte == b':');
                let directories = names.map(|name| OsStr::from_bytes(name).into()).collect();
                let (foreground, daemon) = (false, false);
                Some(Command::Mount(Mount {
                    foreground,
                    options,
                    sloppy,
                    daemon,
                    directories,
                    mount_point,
                }))
            }
            Self::Unmount(UnmountHelper { mount_point, lazy, .. }) => {
                Some(Command::Unmount(Unmount { lazy, mount_point }))
            }
        }
    }
}
