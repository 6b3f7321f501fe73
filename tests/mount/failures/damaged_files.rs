//! Listing more damaged files than `status` names.

use std::collections::BTreeSet;
use std::fs;

use crate::harness::*;

const FILES: usize = 2100;

#[test]
fn every_damaged_file_is_listed_by_a_mount_by_check_and_by_extract() {
    let pool = Pool::mounted(3, "");
    assert_eq!(pool.twillfs("damaged mnt").succeeds().stdout, "");
    assert_eq!(json_paths(&pool.twillfs("damaged mnt --json").succeeds().stdout), [""; 0]);
    let names: Vec<_> = (0..FILES).map(|index| format!("{index:0>60}")).collect();
    names.iter().for_each(|name| fs::write(pool.at(name), content(1, 0, 100)).unwrap());
    pool.twillfs("snapshot create mnt --name kept").succeeds();
    pool.unmount();
    for column in (0..3).flat_map(|index| pool.columns(index)) {
        corrupt_bytes(&column, 0, column.metadata().unwrap().len());
    }
    let expected: Vec<_> = names
        .iter()
        .flat_map(|name| [format!("/{name}"), format!("/.twillfs/snapshots/kept/{name}")])
        .collect();

    pool.mount();
    pool.twillfs("scrub mnt --wait").exits(4);
    assert_eq!(pool.status().damaged_files.len(), 1000);
    pool.twillfs("status mnt").exits(4).says("twillfs damaged");
    assert!(pool.twillfs("damaged mnt").exits(4).stdout.lines().eq(&expected));
    assert!(json_paths(&pool.twillfs("damaged mnt --json").exits(4).stdout) == expected);
    pool.unmount();

    assert!(pool.twillfs("damaged d0 d1 d2").exits(4).stdout.lines().eq(&expected));
    let checked = pool.twillfs("check d0 d1 d2").exits(4).says("4200 damaged files").stdout;
    assert!(listed_paths(&checked) == expected.iter().map(String::as_str).collect());
    let extracted = pool.twillfs("extract d0 d1 d2 --to saved").exits(4).stdout;
    assert!(listed_paths(&extracted) == expected.iter().step_by(2).map(String::as_str).collect());
}

#[test]
fn extract_links_files_and_leaves_no_name_of_its_own() {
    let pool = Pool::mounted(3, "");
    let script = "cd mnt; mkdir a b .twillfs-links; echo 1 >a/one; ln a/one b/one; ln a/one last
                  ln -s one a/symlink; ln -P a/symlink b/symlink; chmod 0 a";
    pool.shell(script).succeeds();
    pool.unmount();
    pool.twillfs("extract d0 d1 d2 --to saved").succeeds();
    let saved = pool.shell("cd saved; LC_ALL=C ls -A; stat -c %h last b/symlink").succeeds().stdout;
    assert_eq!(saved, ".twillfs-links\na\nb\nlast\n3\n2\n");
}

fn json_paths(text: &str) -> Vec<String> {
    let mut answer: serde_json::Value = serde_json::from_str(text).unwrap();
    serde_json::from_value(answer["damaged_files"].take()).unwrap()
}

/// The paths of the pool's files in a report, where they are indented.
fn listed_paths(report: &str) -> BTreeSet<&str> {
    let paths = report.lines().filter_map(|line| line.strip_prefix("  "));
    paths.filter(|path| path.starts_with("/0") || path.starts_with("/.twillfs")).collect()
}
