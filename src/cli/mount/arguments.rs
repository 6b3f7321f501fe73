//! The arguments of `twillfs mount` and `twillfs unmount`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, ValueHint};

pub(crate) const MOUNT_HELP: &str = "\
Mount options:
  ro                   Write nothing to the backends
  degraded             Write even with half of the backends or fewer
  allow_other          Allow access by other users, subject to file permissions
  snapshots=all        Allow other users to read snapshots too [default: owner]
  allow_suid           Honour set-user-ID and set-group-ID bits
  allow_dev            Honour device nodes
  nosyncfs             Use no loop device; sync and umount then do not wait for the pool
  cache=SIZE           Memory for cached and unwritten data [default: 256M]
  commit=SECONDS       Make every write durable within this time [default: 5]
  io_timeout=SECONDS   Take a backend offline if a request takes longer [default: 30]
  spare_after=SECONDS  Replace a backend with a spare after this long offline [default: 600]
  defragment=never     Do not defragment files in the background [default: auto]
  key_file=FILE        Unlock an encrypted pool with the passphrase in FILE [default: ask]
  mail=ADDRESS|off     Mail failures through sendmail [default: root, if root mounts]
  on_event=PROGRAM     Run `PROGRAM EVENT MESSAGE` for backend-lost, backend-back, backend-full,
                       backend-slow, errors, damage, job-ended, nearly-full, snapshot-failed
                       and taken-over
  remount              With ro or rw, make a mounted pool read-only or writable
  The generic options of mount(8) and fstab are accepted too.

Example:
  twillfs mount -o allow_other,cache=1G /disks/*/pool /mnt/pool

In /etc/fstab, on one line, and with an x-systemd.after for each disk:
  pool=/disks/a/pool:/disks/b/pool /mnt/pool twillfs
  allow_other,nofail,x-systemd.before=local-fs.target,x-systemd.after=/disks/a 0 0";

#[derive(Args)]
pub(crate) struct Mount {
    /// Stay in the foreground, and log to standard error instead of syslog
    #[arg(short, long)]
    pub foreground: bool,

    /// Mount options, separated by commas
    #[arg(short, long, value_name = "OPTIONS")]
    pub options: Vec<OsString>,

    /// The same as the mount option key_file=FILE
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub key_file: Option<PathBuf>,

    /// Ignore unknown mount options
    #[arg(short, long)]
    pub sloppy: bool,

    /// Run as the daemon of a `mount` command that is waiting on standard output
    #[arg(long, hide = true)]
    pub daemon: bool,

    /// Work in this mount namespace
    #[arg(long, hide = true)]
    pub namespace: Option<PathBuf>,

    /// Succeed if this pool is mounted there already
    #[arg(long, hide = true)]
    pub idempotent: bool,

    /// Backends, in any order; any not named are looked for at their last known paths
    #[arg(value_name = "DIR", required = true, value_hint = ValueHint::DirPath)]
    pub directories: Vec<PathBuf>,

    /// The mount point
    #[arg(value_name = "MNT", value_hint = ValueHint::DirPath)]
    pub mount_point: PathBuf,
}

#[derive(Args)]
pub(crate) struct Unmount {
    /// Detach a busy mount and return at once; it is flushed when its last user leaves
    #[arg(short, long)]
    pub lazy: bool,

    /// Fail every request and detach at once, for a daemon that hangs; this ends bind mounts too
    #[arg(short, long)]
    pub force: bool,

    /// Work in this mount namespace
    #[arg(long, hide = true)]
    pub namespace: Option<PathBuf>,

    /// Succeed even if the pool stays mounted elsewhere.
    #[arg(skip)]
    pub this_mount_only: bool,

    /// The mount point
    #[arg(value_name = "MNT", value_hint = ValueHint::DirPath)]
    pub mount_point: PathBuf,
}
