//! The commands in `docs/how-to.md` and `docs/first-hour.md` work, in the order in which they stand.

use std::fs;

use crate::harness::*;

#[test]
fn the_how_to_can_be_followed_from_top_to_bottom() {
    let scratch = Scratch::new();
    fs::create_dir_all(scratch.path("mnt/pool")).unwrap();
    let page = fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/how-to.md")).unwrap();
    let page = page.replace(" /disks/", " disks/").replace(" /mnt/", " mnt/");
    let mut blocks = page.split("```sh\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);

    scratch.shell(blocks.next().unwrap()).succeeds();
    write_file(&scratch.path("mnt/pool/file"), 1, 5 * MIB);
    for block in blocks {
        scratch.shell(block).succeeds();
    }
    verify_file(&scratch.path("mnt/rescued/file"), 1, 5 * MIB);
}

/// The steps that change the machine itself, such as formatting disks and adding users, are skipped.
#[test]
fn the_first_hour_can_be_followed_from_top_to_bottom() {
    let scratch = Scratch::new();
    let page = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/first-hour.md");
    let page = fs::read_to_string(page).unwrap();
    let page = page.replace("/disks/", "disks/").replace("/mnt/", "mnt/");
    let fstab_line = page.lines().find(|line| line.starts_with("pool=")).unwrap();
    let fields: Vec<_> = fstab_line.split_whitespace().collect();
    let [source, mount_point, "twillfs", options, "0", "0"] = fields[..] else {
        panic!("not a pool's line in fstab: {fstab_line}");
    };

    let blocks = page.split("```sh\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    for line in blocks.flat_map(str::lines) {
        match line.split_once(' ').unwrap() {
            ("mount", target) if target == mount_point => {
                scratch.twillfs(&format!("mount -o {options} {source} {mount_point}")).succeeds();
            }
            ("twillfs" | "mkdir" | "echo" | "rm" | "cp", _) => {
                scratch.shell(line).succeeds();
            }
            _ => {}
        }
    }
    scratch.shell("cat mnt/pool/note.txt").succeeds().says("hello");
    scratch.twillfs("status mnt/pool").succeeds().says("survives 2 failures");
    scratch.twillfs("unmount mnt/pool").succeeds();
}
