//! A directory, and everything that one test starts or mounts in it.

use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::mount::{UnmountFlags, unmount};
use rustix::process::Signal;
use tempfile::TempDir;

use super::{Outcome, Process, scaled, wait_until};

/// The binary under test.
pub(crate) const TWILLFS: &str = env!("CARGO_BIN_EXE_twillfs");

/// A directory that is cleaned up when dropped, or when the test has taken too long.
pub(crate) struct Scratch {
    contents: Arc<Contents>,
    /// Dropping the sender calls the watchdog off. The thread says whether it had to act.
    watchdog: Option<(mpsc::Sender<()>, JoinHandle<bool>)>,
    _directory: TempDir,
}

struct Contents {
    root: PathBuf,
    processes: Mutex<Vec<Process>>,
}

impl Scratch {
    pub(crate) fn new() -> Self {
        require_fuse();
        let directory = TempDir::with_prefix("twillfs-test-").unwrap();
        let root = directory.path().canonicalize().unwrap();
        // Some tests act as other users.
        fs::set_permissions(&root, Permissions::from_mode(0o755)).unwrap();
        fs::create_dir(root.join("logs")).unwrap();
        let contents = Arc::new(Contents { root, processes: Mutex::default() });
        let watchdog = Some(start_watchdog(Arc::clone(&contents)));
        Self { contents, watchdog, _directory: directory }
    }

    pub(crate) fn root(&self) -> &Path {
        &self.contents.root
    }

    pub(crate) fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.root().join(name)
    }

    /// Runs `twillfs` with arguments as they would be typed into a shell.
    pub(crate) fn twillfs(&self, arguments: &str) -> Outcome {
        self.start(&format!("twillfs {arguments}")).wait()
    }

    /// Runs a Bash script that stops at its first failure. `twillfs` is on its path.
    pub(crate) fn shell(&self, script: &str) -> Outcome {
        self.start_script(script).wait()
    }

    /// Starts one program, typed as into a shell, and does not wait for it.
    pub(crate) fn start(&self, command_line: &str) -> Process {
        self.start_script(&format!("exec {command_line}"))
    }

    fn start_script(&self, script: &str) -> Process {
        let mut search_path = OsString::from("PATH=");
        search_path.push(Path::new(TWILLFS).parent().unwrap());
        search_path.push(":");
        search_path.push(std::env::var_os("PATH").unwrap_or_default());
        // Setting `PATH` on the command itself would have it fork this process, with all the file
        // contents that the tests hold.
        let mut bash = Command::new("env");
        // Tests that a script has started in the background would otherwise pass on its ignoring of SIGINT.
        bash.arg("--default-signal=INT")
            .arg(search_path)
            // Pools here fail on purpose, which this machine's root must not be mailed about.
            .arg("TWILLFS_MAIL=off")
            .args(["bash", "-e", "-o", "pipefail", "-c", script])
            .current_dir(self.root());
        let mut processes = self.contents.processes.lock();
        let log = self.path(format!("logs/{}", processes.len()));
        let process = Process::start(&mut bash, script.to_owned(), &log);
        processes.push(process.clone());
        process
    }

    /// Whether something is mounted at `name`. It touches no filesystem, so it cannot hang.
    pub(crate) fn is_mount_point(&self, name: impl AsRef<Path>) -> bool {
        self.contents.mount_points().contains(&self.path(name))
    }

    /// Starts a FUSE server that stays in the foreground, and waits until it serves `name`.
    #[track_caller]
    pub(crate) fn serve(&self, command_line: &str, name: &str) -> Process {
        fs::create_dir_all(self.path(name)).unwrap();
        let server = self.start(command_line);
        wait_until(&format!("`{command_line}` has mounted"), || {
            assert!(server.is_running(), "could not mount with {}", server.wait());
            self.is_mount_point(name)
        });
        fs::metadata(self.path(name)).unwrap();
        server
    }

    /// `umount -l`.
    #[track_caller]
    pub(crate) fn detach(&self, name: impl AsRef<Path>) {
        unmount(self.path(name), UnmountFlags::DETACH).unwrap();
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let timed_out = self.watchdog.take().is_some_and(|(call_off, watchdog)| {
            drop(call_off);
            watchdog.join().unwrap()
        });
        self.contents.tear_down();
        for process in self.contents.processes.lock().iter() {
            process.wait();
        }
        assert!(!timed_out || thread::panicking(), "the test ran out of time");
    }
}

impl Contents {
    /// Frees every thread that waits on a process or a mount of this test.
    fn tear_down(&self) {
        // These go first, since unmounting a pool waits for its daemon, even one that is stopped.
        for process in self.processes.lock().iter() {
            process.signal(Signal::KILL);
        }
        // Forcing aborts a FUSE connection, which also ends a daemon that is not our child.
        for mount_point in self.mount_points().iter().rev() {
            if let Err(error) = unmount(mount_point, UnmountFlags::FORCE | UnmountFlags::DETACH) {
                println!("cannot unmount {}: {error}", mount_point.display());
            }
        }
    }

    /// The mount points under the root, oldest first.
    fn mount_points(&self) -> Vec<PathBuf> {
        let table = fs::read("/proc/self/mounts").unwrap();
        table
            .split(|&byte| byte == b'\n')
            .filter_map(|line| line.split(|&byte| byte == b' ').nth(1))
            .map(unescape)
            .filter(|mount_point| mount_point.starts_with(&self.root))
            .collect()
    }
}

/// Undoes the octal escapes of the mount table, such as `\040` for a space.
fn unescape(field: &[u8]) -> PathBuf {
    let mut pieces = field.split(|&byte| byte == b'\\');
    let mut path = pieces.next().unwrap().to_vec();
    for piece in pieces {
        let (digits, rest) = piece.split_at(3);
        path.push(digits.iter().fold(0, |byte, digit| byte * 8 + (digit - b'0')));
        path.extend(rest);
    }
    OsString::from_vec(path).into()
}

fn start_watchdog(contents: Arc<Contents>) -> (mpsc::Sender<()>, JoinHandle<bool>) {
    let limit = Duration::from_secs(scaled(300, 3 * 3600));
    let (call_off, called_off) = mpsc::channel();
    let watchdog = thread::spawn(move || {
        let mut patience = limit;
        while called_off.recv_timeout(patience) == Err(RecvTimeoutError::Timeout) {
            println!(
                "watchdog: the test has taken over {limit:?}; ending its mounts and processes"
            );
            contents.tear_down();
            patience = Duration::from_secs(5);
        }
        patience != limit
    });
    (call_off, watchdog)
}

fn require_fuse() {
    assert!(
        rustix::process::geteuid().is_root(),
        "the mount tests make loop devices and act as other users, so they need root: \
         run tests/run.sh, which calls sudo"
    );
    if let Err(error) = File::options().read(true).write(true).open("/dev/fuse") {
        panic!(
            "FUSE is unavailable (/dev/fuse: {error}): run `modprobe fuse`, \
             or start the container with --privileged"
        );
    }
}
