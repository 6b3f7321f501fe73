//! Aborts the kernel's connection when the daemon dies, even if one of its threads cannot exit.
//!
//! The kernel aborts a connection when its last descriptor is closed. But a thread that evicts
//! pages waits uninterruptibly for requests that other threads serve. If the daemon is killed at
//! that moment, the thread keeps the connection open and waits for ever, as do the mount's users
//! and every `sync` on the host. Only another process can end that. So a shell waits for the end of
//! a pipe that only the launcher's threads hold, and then writes to the abort files of the mount
//! and of its sync relay.

use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};

use super::launcher;
use crate::daemon::Mount;
use crate::fuse::{self, Connection};

/// The first line of input arms the guard. A service manager signals all of a daemon's processes,
/// and this one has to exit last.
const SCRIPT: &str = "trap '' HUP INT QUIT TERM; read _ || exit; read _; echo 1; echo 1 >&2";

/// Dropping this aborts the connection too, and waits for the shell to end.
pub(crate) struct AbortGuard(Option<(Sender<()>, JoinHandle<()>)>);

impl AbortGuard {
    pub fn start(mount: &Mount, connection: &Connection) -> io::Result<Self> {
        let (device, (arm, armed)) = (mount.device, mpsc::channel());
        let keeper = launcher::call(move || start_shell(device, armed))?;
        // Once the connection has ended, the device number and its abort file may be another's.
        if connection.is_alive()? {
            arm.send(()).map_err(io::Error::other)?;
        }
        Ok(Self(Some((arm, keeper))))
    }
}

/// Returns the thread that holds the shell's pipe, in the launcher's descriptor table, until `armed`
/// is disconnected.
fn start_shell(device: u64, armed: Receiver<()>) -> io::Result<JoinHandle<()>> {
    let (input, mut pipe) = io::pipe()?;
    let mut command = Command::new("/bin/sh");
    command.args(["-c", SCRIPT, "fuse-abort-guard"]).env_clear().current_dir("/").process_group(0);
    // A `sync` that waits in the relay would keep the dying daemon from closing its loop device.
    command.stdin(input).stdout(fuse::open_abort_file(device)?);
    command.stderr(fuse::open_relay_abort_file(device).map_or_else(Stdio::null, Stdio::from));
    let mut shell = command.spawn()?;
    thread::Builder::new().name("abort-guard".into()).spawn(move || {
        let written = armed.iter().try_for_each(|()| pipe.write_all(b"\n"));
        drop(pipe);
        if let Err(error) = shell.wait().and(written) {
            log::debug!("the abort guard has failed: {error}");
        }
    })
}

impl Drop for AbortGuard {
    fn drop(&mut self) {
        if let Some((arm, keeper)) = self.0.take() {
            drop(arm);
            // A panic has been reported where it happened.
            _ = keeper.join();
        }
    }
}
