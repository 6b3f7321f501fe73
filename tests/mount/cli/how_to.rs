//! The commands in `docs/how-to.md` work, in the order in which they stand.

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
