//! The status for users who may use a mount but not its control socket.
//!
//! The status is read through the mount itself, so the kernel decides who may ask. It contains no
//! paths from inside the pool, since those could be in directories that the reader may not list.

use std::io;
use std::sync::mpsc;
use std::thread;

use rustix::io::Errno;

use super::client::QUICK_CALL_TIMEOUT;
use super::protocol::Answer;
use crate::backend::RawPath;
use crate::daemon::{Client, Error, Mount};
use crate::fuse;
use crate::jobs::Status;

/// Replaces each path, so that counts and exit codes stay correct.
const WITHHELD: &str = "(name withheld)";

/// The full status if this user can reach the daemon, and otherwise the public one.
pub(crate) fn status_of(mount: &Mount) -> Result<Status, Error> {
    let refusal = match Client::connect(mount) {
        Err(refusal @ (Error::NotOwner(..) | Error::OutOfReach(_))) => refusal,
        client => return client?.status(),
    };
    let path = RawPath(mount.path.clone());
    match read(mount.clone()) {
        Ok(answer) => answer.map_err(Error::Refused),
        Err(error) => Err(match Errno::from_io_error(&error) {
            Some(Errno::ACCESS | Errno::NOTTY) => refusal,
            Some(Errno::NOTCONN) => Error::Dead(path),
            _ => Error::NoAnswer(path, error),
        }),
    }
}

/// A request to a mount has no time limit of its own, so another thread makes it.
fn read(mount: Mount) -> io::Result<Answer<Status>> {
    let (report, reported) = mpsc::channel();
    let ask = move || fuse::read_report(&mount.open()?);
    thread::Builder::new().spawn(move || report.send(ask()))?;
    let stopped = |_| io::Error::new(io::ErrorKind::TimedOut, "it seems to be stopped");
    Ok(serde_json::from_slice(&reported.recv_timeout(QUICK_CALL_TIMEOUT).map_err(stopped)??)?)
}

/// The bytes that [`status_of`] reads through the mount.
pub(crate) fn encode(mut answer: Answer<Status>) -> io::Result<Vec<u8>> {
    if let Ok(Status { damaged_files, unfinished_imports, .. }) = &mut answer {
        damaged_files.fill(RawPath(WITHHELD.into()));
        unfinished_imports.fill(RawPath(WITHHELD.into()));
    }
    Ok(serde_json::to_vec(&answer)?)
}
