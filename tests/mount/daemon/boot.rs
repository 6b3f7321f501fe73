//! What a machine finds when it starts: its mount points, its device numbers and its list of pools.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::harness::*;

#[test]
fn files_under_the_mount_are_reported() {
    let pool = Pool::create(3, "");
    fs::write(pool.at("upload"), "written before the pool was up").unwrap();
    pool.twillfs("mount d0 mnt").succeeds().says("hides files");
    pool.twillfs("status mnt").succeeds().says("hides files");
    pool.shell("twillfs unmount mnt; rm mnt/upload; twillfs mount d0 mnt").succeeds();
    assert!(!pool.twillfs("status mnt").stdout.contains("hides"));
    pool.twillfs("unmount mnt").succeeds();
}

#[test]
fn each_pool_keeps_a_device_number_of_its_own() {
    let pools = [Pool::create(3, ""), Pool::create(3, "")];
    let number_of = |pool: &Pool| {
        pool.mount();
        let number = fs::metadata(pool.mount_point()).unwrap().dev();
        pool.unmount();
        number
    };
    let numbers = pools.each_ref().map(number_of);
    assert_ne!(numbers[0], numbers[1]);
    assert_eq!([number_of(&pools[1]), number_of(&pools[0])], [numbers[1], numbers[0]]);
    let device = format!("/sys/dev/block/7:{}", rustix::fs::minor(numbers[0]));
    assert!(!fs::exists(device).unwrap(), "the loop device has not been removed");

    // A copy has the same id, and must not take the number from the pool.
    let pool = &pools[0];
    pool.shell("mkdir copy second; cp -a d0 d1 d2 copy").succeeds();
    pool.mount();
    pool.twillfs("mount -o ro copy/d0 copy/d1 copy/d2 second").succeeds();
    assert_ne!(fs::metadata(pool.path("second")).unwrap().dev(), numbers[0]);
    pool.twillfs("unmount second").succeeds();
}

#[test]
fn df_lists_the_pool_among_the_local_filesystems() {
    for options in ["", "nosyncfs"] {
        let pool = Pool::create(3, "");
        pool.mount_with(options);
        pool.shell("df -l mnt").succeeds().says(pool.mount_point().to_str().unwrap());
    }
}

#[test]
fn status_with_no_argument_shows_each_mounted_pool_once() {
    let pool = Pool::mounted(3, "");
    pool.shell(
        "mkdir view second; mount -B mnt view; twillfs create e0 e1; twillfs mount e0 second",
    )
    .succeeds();
    let (process, namespace) = start_mount_namespace(&pool);
    let inside = |script: &str| pool.shell(&format!("nsenter --mount={namespace} {script}"));
    let shown = inside("twillfs status").succeeds().stdout;
    let mounts: Vec<_> = shown.lines().filter_map(|line| line.strip_prefix("mount     ")).collect();
    assert_eq!(mounts, ["mnt", "second"].map(|name| pool.path(name).display().to_string()));

    pool.unplug(0);
    wait_until("the backend is missed", || pool.status().state == "degraded");
    let answer: serde_json::Value =
        serde_json::from_str(&inside("twillfs status --json").exits(3).stdout).unwrap();
    assert_eq!(answer["pools"][0]["state"], "degraded");
    assert_eq!(answer["pools"][1]["mount_point"], mounts[1]);

    pool.twillfs("unmount second").exits(1).says(&format!("sleep ({})", process.pid()));
}
