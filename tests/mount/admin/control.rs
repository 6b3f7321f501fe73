//! Who gets an answer from the control socket.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};

use super::{AS_NOBODY, share_program};
use crate::harness::*;

/// The abstract name of this pool's socket.
fn socket_name(pool: &Pool) -> String {
    let prefix = format!("@twillfs/{}/", pool.status().json["id"].as_str().unwrap());
    let table = String::from_utf8_lossy(&fs::read("/proc/net/unix").unwrap()).into_owned();
    table.split_whitespace().find(|word| word.starts_with(&prefix)).unwrap()[1..].to_owned()
}

/// The name as `socat` wants it.
fn escaped(name: &str) -> String {
    name.replace(':', "\\:")
}

#[test]
fn only_the_owner_and_root_get_an_answer() {
    let pool = Pool::create(3, "");
    pool.mount_with("allow_other");
    share_program(&pool);
    for command in ["status mnt", "jobs mnt pause", "unmount mnt"] {
        pool.shell(&format!("{AS_NOBODY} ./twillfs {command}")).exits(1).says("belongs to user 0");
    }

    let ask = format!(
        "socat -t 30 - 'ABSTRACT-CONNECT:{}' <<<'\"Status\"'",
        escaped(&socket_name(&pool))
    );
    pool.shell(&ask).succeeds().says("healthy");
    assert_eq!(pool.shell(&format!("{AS_NOBODY} {ask}")).stdout, "");
}

#[test]
fn a_socket_that_another_user_has_bound_is_not_believed() {
    let pool = Pool::mounted(3, "");
    let genuine = socket_name(&pool);
    let newer = format!("{}/ffff", genuine.rsplit_once('/').unwrap().0);
    let listen = format!("ABSTRACT-LISTEN:{},fork", escaped(&newer));
    pool.start(&format!("{AS_NOBODY} socat '{listen}' 'EXEC:echo nonsense'"));
    let address = SocketAddr::from_abstract_name(&newer).unwrap();
    wait_until("the other socket is bound", || UnixStream::connect_addr(&address).is_ok());
    assert_eq!(pool.status().pid, Some(pool.daemon().pid()));
}

#[test]
fn bad_messages_and_silent_clients_disturb_nobody() {
    let pool = Pool::mounted(3, "");
    let address = SocketAddr::from_abstract_name(socket_name(&pool)).unwrap();
    let _silent = UnixStream::connect_addr(&address).unwrap();

    let mut garbled = UnixStream::connect_addr(&address).unwrap();
    garbled.write_all(b"\xff{\n").unwrap();
    let answer = BufReader::new(garbled).lines().next().unwrap().unwrap();
    assert!(answer.contains("cannot read the call"), "{answer}");

    let mut endless = UnixStream::connect_addr(&address).unwrap();
    assert!(endless.write_all(&vec![b' '; 16 << 20]).is_err());
    assert_eq!(pool.status().state, "healthy");
}
