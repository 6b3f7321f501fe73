//! Previous Versions through a real Samba, with the share that `docs/samba.md` gives.

use std::fs;

use crate::harness::*;

/// The server and the client have a network of their own, with only a loopback, and end with it.
/// They get no mount namespace, whose copies of other tests' mounts would make their `unmount` fail.
const FETCH: &str = r#"unshare --net --pid --fork --kill-child bash -e -c '
    ip link set lo up
    smbd --foreground --configfile smb.conf &
    client() { smbclient --configfile smb.conf -N -p 445 //127.0.0.1/pool -c "$1"; }
    for _ in $(seq 100); do client ls >/dev/null 2>&1 && break; sleep 0.2; done
    version=$(client "allinfo letters/draft" | grep ^@GMT)
    client "get $version/letters/draft old; get letters/draft new"'"#;

#[test]
fn a_client_lists_and_fetches_an_earlier_version() {
    let pool = Pool::create(3, "");
    pool.mount_with("allow_other,snapshots=all");
    pool.shell("mkdir mnt/letters samba; echo first >mnt/letters/draft").succeeds();
    pool.shell("twillfs snapshot create mnt; echo second >mnt/letters/draft").succeeds();
    pool.snapshot("by-another-name");

    let page = fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/samba.md")).unwrap();
    let share = page.split_once("```ini\n").unwrap().1.split_once("```").unwrap().0;
    let share = share.replace("/mnt/pool", pool.mount_point().to_str().unwrap());
    let places = ["state directory", "cache directory", "lock directory", "pid directory"];
    let places = places.into_iter().chain(["private dir", "ncalrpc dir"]);
    let state = pool.path("samba");
    let places: String = places.map(|place| format!("{place} = {}\n", state.display())).collect();
    let global =
        format!("[global]\n{places}log file = {}/log\nmap to guest = bad user\n", state.display());
    fs::write(pool.path("smb.conf"), format!("{global}{share}guest ok = yes\n")).unwrap();

    pool.shell(FETCH).succeeds();
    assert_eq!(pool.shell("cat old new").stdout, "first\nsecond\n");
}
