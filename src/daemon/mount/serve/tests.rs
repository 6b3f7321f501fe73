//! A panic cannot be provoked from outside, so each test runs a copy of itself as the daemon.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use super::*;
use crate::code::{Code, Raid5Layout, Shape};
use crate::daemon::exit_on_panic;
use crate::pool::Settings;

const DAEMON_DIRECTORY: &str = "TWILLFS_TEST_DAEMON_DIRECTORY";

fn backends(root: &Path) -> [PathBuf; 2] {
    [root.join("a"), root.join("b")]
}

/// Serves `root/mnt`, with a thread that panics once `root/trigger` exists.
fn be_the_daemon(root: &Path) {
    let trigger = root.join("trigger");
    let panic_on_trigger = move || {
        wait_until(|| trigger.exists());
        panic!("on purpose");
    };
    exit_on_panic();
    let on_ready = |_: &[String]| {
        thread::spawn(panic_on_trigger);
        fs::write(root.join("ready"), "")
    };
    let source = Source::new(&backends(root)).unwrap();
    serve(&source, &root.join("mnt"), &MountOptions::default(), KeySource::new(None), on_ready)
        .unwrap();
}

fn wait_until(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "timed out");
        thread::sleep(Duration::from_millis(10));
    }
}

/// Leaves neither a daemon nor a mount behind.
struct Daemon(std::process::Child, PathBuf);

impl Drop for Daemon {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
        if let Some(mount) = MountTable::read().unwrap().at(&self.1) {
            mount.detach().unwrap();
        }
    }
}

/// Makes a pool in `root`, and runs the calling test again, in a process of its own, to serve it.
fn start_daemon(root: &Path) -> Daemon {
    preflight::check_fuse().unwrap();
    fs::create_dir(root.join("mnt")).unwrap();
    let shape = Shape::new(Code::Code56, Raid5Layout::default(), 2, 1).unwrap();
    let settings = Settings { shape, element_bytes: None };
    let options = MountOptions::default().engine;
    Engine::create(Arc::new(LocalHost), &backends(root), &[], settings, &options)
        .unwrap()
        .close()
        .unwrap();

    let mut copy = Command::new(std::env::current_exe().unwrap());
    copy.args(["--exact", thread::current().name().unwrap()]).env(DAEMON_DIRECTORY, root);
    Daemon(copy.stdout(Stdio::null()).spawn().unwrap(), root.join("mnt"))
}

/// Mounts `root/mnt`, and panics within a transaction. No request is answered, as when every serving
/// thread waits for that transaction.
fn panic_with_no_thread_serving(root: &Path) {
    exit_on_panic();
    launcher::start().unwrap();
    let (source, options) = (Source::new(&backends(root)).unwrap(), MountOptions::default());
    let engine = Engine::open(Arc::new(LocalHost), &source.directories, &options.engine).unwrap();
    let (_session, connection, mount) =
        attach(&engine, &source, &RawPath(root.join("mnt")), &options).unwrap();
    detach_on_panic(mount, Arc::new(connection));
    let _transaction = engine.store().begin().unwrap();
    fs::write(root.join("ready"), "").unwrap();
    panic!("on purpose");
}

#[test]
fn a_panic_ends_the_daemon_also_if_its_locks_stop_every_serving_thread() {
    if let Some(root) = std::env::var_os(DAEMON_DIRECTORY) {
        return panic_with_no_thread_serving(Path::new(&root));
    }
    let scratch = tempfile::tempdir().unwrap();
    let root = scratch.path().canonicalize().unwrap();
    let mut daemon = start_daemon(&root);
    wait_until(|| daemon.0.try_wait().unwrap().is_some());
    assert!(root.join("ready").exists());
    assert_eq!(daemon.0.wait().unwrap().code(), Some(1));
    assert!(MountTable::read().unwrap().at(&root.join("mnt")).is_none());
}

#[test]
fn a_panic_in_any_thread_ends_the_mount_and_frees_its_callers() {
    if let Some(root) = std::env::var_os(DAEMON_DIRECTORY) {
        return be_the_daemon(Path::new(&root));
    }
    let scratch = tempfile::tempdir().unwrap();
    let root = scratch.path().canonicalize().unwrap();
    let (mut daemon, mount_point) = (start_daemon(&root), root.join("mnt"));
    wait_until(|| root.join("ready").exists());
    let mut file = File::create(mount_point.join("file")).unwrap();
    file.write_all(b"synced").unwrap();
    file.sync_all().unwrap();

    fs::write(root.join("trigger"), "").unwrap();
    wait_until(|| daemon.0.try_wait().unwrap().is_some());
    assert_eq!(daemon.0.wait().unwrap().code(), Some(1));
    assert!(MountTable::read().unwrap().at(&mount_point).is_none());
    assert_eq!(file.write_all(b"late").unwrap_err().kind(), io::ErrorKind::NotConnected);

    let out = root.join("out");
    crate::engine::extract(
        Arc::new(LocalHost),
        &backends(&root),
        (None, &out),
        &MountOptions::default().engine,
        &mut |_, _| {},
    )
    .unwrap();
    assert_eq!(fs::read(out.join("file")).unwrap(), b"synced");
}
