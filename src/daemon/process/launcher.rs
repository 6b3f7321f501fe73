//! Runs other programs without handing them the backends' descriptors.
//!
//! A child inherits every descriptor and closes them as it starts. Closing a file on a network or
//! FUSE filesystem that hangs takes for ever, so the `on_event` program could never report such a
//! backend, and the stuck child would keep the pool locked. Programs are therefore started from a
//! thread with a descriptor table of its own, which it took before any backend was open.
//!
//! The daemon also unmounts from there. That call waits for the daemon's own answer, and a thread
//! that shared the descriptor of the connection would keep it open, and so wait for ever, if the
//! daemon were killed meanwhile.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::OnceLock;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{CWD, MemfdFlags, memfd_create};
use rustix::mount::{FsPickFlags, UnmountFlags, fsconfig_reconfigure, fsconfig_set_flag, fspick};
use rustix::stdio::{dup2_stderr, dup2_stdout};
use rustix::thread::{UnshareFlags, unshare_unsafe};

const COMPLAINT_LIMIT_BYTES: u64 = 1000;

static ORDERS: OnceLock<Sender<Order>> = OnceLock::new();

struct Order {
    /// It owns no descriptor, and reports its own outcome.
    action: Box<dyn FnOnce() + Send>,
    /// Reports that no thread could be started for the action.
    fail: Box<dyn FnOnce(io::Error) + Send>,
}

/// Starts the thread. Until then, programs are started by whoever asks for them.
///
/// Any descriptor that a signal handler will use must be open by now.
pub(crate) fn start() -> io::Result<()> {
    let (orders, received) = mpsc::channel();
    let (report, reported) = mpsc::channel();
    thread::Builder::new().name("launcher".into()).spawn(move || {
        drop(report.send(part_descriptors()));
        take_orders(received);
    })?;
    reported.recv().map_err(io::Error::other)??;
    ORDERS.get_or_init(|| orders);
    Ok(())
}

fn part_descriptors() -> io::Result<()> {
    // SAFETY: no descriptor passes between this thread and the others. An order holds a path, or a
    // command whose standard streams are unset, a report holds none either, and the one descriptor
    // that signal handlers use is open already and stays so.
    unsafe { unshare_unsafe(UnshareFlags::FILES) }?;
    // Whoever started the daemon may be waiting for these to close.
    let null = File::options().write(true).open("/dev/null")?;
    dup2_stdout(&null)?;
    Ok(dup2_stderr(&null)?)
}

fn take_orders(orders: Receiver<Order>) {
    for Order { action, fail } in orders {
        if let Err(error) = thread::Builder::new().name("program".into()).spawn(action) {
            fail(error);
        }
    }
}

/// Runs a program to its end, or kills it after `timeout`. An error ends with what it complained of.
///
/// The command's standard streams must be unset.
pub(crate) fn run(command: Command, timeout: Duration) -> io::Result<()> {
    order(move || run_here(command, timeout))
}

/// The `umount` system call.
pub(crate) fn unmount(path: PathBuf, flags: UnmountFlags) -> io::Result<()> {
    order(move || Ok(rustix::mount::unmount(path, flags)?))
}

/// Makes the filesystem that is mounted at `path` writable, wherever it is mounted.
pub(crate) fn allow_writes(path: PathBuf) -> io::Result<()> {
    order(move || {
        let flags = FsPickFlags::FSPICK_CLOEXEC | FsPickFlags::FSPICK_SYMLINK_NOFOLLOW;
        let superblock = fspick(CWD, path, flags)?;
        fsconfig_set_flag(&superblock, "rw")?;
        Ok(fsconfig_reconfigure(&superblock)?)
    })
}

/// Runs `action` with the launcher's descriptor table. Neither it nor its result may own a
/// descriptor.
pub(crate) fn order<T: Send + 'static>(
    action: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let Some(orders) = ORDERS.get() else {
        return action();
    };
    let (report, reported) = mpsc::channel();
    let failure = report.clone();
    drop(orders.send(Order {
        action: Box::new(move || drop(report.send(action()))),
        fail: Box::new(move |error| drop(failure.send(Err(error)))),
    }));
    reported.recv().map_err(io::Error::other)?
}

fn run_here(mut command: Command, timeout: Duration) -> io::Result<()> {
    // Unlike a pipe, a file needs no reader, and is done with even if a grandchild keeps it open.
    let mut stderr = File::from(memfd_create("stderr", MemfdFlags::CLOEXEC)?);
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(stderr.try_clone()?);
    let mut child = command.spawn()?;
    let deadline = Instant::now() + timeout;
    let status = loop {
        match child.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => break status,
            None if Instant::now() < deadline => thread::sleep(Duration::from_millis(10)),
            None => {
                child.kill()?;
                // It may be waiting on something that even SIGKILL does not end.
                thread::Builder::new().spawn(move || child.wait())?;
                return Err(io::Error::new(
                    io::ErrorKind::TimedOut,
                    format!("killed after {} s", timeout.as_secs_f64()),
                ));
            }
        }
    };
    let mut complaint = Vec::new();
    stderr.rewind()?;
    stderr.take(COMPLAINT_LIMIT_BYTES).read_to_end(&mut complaint)?;
    Err(io::Error::other(match String::from_utf8_lossy(&complaint).trim() {
        "" => status.to_string(),
        complaint => complaint.replace(char::is_control, " "),
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn failure_of(script: &str, timeout: Duration) -> String {
        let mut command = Command::new("sh");
        command.args(["-c", script]);
        run(command, timeout).unwrap_err().to_string()
    }

    #[test]
    fn a_program_that_hangs_is_killed() {
        assert_eq!(failure_of("exec sleep 600", Duration::from_millis(50)), "killed after 0.05 s");
    }

    #[test]
    fn a_failure_is_told_in_the_words_of_the_program() {
        let timeout = Duration::from_secs(60);
        assert_eq!(failure_of("echo no mailer >&2; exit 1", timeout), "no mailer");
        assert_eq!(failure_of("exit 7", timeout), "exit status: 7");
    }
}
