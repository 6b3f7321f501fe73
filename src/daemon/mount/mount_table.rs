//! The kernel's table of mounts.
//!
//! Reading it sends no request to a pool, so it works on one that is dead or hung.

use std::fs;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::path::{Component, Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use rustix::fs::{CWD, Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::{self, FsPickFlags, MountFlags, UnmountFlags};

use crate::backend::MountLine;
use crate::daemon::process::{launcher, namespace};
use crate::fuse;

const HELPER_TIMEOUT: Duration = Duration::from_secs(60);

/// The kernel's own limit.
const MAX_SYMLINKS: usize = 40;

/// A mount of a pool, which may be a bind mount.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Mount {
    pub path: PathBuf,
    /// Bind mounts share this number, and the kernel reuses it as soon as the last is gone.
    pub device: u64,
    pub owner_uid: u32,
    /// Whether it is of the type `fuseblk`, whose last `umount` waits for the flush.
    pub waits_for_flush: bool,
}

/// Every mounted pool that this process can see, oldest first.
pub(crate) struct MountTable(Vec<Mount>);

impl MountTable {
    pub fn read() -> io::Result<Self> {
        Ok(Self::parse(&namespace::read_proc("self/mountinfo")?))
    }

    fn parse(mountinfo: &[u8]) -> Self {
        let mut mounts = Vec::<Mount>::new();
        for line in MountLine::all(mountinfo) {
            // A pool that something is mounted over cannot be reached by its path.
            mounts.retain(|earlier| earlier.path != line.path);
            mounts.extend(Mount::of_pool(line));
        }
        Self(mounts)
    }

    /// The pool mounted at a path that has been [resolved](Self::resolve).
    pub fn at(&self, path: &Path) -> Option<&Mount> {
        self.0.iter().find(|mount| mount.path == path)
    }

    /// The innermost pool mounted at or above a path that has been [resolved](Self::resolve).
    pub fn around(&self, path: &Path) -> Option<&Mount> {
        path.ancestors().find_map(|ancestor| self.at(ancestor))
    }

    /// One mount of each pool: the oldest, which is the original mount if that still exists.
    pub fn pools(&self) -> impl Iterator<Item = &Mount> {
        self.0.iter().filter(|mount| self.of_device(mount.device).next() == Some(mount))
    }

    /// Every mount of the filesystem with this device number.
    pub fn of_device(&self, device: u64) -> impl Iterator<Item = &Mount> {
        self.0.iter().filter(move |mount| mount.device == device)
    }

    /// The absolute form of `path`, free of symlinks up to where it enters a pool.
    pub fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        let mut resolved = PathBuf::new();
        let mut rest = std::path::absolute(path)?;
        let mut symlinks = 0;
        loop {
            let mut components = rest.components();
            match components.next() {
                None => return Ok(resolved),
                Some(Component::CurDir) => {}
                Some(Component::ParentDir) => drop(resolved.pop()),
                Some(component) => resolved.push(component),
            }
            rest = components.as_path().to_owned();
            if self.around(&resolved).is_none()
                && let Ok(target) = fs::read_link(&resolved)
            {
                symlinks += 1;
                if symlinks > MAX_SYMLINKS {
                    return Err(Errno::LOOP.into());
                }
                resolved.pop();
                rest = target.join(rest);
            }
        }
    }
}

impl Mount {
    fn of_pool(line: MountLine<'_>) -> Option<Self> {
        let waits_for_flush = match line.kind {
            b"fuse.twillfs" => false,
            b"fuseblk.twillfs" => true,
            _ => return None,
        };
        let owner_uid = str::from_utf8(line.option("user_id").next()?).ok()?.parse().ok()?;
        Some(Self { path: line.path, device: line.device, owner_uid, waits_for_flush })
    }

    /// Whether a daemon answers a request. To a user without access, the kernel answers with zeros.
    pub fn answers(&self) -> bool {
        rustix::fs::statfs(&self.path).is_ok_and(|answer| answer.f_bsize != 0)
    }

    pub fn open(&self) -> Result<OwnedFd, Errno> {
        // What is bound here may be a pipe.
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
        rustix::fs::open(&self.path, flags, Mode::empty())
    }

    /// Makes all accepted writes durable, as any `fsync` does.
    pub fn sync(&self) -> io::Result<()> {
        match self.open().and_then(rustix::fs::fsync) {
            // A pipe or a socket, through which nothing was written to the pool.
            Err(Errno::INVAL | Errno::NXIO) => Ok(()),
            outcome => Ok(outcome?),
        }
    }

