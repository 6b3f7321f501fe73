//! The control socket: its location, how clients find it, and who may be at either end.
//!
//! Each daemon keeps its socket in a private directory. So a container reaches the socket only if
//! it is given that directory, whatever its user ids and its network. The directory's name ends in
//! a random token, so that nobody can claim the name in advance, and each end checks the other's
//! credentials with the kernel.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use rustix::fs::{major, makedev, minor};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::process::geteuid;
use rustix::time::{ClockId, clock_gettime};
use twox_hash::XxHash3_64;

use crate::backend::{Host, LocalHost};
use crate::daemon::Mount;

/// Where root's daemons make their directories.
const RUNTIME_DIRECTORY: &str = "/run/twillfs";
/// Where other users' daemons make theirs. A user's own runtime directory would vanish at logout.
const SHARED_DIRECTORY: &str = "/tmp";
const SOCKET_FILE: &str = "socket";

/// The name of the directory with a daemon's socket: `twillfs_POOL_DEVICE_HASH_TOKEN`.
///
/// The name lets a client pick the right daemon without calling any other.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SocketName {
    parent: &'static str,
    pub pool_id: String,
    /// The device number that the daemon's mount has, or had.
    pub device: u64,
    pub mount_point_hash: String,
    /// The time since boot, then a random number.
    token: String,
}

/// A bound socket.
pub(crate) struct Listener {
    pub socket: UnixListener,
    directory: PathBuf,
    /// The lock on the directory tells other daemons, and `systemd-tmpfiles`, that it is in use.
    _lock: File,
}

impl SocketName {
    pub fn new(pool_id: String, mount: &Mount) -> Self {
        let now = clock_gettime(ClockId::Boottime);
        let milliseconds = now.tv_sec * 1000 + now.tv_nsec / 1_000_000;
        let token = format!("{milliseconds:011x}{:012x}", LocalHost.random() >> 16);
        let parent = if geteuid().is_root() { RUNTIME_DIRECTORY } else { SHARED_DIRECTORY };
        let (device, mount_point_hash) = (mount.device, Self::hash_of(&mount.path));
        Self { parent, pool_id, device, mount_point_hash, token }
    }

    pub fn hash_of(mount_point: &Path) -> String {
        format!("{:016x}", XxHash3_64::oneshot(mount_point.as_os_str().as_encoded_bytes()))
    }

    /// Every socket name in the directories that this user may list, whoever created it.
    pub fn newest_first() -> Vec<Self> {
        let list = |parent| {
            let entries = fs::read_dir(parent).into_iter().flatten().flatten();
            entries.filter_map(move |entry| Self::parse(parent, entry.file_name().to_str()?))
        };
        let mut names: Vec<_> =
            [RUNTIME_DIRECTORY, SHARED_DIRECTORY].into_iter().flat_map(list).collect();
        names.sort_by(|one, other| other.token.cmp(&one.token));
        names
    }

    fn parse(parent: &'static str, name: &str) -> Option<Self> {
        let parts: Vec<_> = name.strip_prefix("twillfs_")?.splitn(4, '_').collect();
        let [pool_id, device, mount_point_hash, token] = <[_; 4]>::try_from(parts).ok()?;
        let (major, minor) = device.split_once(':')?;
        let device = makedev(major.parse().ok()?, minor.parse().ok()?);
        let [pool_id, mount_point_hash, token] = [pool_id, mount_point_hash, token].map(Into::into);
        Some(Self { parent, pool_id, device, mount_point_hash, token })
    }

    fn directory(&self) -> PathBuf {
        let Self { parent, pool_id, device, mount_point_hash, token } = self;
        let (major, minor) = (major(*device), minor(*device));
        format!("{parent}/twillfs_{pool_id}_{major}:{minor}_{mount_point_hash}_{token}").into()
    }

