//! The kernel's table of mounts.
//!
//! Reading it sends no request to a pool, so it works on one that is dead or hung.

use std::fs;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Component, Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use rustix::fs::{Mode, OFlags, major, minor};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};

use crate::backend::MountLine;
use crate::daemon::process::{launcher, namespace};
use crate::fuse;

const HELPER_TIMEOUT: Duration = Duration::from_secs(60);

/// As many as the kernel follows.
const MOST_SYMLINKS: usize = 40;

/// A place where a pool is mounted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Mount {
    pub path: PathBuf,
    /// `major:minor`. Bind mounts share it, and the kernel reuses it as soon as the last is gone.
    pub device: String,
    /// The same, as `stat` has it.
    pub device_number: u64,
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

    /// One mount of each pool: the oldest, which is no bind mount if the original is still there.
    pub fn pools(&self) -> impl Iterator<Item = &Mount> {
        self.0.iter().filter(|mount| self.of_device(&mount.device).next() == Some(mount))
    }

    /// Every place where the filesystem with this device number is mounted.
    pub fn of_device(&self, device: &str) -> impl Iterator<Item = &Mount> {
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
                if symlinks > MOST_SYMLINKS {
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
        let device = format!("{}:{}", major(line.device), minor(line.device));
        Some(Self {
            path: line.path,
            device,
            device_number: line.device,
            owner_uid,
            waits_for_flush,
        })
    }

    /// Whether the two are one mount, or bind mounts of one.
    pub fn is_same_pool(&self, other: &Self) -> bool {
        self.device == other.device
    }

    /// Whether a daemon answers a request. For a stranger the kernel answers by itself, with zeros.
    pub fn answers(&self) -> bool {
        rustix::fs::statfs(&self.path).is_ok_and(|answer| answer.f_bsize != 0)
    }

    pub fn open(&self) -> Result<OwnedFd, Errno> {
        // What is bound here may be a pipe.
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
        rustix::fs::open(&self.path, flags, Mode::empty())
    }

    /// Makes all that the pool has been given durable, as any `fsync` does.
    pub fn sync(&self) -> io::Result<()> {
        match self.open().and_then(rustix::fs::fsync) {
            // A pipe or a socket, through which nothing was written to the pool.
            Err(Errno::INVAL | Errno::NXIO) => Ok(()),
            outcome => Ok(outcome?),
        }
    }

    pub fn allow_writes(&self) -> io::Result<()> {
        launcher::allow_writes(self.path.clone())
    }

    /// Gives this mount `flags`, and makes its filesystem read-only or writable as they say.
    pub fn remount(&self, flags: MountFlags) -> io::Result<()> {
        let path = self.path.clone();
        launcher::order(move || Ok(rustix::mount::mount_remount(path, flags, "")?))
    }

    /// Takes the mount out of the tree, unless it is in use.
    pub fn unmount(&self) -> io::Result<()> {
        self.unmount_with(UnmountFlags::empty(), "-u")
    }

    /// Takes the mount out of the tree. Those who are using it may go on doing so.
    pub fn detach(&self) -> io::Result<()> {
        self.unmount_with(UnmountFlags::DETACH, "-uz")
    }

    /// Aborts the connection, which fails every request, and takes the mount out of the tree.
    pub fn force_unmount(&self) -> io::Result<()> {
        let flags = UnmountFlags::FORCE | UnmountFlags::DETACH | UnmountFlags::NOFOLLOW;
        match launcher::unmount(self.path.clone(), flags) {
            // Only root may force, but the user who mounted may abort.
            Err(error) if Errno::from_io_error(&error) == Some(Errno::PERM) => {
                fuse::abort_connection(self.device_number).and_then(|()| self.detach())
            }
            outcome => outcome,
        }
    }

    /// Has the kernel write back all dirty pages, and the daemon of a `fuseblk` mount commit them.
    /// Another process asks for this, since one that waits on a daemon cannot always be killed.
    pub fn write_back(&self, patience: Duration) -> io::Result<()> {
        let mut sync = Command::new("sync");
        sync.arg("-f").arg(&self.path);
        launcher::run(sync, patience)
    }

    fn unmount_with(&self, flags: UnmountFlags, helper_flags: &str) -> io::Result<()> {
        match launcher::unmount(self.path.clone(), flags | UnmountFlags::NOFOLLOW) {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::PERM) => {}
            outcome => return outcome,
        }
        // Ordinary users go through FUSE's set-user-ID helper, which reports only in words.
        let mut helper = Command::new("fusermount3");
        helper.args([helper_flags, "--"]).arg(&self.path).env("LC_ALL", "C");
        launcher::run(helper, HELPER_TIMEOUT).map_err(|error| match error.to_string() {
            complaint if complaint.ends_with("busy") => Errno::BUSY.into(),
            complaint => io::Error::other(format!("fusermount3 failed: {complaint}")),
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
        let (device, device_number) = ("0:57".into(), rustix::fs::makedev(0, 57));
        assert_eq!(
            table.0,
            [Mount {
                path: path.clone(),
                device,
                device_number,
                owner_uid: 7,
                waits_for_flush: true
            }]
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