    /// Makes the filesystem writable, wherever it is mounted.
    pub fn allow_writes(&self) -> io::Result<()> {
        let path = self.path.clone();
        launcher::call(move || {
            let flags = FsPickFlags::FSPICK_CLOEXEC | FsPickFlags::FSPICK_SYMLINK_NOFOLLOW;
            let superblock = mount::fspick(CWD, path, flags)?;
            mount::fsconfig_set_flag(&superblock, "rw")?;
            Ok(mount::fsconfig_reconfigure(&superblock)?)
        })
    }

    /// Gives this mount `flags`, and makes its filesystem read-only or writable as they say.
    pub fn remount(&self, flags: MountFlags) -> io::Result<()> {
        let path = self.path.clone();
        launcher::call(move || Ok(mount::mount_remount(path, flags, "")?))
    }

    /// Unmounts, unless the mount is in use.
    pub fn unmount(&self) -> io::Result<()> {
        self.unmount_with(UnmountFlags::empty(), "-u")
    }

    /// Unmounts lazily. Programs that are using the mount may continue.
    pub fn detach(&self) -> io::Result<()> {
        self.unmount_with(UnmountFlags::DETACH, "-uz")
    }

    /// Aborts the connection, which fails every request, and unmounts lazily.
    pub fn force_unmount(&self) -> io::Result<()> {
        match self.call_umount(UnmountFlags::FORCE | UnmountFlags::DETACH) {
            // Only root may force, but the user who mounted may abort.
            Err(error) if Errno::from_io_error(&error) == Some(Errno::PERM) => {
                fuse::open_abort_file(self.device)?.write_all(b"1")?;
                self.detach()
            }
            outcome => outcome,
        }
    }

    /// Has the kernel write back all dirty pages, and the daemon of a `fuseblk` mount commit them.
    /// Another process asks for this, since one that waits on a daemon cannot always be killed.
    pub fn write_back(&self, timeout: Duration) -> io::Result<()> {
        let mut sync = Command::new("sync");
        sync.arg("-f").arg(&self.path);
        launcher::run(sync, timeout)
    }

    fn call_umount(&self, flags: UnmountFlags) -> io::Result<()> {
        let path = self.path.clone();
        launcher::call(move || Ok(mount::unmount(path, flags | UnmountFlags::NOFOLLOW)?))
    }

    fn unmount_with(&self, flags: UnmountFlags, helper_flags: &str) -> io::Result<()> {
        match self.call_umount(flags) {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::PERM) => {}
            outcome => return outcome,
        }
        // Ordinary users need FUSE's set-user-ID helper, which reports errors only as text.
        let mut helper = Command::new("fusermount3");
        helper.args([helper_flags, "--"]).arg(&self.path).env("LC_ALL", "C");
        launcher::run(helper, HELPER_TIMEOUT).map_err(|error| match error.to_string() {
            message if message.ends_with("busy") => Errno::BUSY.into(),
            message => io::Error::other(format!("fusermount3 failed: {message}")),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn only_pools_in_view_are_listed_and_their_paths_are_bytes() {
        let table = MountTable::parse(
            b"30 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n\
              84 30 0:55 / /remote rw - fuse.twillfs /covered rw,user_id=0,group_id=0\n\
              85 84 0:56 / /remote rw - fuse.sshfs host: rw,user_id=0,group_id=0\n\
              86 30 0:57 / /a\\040b\\134\xff rw shared:9 master:2 - fuseblk.twillfs /a rw,user_id=7\n",
        );
        let path = PathBuf::from(OsStr::from_bytes(b"/a b\\\xff"));
        let (device, owner_uid) = (rustix::fs::makedev(0, 57), 7);
        assert_eq!(
            table.0,
            [Mount { path: path.clone(), device, owner_uid, waits_for_flush: true }]
        );
        assert_eq!(table.around(&path.join("file")), table.0.first());
        assert_eq!(table.at(&path.join("file")), None);
    }

    #[test]
    fn symlinks_are_followed_up_to_a_pool_and_no_further() {
        let scratch = tempfile::tempdir().unwrap();
        let root = scratch.path().canonicalize().unwrap();
        let pool = root.join("mnt/pool");
        fs::create_dir_all(&pool).unwrap();
        symlink("./mnt/pool", root.join("relative")).unwrap();
        symlink(root.join("relative"), root.join("absolute")).unwrap();
        symlink("/", pool.join("inner")).unwrap();
        symlink("loop", root.join("loop")).unwrap();
        let table = MountTable::parse(
            format!("2 1 0:1 / {} rw - fuse.twillfs /a user_id=0", pool.display()).as_bytes(),
        );

        let resolve = |path| table.resolve(&root.join(path));
        assert_eq!(resolve("absolute/").unwrap(), pool);
        assert_eq!(resolve("relative/../absent").unwrap(), root.join("mnt/absent"));
        assert_eq!(resolve("relative/inner").unwrap(), pool.join("inner"));
        assert!(resolve("loop").is_err());
    }
}
