//! Ending the process after a panic, without leaving a dead mount behind.

use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, thread};

use log::error;

use super::table::Mount;
use super::termination;
use crate::backend::{PanicLatch, RawPath, is_panic_contained};
use crate::fuse::Connection;

/// How long a daemon that has panicked tries to unmount before it exits.
const ABANDON_TIMEOUT: Duration = Duration::from_secs(3);

/// Makes a panic in any thread end the process, so that nobody waits for that thread.
pub(crate) fn exit_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        let is_fatal = stop_writing_if_fatal();
        report(panic);
        if is_fatal {
            std::process::exit(1);
        }
    }));
}

/// Returns whether this thread's panic ends the process, and if so stops all writes. Other threads
/// run until the process has exited, and the unmount would otherwise make them commit.
fn stop_writing_if_fatal() -> bool {
    let is_fatal = !is_panic_contained();
    if is_fatal {
        PanicLatch::set_all();
    }
    is_fatal
}

/// Adds a hook that runs before that of [`exit_on_panic`], so that no dead mount is left behind.
pub(super) fn detach_on_panic(mount: Mount, connection: Arc<Connection>) {
    let exit = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !stop_writing_if_fatal() {
            return exit(panic);
        }
        let path = RawPath(mount.path.clone());
        error!("{path}: ending the mount because of a bug; all that was synced is safe: {panic}");
        // Unmounting waits for the serving threads, which may wait for this thread's locks.
        let (mount, connection) = (mount.clone(), Arc::clone(&connection));
        let (report, reported) = mpsc::channel();
        let abandon = move || drop(report.send(termination::abandon_mount(&mount, &connection)));
        let abandoned = (thread::Builder::new().name("abandon".into()).spawn(abandon))
            .and_then(|_| reported.recv_timeout(ABANDON_TIMEOUT).map_err(io::Error::other)?);
        if let Err(error) = abandoned {
            error!("{path}: cannot unmount: {error}");
        }
        exit(panic);
    }));
}