    /// Binds the socket, and removes those that this user's killed daemons have left behind.
    pub fn bind(&self) -> io::Result<Listener> {
        for name in Self::newest_first() {
            if let Err(error) = name.remove_if_abandoned() {
                log::debug!("{} stays: {error}", name.directory().display());
            }
        }
        // Root in a user namespace may be unable to write to the runtime directory.
        self.bind_in_parent()
            .or_else(|_| Self { parent: SHARED_DIRECTORY, ..self.clone() }.bind_in_parent())
    }

    fn bind_in_parent(&self) -> io::Result<Listener> {
        let directory = self.directory();
        if self.parent == RUNTIME_DIRECTORY {
            DirBuilder::new().recursive(true).mode(0o755).create(self.parent)?;
        }
        DirBuilder::new().mode(0o700).create(&directory)?;
        let lock = File::open(&directory)?;
        lock.lock()?;
        let socket = UnixListener::bind(directory.join(SOCKET_FILE))?;
        Ok(Listener { socket, directory, _lock: lock })
    }

    /// A daemon locks its directory before it makes the socket, so one that is starting has none yet.
    fn remove_if_abandoned(&self) -> io::Result<()> {
        let directory = self.directory();
        if self.owner_uid()? == geteuid().as_raw() && directory.join(SOCKET_FILE).exists() {
            File::open(&directory)?.try_lock()?;
            remove(&directory)?;
        }
        Ok(())
    }

    fn owner_uid(&self) -> io::Result<u32> {
        let found = fs::symlink_metadata(self.directory())?;
        if found.is_dir() { Ok(found.uid()) } else { Err(io::ErrorKind::NotADirectory.into()) }
    }

    /// Connects if the socket is held by root or by `owner_uid`. The directory must be the same
    /// user's, or a link in it could lead root's command to another pool.
    pub fn connect(&self, owner_uid: u32) -> io::Result<UnixStream> {
        let uid = self.owner_uid()?;
        if uid != 0 && uid != owner_uid {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
        // A blocking connect would wait for ever on a listener whose backlog is full.
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
        net::connect(&socket, &SocketAddrUnix::new(self.directory().join(SOCKET_FILE))?)?;
        let stream = UnixStream::from(socket);
        stream.set_nonblocking(false)?;
        if peer(&stream)?.uid == uid {
            Ok(stream)
        } else {
            Err(io::ErrorKind::PermissionDenied.into())
        }
    }
}

impl Listener {
    /// Rejects new clients, and removes the socket with its directory.
    pub fn close(&self) -> io::Result<()> {
        // Exiting is not enough: a thread stuck on a hung backend keeps every descriptor open.
        net::shutdown(&self.socket, net::Shutdown::Both)?;
        match remove(&self.directory) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        }
    }
}

fn remove(directory: &Path) -> io::Result<()> {
    fs::remove_file(directory.join(SOCKET_FILE))?;
    fs::remove_dir(directory)
}

/// Whether the process at the other end runs as root or as `owner_uid`.
pub(crate) fn is_owner_or_root(stream: &UnixStream, owner_uid: u32) -> io::Result<bool> {
    let uid = peer(stream)?.uid;
    Ok(uid == 0 || uid == owner_uid)
}

/// The id that the process at the other end has in our PID namespace, if it is in there.
pub(crate) fn peer_pid(stream: &UnixStream) -> io::Result<Option<u32>> {
    Ok(u32::try_from(peer(stream)?.pid).ok().filter(|&pid| pid != 0))
}

/// rustix's type for this cannot hold the id 0, which means a process in another PID namespace.
fn peer(stream: &UnixStream) -> io::Result<libc::ucred> {
    let mut peer = libc::ucred { pid: 0, uid: u32::MAX, gid: u32::MAX };
    let mut length = size_of_val(&peer) as libc::socklen_t;
    let (socket, buffer) = (stream.as_raw_fd(), (&raw mut peer).cast());
    // SAFETY: the kernel writes at most `length` bytes, and any bytes make a valid `ucred`.
    let returned = unsafe {
        libc::getsockopt(socket, libc::SOL_SOCKET, libc::SO_PEERCRED, buffer, &raw mut length)
    };
    if returned == 0 { Ok(peer) } else { Err(io::Error::last_os_error()) }
}
