//! Pools whose catalog release 0.2.0 has corrupted under load, from `make-raced.sh`.

use std::fs;

use super::upgrade::assert_label_versions;
use crate::harness::*;

/// Unpacks a pool, and returns the files that the release could still read in full.
fn unpack(name: &str) -> (Pool, Vec<String>) {
    let pool = Pool::blank(5);
    fs::copy(archive(name), pool.path("archive")).unwrap();
    pool.shell("tar -xf archive").succeeds();
    let files = fs::read_to_string(pool.path("files")).unwrap();
    let whole: Vec<_> =
        files.lines().filter_map(|line| Some(line.strip_prefix("whole ")?.into())).collect();
    assert!(whole.len() > 30, "{files}");
    (pool, whole)
}

fn verify_and_write_more(pool: &Pool, whole: &[String]) {
    for name in whole {
        assert_eq!(fs::read_to_string(pool.at(name)).unwrap(), format!("{name:>9000}"));
    }
    let files = Files::write(&pool.at("new"), 1, [100, 300 * KIB]);
    pool.wait_until_healthy();
    pool.unmount_and_check(&[]);
    pool.verify_without_any(2, &[0, 2, 4], || files.verify());
}

#[test]
fn lost_rows_are_found_by_check_and_repair_keeps_every_file_that_could_be_read() {
    let (pool, whole) = unpack("0.2.0/raced-unreadable");
    let (repair, before) = (format!("repair {}", pool.dirs()), pool.fingerprint(5));
    pool.twillfs(&format!("check {}", pool.dirs())).exits(1).says("twillfs repair");
    pool.twillfs(&format!("{repair} --dry-run")).exits(4).says("only with these losses");
    assert!(pool.fingerprint(5) == before, "a dry run has changed the backends");
    pool.twillfs(&repair).exits(1).says("nothing was changed");
    pool.twillfs(&format!("{repair} --force")).exits(4).says("with those losses");
    pool.twillfs(&repair).succeeds().says("Nothing is lost");
    pool.mount();
    verify_and_write_more(&pool, &whole);
    assert_label_versions(&pool, 2);
}
