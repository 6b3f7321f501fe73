//! Child processes and what they printed.

use std::fmt;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};

/// A child of the test. Its output goes to files, so it never blocks on a pipe.
#[derive(Clone)]
pub(crate) struct Process {
    /// Held while signalling, so that the pid cannot be reaped and reused meanwhile.
    child: Arc<Mutex<Child>>,
    description: String,
    stdout: PathBuf,
    stderr: PathBuf,
}

impl Process {
    pub(super) fn start(command: &mut Command, description: String, log: &Path) -> Self {
        let (stdout, stderr) = (log.with_extension("out"), log.with_extension("err"));
        let child = command
            .stdin(Stdio::null())
            .stdout(File::create(&stdout).unwrap())
            .stderr(File::create(&stderr).unwrap())
            .spawn()
            .unwrap();
        Self { child: Arc::new(Mutex::new(child)), description, stdout, stderr }
    }

    pub(crate) fn pid(&self) -> u32 {
        self.child.lock().id()
    }

    pub(crate) fn is_running(&self) -> bool {
        self.child.lock().try_wait().unwrap().is_none()
    }

    /// Sends `signal`, unless the process has ended.
    pub(crate) fn signal(&self, signal: Signal) {
        let mut child = self.child.lock();
        if child.try_wait().unwrap().is_none() {
            kill_process(Pid::from_child(&child), signal).unwrap();
        }
    }

    /// What it has printed to standard output so far.
    pub(crate) fn stdout(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stdout).unwrap()).into_owned()
    }

    /// What it has printed to standard error so far.
    pub(crate) fn stderr(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap()).into_owned()
    }

    /// Waits for the end. The test's watchdog bounds the wait.
    pub(crate) fn wait(&self) -> Outcome {
        let started = Instant::now();
        while self.is_running() {
            let pause = started.elapsed() / 16;
            thread::sleep(pause.clamp(Duration::from_millis(1), Duration::from_millis(50)));
        }
        Outcome {
            description: self.description.clone(),
            status: self.child.lock().wait().unwrap(),
            stdout: self.stdout(),
            stderr: self.stderr(),
        }
    }
}

/// How a command ended. The checks return it, so they can be chained.
pub(crate) struct Outcome {
    description: String,
    pub(crate) status: ExitStatus,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Outcome {
    #[track_caller]
    pub(crate) fn succeeds(self) -> Self {
        self.exits(0)
    }

    #[track_caller]
    pub(crate) fn exits(self, code: i32) -> Self {
        assert!(self.status.code() == Some(code), "expected exit code {code} from {self}");
        self
    }

    /// Checks that either stream holds `text`.
    #[track_caller]
    pub(crate) fn says(self, text: &str) -> Self {
        let found = self.stdout.contains(text) || self.stderr.contains(text);
        assert!(found, "expected {text:?} from {self}");
        self
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { description, status, stdout, stderr } = self;
        write!(formatter, "`{description}`, which ended with {status}:\n{stdout}{stderr}")
    }
}
