//! Aborts the kernel's connection when the daemon dies, even if one of its threads cannot.
//!
//! The kernel aborts a connection when its last descriptor is closed. But a thread that evicts pages
//! waits, beyond the reach of `SIGKILL`, for requests that other threads serve. If the daemon is
//! killed just then, that thread keeps the connection open and waits for ever, as do the mount's
//! users and every `sync` on the host. Only another process can end that. So a shell waits for the
//! end of a pipe that only the launcher's threads hold, and then writes to the abort file.

use std::convert::Infallible;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};

use super::{Mount, launcher};
use crate::fuse;

/// A service manager signals all of a daemon's processes, and this one has to be the last to go.
const SCRIPT: &str = "trap '' HUP INT QUIT TERM; read _; echo 1";

/// Dropping this aborts the connection too, and waits for the shell to end.
pub(super) struct AbortGuard(Option<(Sender<Infallible>, JoinHandle<()>)>);

impl AbortGuard {
    pub(super) fn start(mount: &Mount) -> io::Result<Self> {
        let (device, (release, released)) = (mount.device_number, mpsc::channel());
        let keeper = launcher::order(move || start_shell(device, released))?;
        Ok(Self(Some((release, keeper))))
    }
}

/// Returns the thread that holds the pipe, and that has the launcher's descriptor table.
fn start_shell(device: u64, released: Receiver<Infallible>) -> io::Result<JoinHandle<()>> {
    let mut command = Command::new("/bin/sh");
    command.args(["-c", SCRIPT, "fuse-abort-guard"]).env_clear().current_dir("/").process_group(0);
    command.stdin(Stdio::piped()).stdout(fuse::open_abort_file(device)?).stderr(Stdio::null());
    // The thread comes first. A shell whose pipe nobody keeps would abort a healthy mount.
    let (report, reported) = mpsc::channel();
    let keeper = thread::Builder::new().name("abort-guard".into()).spawn(move || {
        let mut shell = match command.spawn() {
            Ok(shell) => shell,
            Err(error) => return drop(report.send(Err(error))),
        };
        drop((command, report.send(Ok(()))));
        _ = released.recv();
        // Waiting closes the pipe first.
        if let Err(error) = shell.wait() {
            log::debug!("cannot wait for the abort guard: {error}");
        }
    })?;
    reported.recv().map_err(io::Error::other)?.map(|()| keeper)
}

impl Drop for AbortGuard {
    fn drop(&mut self) {
        if let Some((release, keeper)) = self.0.take() {
            drop(release);
            // A panic has been reported where it happened.
            _ = keeper.join();
        }
    }
}
