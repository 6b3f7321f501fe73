//! Printing results, warnings and errors.
//!
//! Colour is used only on a terminal, and not with `NO_COLOR` set. `RawPath` escapes the control
//! characters in paths, and [`sanitized`] removes them from other text.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use anstyle::{AnsiColor, Style};
use jiff::Timestamp;
use serde::Serialize;

use crate::backend::RawPath;
use crate::jobs::BackendState;

pub(super) const GOOD: Style = AnsiColor::Green.on_default();
pub(super) const WARNING: Style = AnsiColor::Yellow.on_default().bold();
pub(super) const BAD: Style = AnsiColor::Red.on_default().bold();

/// Prints a line to standard output. A closed pipe is not an error.
pub(super) fn say(text: impl Display) -> io::Result<()> {
    match anstream::stdout().write_all(format!("{text}\n").as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.map_err(|error| io::Error::other(format!("cannot print: {error}"))),
    }
}

pub(super) fn say_json(value: &impl Serialize) -> io::Result<()> {
    say(serde_json::to_string_pretty(value)?)
}

/// Ends the output of a dry run with a reminder.
pub(super) fn say_if_dry_run(is_dry_run: bool) -> io::Result<()> {
    if is_dry_run { say("This was a dry run; nothing has changed.") } else { Ok(()) }
}

/// Prints paths under a heading, or nothing if there are none.
pub(super) fn list(heading: &str, paths: &[RawPath]) -> io::Result<()> {
    if !paths.is_empty() {
        say(heading)?;
    }
    paths.iter().try_for_each(|path| say(format_args!("  {path}")))
}

pub(super) fn warning(text: impl Display) {
    complain(WARNING, "warning", text);
}

pub(super) fn error(text: impl Display) {
    complain(BAD, "error", text);
}

fn complain(style: Style, kind: &str, text: impl Display) {
    let line = format!("{style}{kind}:{style:#} {}\n", sanitized(text));
    // A failure to print an error cannot be reported.
    let _ = anstream::stderr().write_all(line.as_bytes());
}

/// A backend's state as it is shown.
pub(super) fn state_name(state: BackendState) -> (Style, &'static str) {
    match state {
        BackendState::Online => (GOOD, "online"),
        BackendState::Spare => (GOOD, "spare"),
        BackendState::CatchingUp => (WARNING, "catching-up"),
        BackendState::Missing => (BAD, "missing"),
        BackendState::Failing => (BAD, "failing"),
    }
}

/// The text on one line, without control characters.
pub(super) fn sanitized(text: impl Display) -> String {
    text.to_string().replace(char::is_control, " ")
}

/// The path as one word for a shell, fit to be pasted into a command.
pub(super) fn quoted(path: &Path) -> String {
    let text = RawPath(path.into()).to_string();
    if text.chars().all(|letter| letter.is_alphanumeric() || "/._-+:@,".contains(letter)) {
        text
    } else if text.contains(['\\', '\'']) {
        format!("$'{}'", text.replace('\'', "\\'"))
    } else {
        format!("'{text}'")
    }
}

/// The paths as words for a shell.
pub(super) fn quoted_all(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> String {
    let words: Vec<_> = paths.into_iter().map(|path| quoted(path.as_ref())).collect();
    words.join(" ")
}

/// The date and time in UTC, from seconds since 1970.
pub(super) fn utc_time(seconds: u64) -> String {
    Timestamp::from_second(seconds as i64).unwrap_or_default().strftime("%F %T").to_string()
}

/// A count with its noun, such as "1 backend" or "5 backends".
pub(super) fn count<N: Display>(number: N, one: &str, many: &str) -> String {
    let number = number.to_string();
    format!("{number} {}", if number == "1" { one } else { many })
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;
    use std::process::Command;

    use super::*;

    #[test]
    fn a_shell_reads_a_quoted_path_back_as_it_was() {
        for name in [&b"/disks/a"[..], b"a b", b"$(exit 1);`*`", b"it's\\\n\x1b\xff"] {
            let script = format!("printf %s {}", quoted(Path::new(OsStr::from_bytes(name))));
            assert_eq!(Command::new("bash").args(["-c", &script]).output().unwrap().stdout, name);
        }
    }
}
