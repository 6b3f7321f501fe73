//! Writes a mail and hands it to the system's `sendmail`.
//!
//! Paths and error messages appear only in the body, each on an indented line of its own.

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;
use std::{env, fmt, fs, io};

use super::outbox::Report;
use crate::backend::RawPath;
use crate::daemon::process::launcher::{is_executable, run_with_input};

const TIMEOUT: Duration = Duration::from_secs(60);
/// Searched after `PATH`, which `mount(8)` does not pass on to its helpers.
const USUAL_DIRECTORIES: [&str; 4] = ["/usr/sbin", "/usr/lib", "/sbin", "/usr/local/sbin"];
/// SMTP allows lines of 998 bytes.
const MAX_LINE_BYTES: usize = 900;
const MAX_REPORTS: usize = 64;

/// A user's name or a mail address, which is safe to put in a header.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Recipient(String);

impl Recipient {
    pub fn root() -> Self {
        Self("root".into())
    }

    pub fn parse(text: &str) -> Option<Self> {
        let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "@._+-=%".contains(letter);
        let is_valid =
            (1..=254).contains(&text.len()) && !text.starts_with('-') && text.chars().all(is_plain);
        is_valid.then(|| Self(text.into()))
    }
}

impl fmt::Display for Recipient {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

/// A failure is logged here.
pub(super) fn send(
    recipient: &Recipient,
    mount_point: &RawPath,
    reports: &[Report],
) -> io::Result<()> {
    // It is looked up for each mail, so it may be installed after the mount.
    let search_path = env::var_os("PATH").unwrap_or_default();
    let directories = env::split_paths(&search_path).chain(USUAL_DIRECTORIES.map(PathBuf::from));
    let mut programs = directories.map(|directory| directory.join("sendmail"));
    let Some(program) = programs.find(|path| path.is_absolute() && is_executable(path)) else {
        log::info!("{recipient} gets no mail about this, since no sendmail is installed");
        return Ok(());
    };
    let mut command = Command::new(&program);
    command.args(["-i", "-t"]);
    run_with_input(command, compose(recipient, mount_point, reports), TIMEOUT)
        .inspect_err(|error| log::warn!("cannot mail {recipient}: {}: {error}", RawPath(program)))
}

fn compose(recipient: &Recipient, mount_point: &RawPath, reports: &[Report]) -> String {
    let failures = reports.iter().filter(|report| report.is_failure());
    let mut names: Vec<_> = failures.map(|report| report.latest.name()).collect();
    names.sort_unstable();
    names.dedup();
    let line = |report: &Report| match report.count {
        1 => indented(&report.latest),
        count => indented(format_args!("{} ({count} times)", report.latest)),
    };
    let mut lines: Vec<_> = reports.iter().take(MAX_REPORTS).map(line).collect();
    lines.extend((reports.len() > MAX_REPORTS).then(|| indented("... and more")));
    format!(
        "To: {recipient}\n\
         Subject: twillfs on {host}: {names}\n\
         Auto-Submitted: auto-generated\n\
         MIME-Version: 1.0\n\
         Content-Type: text/plain; charset=UTF-8\n\
         Content-Transfer-Encoding: 8bit\n\
         \n\
         The pool that is mounted at\n\n{mount_point}\n\n\
         reports:\n\n{lines}\n\n\
         `twillfs status` shows the pool's condition, its disks and what to do next.\n\
         `twillfs history` shows what happened when. Each kind of failure is mailed\n\
         at most once a day for each backend.\n",
        host = host_name(),
        names = names.join(", "),
        mount_point = indented(mount_point),
        lines = lines.join("\n"),
    )
}

fn indented(text: impl fmt::Display) -> String {
    let mut line = format!("  {text}").replace(char::is_control, " ");
    line.truncate(line.floor_char_boundary(MAX_LINE_BYTES));
    line
}

fn host_name() -> String {
    let mut name = fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or("this host".into());
    name.retain(|letter| letter == ' ' || letter.is_ascii_graphic());
    name
}
