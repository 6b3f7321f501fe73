//! The messages of the control socket.
//!
//! A client sends calls and gets an answer to each. A message is one line of JSON, of bounded
//! length. [`Call::Hello`] and [`Call::AwaitClose`] work between any two versions, so that a daemon
//! can be unmounted after an upgrade. All other calls need the same [`VERSION`] on both sides.

use std::io::{self, BufRead, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::backend::RawPath;
use crate::engine::SnapshotCall;
use crate::jobs::{JobControl, Maintenance, Request};

/// Raise this whenever a call or an answer changes.
pub(crate) const VERSION: u32 = 3;

/// Enough for 64 backends with the longest paths, each byte escaped.
pub(crate) const CALL_LIMIT_BYTES: u64 = 2 << 20;

/// Enough for a status that names a thousand damaged files with such paths.
pub(crate) const ANSWER_LIMIT_BYTES: u64 = 32 << 20;

/// A question to the daemon.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Call {
    /// Answered with a [`Greeting`].
    Hello,
    /// Answered with a `Status`.
    Status,
    /// Answered with an `Accepted`. A request that has risks is carried out only with `force`.
    Request { request: Request, dry_run: bool, force: bool },
    /// Answered with nothing.
    Control(JobControl),
    /// Answered with the [`Phase`] once the pool is closed, or if the mount does not end.
    AwaitClose,
    /// Answered with `Some(SnapshotAnswer)` any number of times, and then with `None`.
    Snapshot(SnapshotCall),
    /// Answered with `Some(paths)` any number of times, and then with `None`.
    DamagedFiles,
    /// Answered with a `SpaceModel`.
    Space,
    /// Answered with `Some(ReadBack)` any number of times, and then with `None`.
    ReadBack { inodes: Vec<u64>, seed: u64 },
    /// Answered with nothing.
    NoteImport { directory: u64, is_unfinished: bool },
    /// Answered with nothing.
    Maintain(Maintenance),
    /// Answered with a list of each `HistoryEntry`.
    History,
    /// Answered with the pool's id and its `Keyring`, if it is encrypted.
    Keyring,
    /// What `mount -o remount` was given. Answered with nothing.
    Remount { mount_point: RawPath, options: Vec<u8>, sloppy: bool },
}

/// The result of a call, or an error message for the user.
pub(crate) type Answer<T> = Result<T, String>;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Greeting {
    /// The daemon's [`VERSION`], if it states one.
    pub version: Option<u32>,
    pub mount_point: RawPath,
    pub backends: Vec<RawPath>,
    pub phase: Phase,
}

/// The life of a daemon, in order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Phase {
    Serving,
    /// The mount has ended, and the pool is being flushed.
    Closing,
    /// The backends are released. An error says why the flush failed.
    Closed(Result<(), String>),
}

/// Reads one message, or `None` if the other side has hung up.
pub(crate) fn receive<T: DeserializeOwned>(
    input: impl BufRead,
    limit_bytes: u64,
) -> io::Result<Option<T>> {
    let mut line = Vec::new();
    Read::take(input, limit_bytes).read_until(b'\n', &mut line)?;
    match line.last() {
        None => Ok(None),
        Some(b'\n') => serde_json::from_slice(&line).map(Some).map_err(|error| {
            let message = format!("a message of another version of twillfs ({error})");
            io::Error::new(ErrorKind::InvalidData, message)
        }),
        Some(_) => {
            Err(io::Error::new(ErrorKind::InvalidData, "a message is too long or cut short"))
        }
    }
}

pub(crate) fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

#[cfg(test)]
mod tests {
    use std::ffi::OsString;
    use std::io::BufReader;
    use std::os::unix::ffi::OsStringExt;

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn an_endless_message_is_rejected() {
        let error =
            receive::<Call>(BufReader::new(io::repeat(b' ')), CALL_LIMIT_BYTES).unwrap_err();
        assert!(error.to_string().contains("too long"));
    }

    #[test]
    fn deep_nesting_is_an_error() {
        let line = format!("{{\"Request\":{{\"other\":{}\n", "[".repeat(1 << 20));
        assert!(receive::<Call>(line.as_bytes(), CALL_LIMIT_BYTES).is_err());
    }

    #[test]
    fn the_calls_that_unmount_keep_their_spelling() {
        let mut input = &b"\"Hello\"\n\"AwaitClose\"\n"[..];
        for call in [Some(Call::Hello), Some(Call::AwaitClose), None] {
            assert_eq!(receive(&mut input, CALL_LIMIT_BYTES).unwrap(), call);
        }
    }

    proptest! {
        #[test]
        fn a_call_arrives_whatever_bytes_its_paths_hold(path: Vec<u8>, dry_run: bool) {
            let backends = vec![RawPath(OsString::from_vec(path).into())];
            let call = Call::Request { request: Request::Add { backends, purpose: None }, dry_run, force: false };
            let (near, far) = UnixStream::pair().unwrap();
            send(&near, &call).unwrap();
            prop_assert_eq!(receive(BufReader::new(far), CALL_LIMIT_BYTES).unwrap(), Some(call));
        }

        #[test]
        fn no_more_than_the_limit_is_read(bytes: Vec<u8>, limit_bytes in 1..64_usize) {
            let mut input = bytes.as_slice();
            let call = receive::<Call>(&mut input, limit_bytes as u64);
            prop_assert_eq!(matches!(call, Ok(None)), bytes.is_empty());
            prop_assert!(bytes.len() - input.len() <= limit_bytes);
        }
    }
}
