//! Taking root's daemon out of the login session that started it.
//!
//! systemd ends sessions first at shutdown, and perhaps at logout, which would unmount the pool under the
//! services that use it. It also freezes them before a suspend, whose `sync` would then wait for the daemon.

use std::process::{self, Command};
use std::time::Duration;
use std::{fs, io, thread};

use super::launcher;

const TIMEOUT: Duration = Duration::from_secs(10);
const POLL_PERIOD: Duration = Duration::from_millis(10);

/// Moves this process into a scope of its own, which lasts until the pool is unmounted.
pub(crate) fn leave_login_session() -> io::Result<()> {
    if !rustix::process::geteuid().is_root() || !is_in_session() {
        return Ok(());
    }
    let pid = process::id().to_string();
    let mut busctl = Command::new("busctl");
    busctl.args(["call", "org.freedesktop.systemd1", "/org/freedesktop/systemd1"]);
    busctl.args(["org.freedesktop.systemd1.Manager", "StartTransientUnit", "ssa(sv)a(sa(sv))"]);
    busctl.args([&format!("twillfs-{pid}.scope"), "fail", "4", "PIDs", "au", "1", &pid]);
    busctl.args(["Description", "s", "The daemon of a twillfs pool"]);
    busctl.args(["Slice", "s", "system.slice", "DefaultDependencies", "b", "false", "0"]);
    launcher::run(busctl, TIMEOUT)?;
    // systemd answers before it moves the process, whose children are to follow it.
    for _ in 0..TIMEOUT.div_duration_f32(POLL_PERIOD) as usize {
        if !is_in_session() {
            return Ok(());
        }
        thread::sleep(POLL_PERIOD);
    }
    Err(io::ErrorKind::TimedOut.into())
}

fn is_in_session() -> bool {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    groups.contains(":/user.slice/") && fs::exists("/run/systemd/system").unwrap_or(false)
}
