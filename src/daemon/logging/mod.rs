//! Where the log goes: to standard error, and to syslog once the daemon has left its terminal.

mod rate_limit;

use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use log::{Level, Log, Metadata, Record};
use parking_lot::Mutex;

use self::rate_limit::{PERIOD, RateLimit};
use crate::backend::spawn_thread;

/// Served by journald and by every syslog daemon.
const SYSLOG_SOCKET: &str = "/dev/log";
const FACILITY_DAEMON: u8 = 3 << 3;

/// A syslog daemon that is stuck must not take the filesystem with it.
const SEND_TIMEOUT: Duration = Duration::from_millis(100);

static DETACHED: AtomicBool = AtomicBool::new(false);

/// Starts logging this crate's messages from `level` up, or whatever `TWILLFS_LOG` selects.
pub(crate) fn start_logging(level: Level) {
    let filter = env_logger::Env::new().filter_or("TWILLFS_LOG", format!("twillfs={level}"));
    let stderr = env_logger::Builder::from_env(filter).format_target(false).build();
    let most_verbose = stderr.filter();
    // A program that embeds the command line may have a logger of its own, which then stays.
    if log::set_boxed_logger(Box::new(Logger { stderr, limit: Mutex::default() })).is_ok() {
        log::set_max_level(most_verbose);
    }
}

/// Sends all further messages to syslog.
pub(crate) fn log_to_syslog() {
    DETACHED.store(true, Ordering::Relaxed);
}

struct Logger {
    stderr: env_logger::Logger,
    limit: Mutex<RateLimit>,
}

impl Logger {
    fn write(&self, record: &Record<'_>) {
        if DETACHED.load(Ordering::Relaxed) {
            // A failure to log cannot be logged.
            let _ = send(Path::new(SYSLOG_SOCKET), record);
        } else {
            self.stderr.log(record);
        }
    }
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        self.stderr.enabled(metadata)
    }

    fn log(&self, record: &Record<'_>) {
        if !self.stderr.matches(record) {
            return;
        }
        // Whoever asks for debugging wants every line of it.
        if record.level() > Level::Info {
            return self.write(record);
        }
        let statement = (record.module_path_static().unwrap_or(""), record.line(), record.level());
        let text = record.args().to_string();
        let mut limit = self.limit.lock();
        let is_flush_scheduled = !limit.suppressed.is_empty();
        if limit.admit(statement, text, Instant::now()) {
            drop(limit);
            self.write(record);
        } else if !is_flush_scheduled {
            // Without this thread, the count is given only when the program ends.
            let _ = spawn_thread("log", || {
                thread::sleep(PERIOD);
                log::logger().flush();
            });
        }
    }

    /// Logs how many lines have been suppressed so far.
    fn flush(&self) {
        let suppressed = std::mem::take(&mut self.limit.lock().suppressed);
        for ((module, _, level), (count, last)) in suppressed {
            let lines = if count == 1 { "line was" } else { "lines were" };
            let text = format_args!("{count} similar {lines} suppressed; the last was: {last}");
            self.write(&Record::builder().level(level).target(module).args(text).build());
        }
    }
}

/// Sends one line. A socket for each costs little, and outlasts a restart of the syslog daemon.
fn send(socket_path: &Path, record: &Record<'_>) -> std::io::Result<()> {
    let severity = match record.level() {
        Level::Error => 3,
        Level::Warn => 4,
        Level::Info => 6,
        Level::Debug | Level::Trace => 7,
    };
    let text = record.args().to_string().replace(char::is_control, " ");
    let line = format!("<{}>twillfs[{}]: {text}", FACILITY_DAEMON | severity, std::process::id());
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(SEND_TIMEOUT))?;
    socket.send_to(line.as_bytes(), socket_path).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_arrives_as_one_line_with_its_priority() {
        let scratch = tempfile::tempdir().unwrap();
        let path = scratch.path().join("log");
        let syslog = UnixDatagram::bind(&path).unwrap();
        let message = format_args!("a\nb\x1b is lost");
        send(&path, &Record::builder().level(Level::Warn).args(message).build()).unwrap();

        let mut line = [0; 100];
        let length = syslog.recv(&mut line).unwrap();
        let expected = format!("<28>twillfs[{}]: a b  is lost", std::process::id());
        assert_eq!(&line[..length], expected.as_bytes());
    }
}
