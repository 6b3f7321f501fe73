//! Runs other programs without handing them the backends' descriptors.
//!
//! A child inherits every descriptor and closes them as it starts. Closing a file on a network or
//! FUSE filesystem that hangs takes for ever, so the `on_event` program could never report such a
//! backend, and the stuck child would keep the pool locked. Programs are therefore started from a
//! thread with a descriptor table of its own, which it took before any backend was open.
//!
//! The daemon also unmounts from that thread. The call waits for the daemon's own reply. If the
//! daemon were killed meanwhile, a thread that shared the connection's descriptor would keep the
//! connection open, and so wait for ever.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::OnceLock;
use std::sync::mpsc::{self, Sender};
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{Access, MemfdFlags, memfd_create};
use rustix::stdio::{dup2_stderr, dup2_stdout};
use rustix::thread::{UnshareFlags, unshare_unsafe};

const STDERR_LIMIT_BYTES: u64 = 1000;

static ACTIONS: OnceLock<Sender<Box<dyn FnOnce() + Send>>> = OnceLock::new();

/// Starts the launcher's thread. Until then, programs are started by the calling thread.
///
/// Any descriptor that a signal handler will use must be open by now.
pub(crate) fn start() -> io::Result<()> {
    let (actions, received) = mpsc::channel();
    let (report, reported) = mpsc::channel();
    thread::Builder::new().name("launcher".into()).spawn(move || {
        drop(report.send(unshare_descriptors()));
        for action in received {
            // If this fails, the action is dropped, which its caller notices.
            _ = thread::Builder::new().name("program".into()).spawn(action);
        }
    })?;
    reported.recv().map_err(io::Error::other)??;
    ACTIONS.get_or_init(|| actions);
    Ok(())
}

fn unshare_descriptors() -> io::Result<()> {
    // SAFETY: no descriptor passes between this thread and the others. Neither an action nor its
    // result holds one, and the one descriptor that signal handlers use is open already and stays so.
    unsafe { unshare_unsafe(UnshareFlags::FILES) }?;
    // Whoever started the daemon may be waiting for these to close.
    let null = File::options().write(true).open("/dev/null")?;
    dup2_stdout(&null)?;
    Ok(dup2_stderr(&null)?)
}

/// Runs `action` with the launcher's descriptor table. Neither it nor its result may own a
/// descriptor.
pub(crate) fn call<T: Send + 'static>(
    action: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let Some(actions) = ACTIONS.get() else {
        return action();
    };
    let (report, reported) = mpsc::channel();
    drop(actions.send(Box::new(move || drop(report.send(action())))));
    reported.recv().map_err(|_| io::Error::other("cannot start a thread"))?
}

pub(crate) fn is_executable(path: &Path) -> bool {
    path.is_file() && rustix::fs::access(path, Access::EXEC_OK).is_ok()
}

/// Runs a program until it exits, or kills it after `timeout`. An error quotes its standard error.
///
/// The command's standard streams must be unset.
pub(crate) fn run(command: Command, timeout: Duration) -> io::Result<()> {
    run_with_input(command, String::new(), timeout)
}

pub(crate) fn run_with_input(command: Command, input: String, timeout: Duration) -> io::Result<()> {
    call(move || run_here(command, &input, timeout))
}

fn run_here(mut command: Command, input: &str, timeout: Duration) -> io::Result<()> {
    // Unlike a pipe, a file needs no reader, and no wait for a grandchild that keeps it open.
    let mut stderr = File::from(memfd_create("stderr", MemfdFlags::CLOEXEC)?);
    let stdin = File::from(memfd_create("stdin", MemfdFlags::CLOEXEC)?);
    stdin.write_all_at(input.as_bytes(), 0)?;
    command.stdin(stdin).stdout(Stdio::null()).stderr(stderr.try_clone()?);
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
    let mut message = Vec::new();
    stderr.rewind()?;
    stderr.take(STDERR_LIMIT_BYTES).read_to_end(&mut message)?;
    Err(io::Error::other(match String::from_utf8_lossy(&message).trim() {
        "" => status.to_string(),
        message => message.replace(char::is_control, " "),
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
    fn a_failure_quotes_the_standard_error_of_the_program() {
        let timeout = Duration::from_secs(60);
        assert_eq!(failure_of("echo no mailer >&2; exit 1", timeout), "no mailer");
        assert_eq!(failure_of("exit 7", timeout), "exit status: 7");
    }
}
