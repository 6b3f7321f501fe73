//! `twillfs mount` and `twillfs unmount`.
//!
//! To mount in the background, this program runs itself again as the daemon. Until the mount is
//! usable the daemon shares the terminal, so its errors reach the user and Ctrl-C reaches the
//! daemon.

pub(super) mod arguments;
pub(super) mod helpers;

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use rustix::stdio::{dup2_stderr, dup2_stdout};

use self::arguments::{Mount, Unmount};
use crate::backend::RawPath;
use crate::cli::{Failure, output, pool_argument};
use crate::crypto::Secret;
use crate::daemon::{self, Call, KeySource, MountOptions, MountTable, Source, UnmountMode};

pub(crate) fn mount(arguments: &Mount) -> Result<(), Failure> {
    let list = arguments.options.join(OsStr::new(","));
    if MountOptions::has_flag(list.as_bytes(), "remount") {
        return remount(arguments, &list);
    }
    let options = MountOptions::parse(list.as_bytes(), arguments.sloppy).map_err(Failure::Usage)?;
    let key = KeySource::new(arguments.key_file.as_deref().or(options.key_file.as_deref()));
    // The key file is one of the caller's, so it is read before another namespace is entered.
    let secret = key.given()?;
    if !arguments.foreground && !arguments.daemon {
        return start_daemon(arguments, secret);
    }
    drop(secret);
    if arguments.daemon
        && let Err(error) = daemon::leave_login_session()
    {
        output::warning(format_args!(
            "the pool will be unmounted with this login session: {error}"
        ));
    }
    arguments.namespace.as_deref().map(daemon::enter_mount_namespace).transpose()?;
    let source = Source::new(&arguments.directories)?;
    if arguments.idempotent
        && daemon::is_mounted_already(&source.directories, &arguments.mount_point)?
    {
        return Ok(leave_terminal()?);
    }
    let mut has_left_terminal = false;
    let key = key.asking_systemd_for(&arguments.mount_point);
    let served = daemon::serve(&source, &arguments.mount_point, &options, key, |warnings| {
        warnings.iter().for_each(output::warning);
        if arguments.daemon {
            has_left_terminal = true;
            leave_terminal()?;
            warnings.iter().for_each(|warning| log::warn!("{warning}"));
        }
        Ok(())
    });
    if has_left_terminal && let Err(error) = &served {
        log::error!("{error}");
    }
    Ok(served?)
}

fn remount(arguments: &Mount, list: &OsStr) -> Result<(), Failure> {
    arguments.namespace.as_deref().map(daemon::enter_mount_namespace).transpose()?;
    // The flags of one bind mount do not concern the daemon.
    if MountOptions::has_flag(list.as_bytes(), "bind") {
        let mut mount = Command::new("mount");
        mount.args(["--internal-only", "-o"]).arg(list).arg("--target").arg(&arguments.mount_point);
        return Err(mount.exec().into());
    }
    let mount_point = RawPath(MountTable::read()?.resolve(&arguments.mount_point)?);
    let mut client = pool_argument::connect(&mount_point)?;
    let (options, sloppy) = (list.as_bytes().into(), arguments.sloppy);
    Ok(client.call(&Call::Remount { mount_point, options, sloppy })?)
}

/// The daemon gets the `secret` through a pipe, since the key file may be one that can be read only once.
fn start_daemon(arguments: &Mount, secret: Option<Secret>) -> Result<(), Failure> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["mount", "--daemon"]).args(arguments.sloppy.then_some("--sloppy"));
    command.args(arguments.idempotent.then_some("--idempotent"));
    command.args(secret.iter().flat_map(|_| ["--key-file", "/dev/stdin"]));
    for options in &arguments.options {
        command.arg("-o").arg(options);
    }
    if let Some(namespace) = &arguments.namespace {
        command.arg("--namespace").arg(namespace);
    }
    command.arg("--").args(&arguments.directories).arg(&arguments.mount_point);
    let (mut readiness, daemon_stdout) = io::pipe()?;
    let stdin = if secret.is_some() { Stdio::piped() } else { Stdio::null() };
    let mut daemon = command.stdin(stdin).stdout(daemon_stdout).spawn()?;
    // The command holds the pipe's other end, which would hide the daemon's death.
    drop(command);
    if let Some((mut pipe, secret)) = daemon.stdin.take().zip(secret) {
        pipe.write_all(&secret.as_key_file())?;
    }
    if readiness.read(&mut [0])? > 0 {
        return Ok(());
    }
    let status = daemon.wait()?;
    match status.code().and_then(|code| u8::try_from(code).ok()) {
        Some(code @ 1..) => Err(Failure::Reported(code)),
        _ => Err(Failure::Refused(format!("the daemon ended before it had mounted ({status})"))),
    }
}

/// Detaches from the caller's terminal and pipes, and tells the caller that the mount is usable.
fn leave_terminal() -> io::Result<()> {
    let null = File::options().write(true).open("/dev/null")?;
    daemon::log_to_syslog();
    dup2_stderr(&null)?;
    rustix::process::setsid()?;
    rustix::io::write(io::stdout(), b"\n")?;
    Ok(dup2_stdout(&null)?)
}

pub(crate) fn unmount(arguments: &Unmount) -> Result<(), Failure> {
    arguments.namespace.as_deref().map(daemon::enter_mount_namespace).transpose()?;
    let on_dead = || {
        output::warning(
            "the daemon had died, and its mount is now cleared; all that was synced is safe",
        );
    };
    let mode = match arguments {
        Unmount { force: true, .. } => UnmountMode::Force,
        Unmount { lazy: true, .. } => UnmountMode::Lazy,
        Unmount { this_mount_only: true, .. } => UnmountMode::ThisMount,
        _ => UnmountMode::WholePool,
    };
    match daemon::unmount(&arguments.mount_point, mode, on_dead) {
        Err(daemon::Error::NotMounted(path)) => Err(pool_argument::not_a_mount_point(&path)),
        unmounted => Ok(unmounted?),
    }
}
