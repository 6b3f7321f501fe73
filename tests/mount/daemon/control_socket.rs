//! Who gets an answer from the control socket, and who gets the status without it.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use rustix::process::Signal;

use crate::harness::*;

/// The directories with a socket of the pool that has this id.
fn socket_directories(id: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir("/run/twillfs").unwrap().map(|entry| entry.unwrap().path());
    entries.filter(|path| path.to_str().unwrap().contains(id)).collect()
}

fn id_of(pool: &Pool) -> String {
    pool.status().json["id"].as_str().unwrap().to_owned()
}

fn socket_of(pool: &Pool) -> PathBuf {
    socket_directories(&id_of(pool))[0].join("socket")
}

/// The path as `socat` wants it.
fn escaped(path: &std::path::Path) -> String {
    path.to_str().unwrap().replace(':', "\\:")
}

#[test]
fn only_the_owner_and_root_get_an_answer() {
    let pool = Pool::create(3, "");
    pool.mount_with("allow_other");
    share_program(&pool);
    for command in ["damaged mnt", "jobs mnt pause", "unmount mnt"] {
        pool.shell(&format!("{AS_NOBODY} ./twillfs {command}")).exits(1).says("belongs to user 0");
    }

    let socket = escaped(&socket_of(&pool));
    let ask = format!("socat -t 30 - 'UNIX-CONNECT:{socket}' <<<'\"Status\"'");
    pool.shell(&ask).succeeds().says("healthy");
    pool.shell(&format!("{AS_NOBODY} {ask}")).exits(1).says("Permission denied");
}

#[test]
fn root_in_a_container_sees_the_status_and_can_change_nothing() {
    let pool = Pool::mounted(3, "");
    pool.twillfs("snapshot create mnt --name kept").succeeds();
    let (_process, namespace) = start_mount_namespace(&pool);
    let inside = |script: &str| pool.shell(&format!("nsenter --mount={namespace} {script}"));
    inside("mount -t tmpfs tmpfs /run").succeeds();
    let mount_point = pool.mount_point().display().to_string();
    inside(&format!("twillfs snapshot delete {mount_point} --name kept"))
        .exits(1)
        .says("not visible here");
    inside(&format!("twillfs status {mount_point}")).succeeds().says("healthy");
    pool.twillfs("snapshot list mnt").succeeds().says("kept");
}

#[test]
fn whoever_may_enter_the_mount_gets_the_status_without_the_names_of_files() {
    // This many backends make a status that takes several requests to read.
    let pool = Pool::create(12, "");
    share_program(&pool);
    let as_nobody = |arguments: &str| pool.shell(&format!("{AS_NOBODY} ./twillfs {arguments}"));
    pool.mount();
    as_nobody("status mnt").exits(1).says("belongs to user 0");
    write_file(&pool.at("secret-plan"), 1, MIB);
    pool.unmount();
    for column in (0..12).flat_map(|index| pool.columns(index)) {
        corrupt_bytes(&column, 0, column.metadata().unwrap().len());
    }
    pool.mount_with("allow_other");
    pool.twillfs("scrub mnt --wait").exits(4).says("secret-plan");
    for format in ["", "--json", "--prometheus"] {
        let shown = as_nobody(&format!("status mnt {format}")).exits(4).says("d11").stdout;
        assert!(!shown.contains("secret"), "{shown}");
    }
    assert_eq!(Status::parse(&as_nobody("status mnt --json")).damaged_files.len(), 1);

    pool.shell("chmod 700 mnt").succeeds();
    as_nobody("status mnt").exits(1).says("belongs to user 0");
}

#[test]
fn a_socket_directory_that_another_user_has_made_is_not_trusted() {
    let (pool, other) = (Pool::mounted(3, ""), Pool::mounted(3, ""));
    let genuine = socket_of(&pool);
    let name = genuine.parent().unwrap().file_name().unwrap().to_str().unwrap();
    let newer = format!("/tmp/{}_ffff", name.rsplit_once('_').unwrap().0);
    let target = socket_of(&other);
    let plant = format!("mkdir {newer}; ln -s {} {newer}/socket", target.display());
    pool.shell(&format!("{AS_NOBODY} sh -ec '{plant}'")).succeeds();
    let answered = pool.status().pid;
    fs::remove_dir_all(newer).unwrap();
    assert_eq!(answered, Some(pool.daemon().pid()));
}

#[test]
fn no_socket_is_left_by_an_unmount_or_after_a_kill() {
    let pool = Pool::mounted(3, "");
    let id = id_of(&pool);
    pool.kill();
    pool.mount();
    assert_eq!(socket_directories(&id).len(), 1);
    pool.daemon().signal(Signal::TERM);
    pool.daemon().wait().succeeds();
    assert_eq!(socket_directories(&id), [] as [PathBuf; 0]);
}

#[test]
fn bad_messages_and_silent_clients_disturb_nobody() {
    let pool = Pool::mounted(3, "");
    let socket = socket_of(&pool);
    let _silent = UnixStream::connect(&socket).unwrap();

    let mut garbled = UnixStream::connect(&socket).unwrap();
    garbled.write_all(b"\xff{\n").unwrap();
    let answer = BufReader::new(garbled).lines().next().unwrap().unwrap();
    assert!(answer.contains("cannot read the call"), "{answer}");

    let mut endless = UnixStream::connect(&socket).unwrap();
    assert!(endless.write_all(&vec![b' '; 16 << 20]).is_err());
    assert_eq!(pool.status().state, "healthy");
}
