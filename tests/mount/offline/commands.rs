//! `check`, `extract` and the jobs, on a pool that is not mounted.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::harness::*;

fn backends(pool: &Pool, count: usize) -> Vec<Tree> {
    (0..count).map(|index| Tree::read(&pool.backend(index))).collect()
}

#[test]
fn check_writes_nothing_and_distinguishes_degraded_from_lost() {
    let pool = Pool::mounted(5, "--parity 2");
    Files::assorted(&pool.at("files"), 1);
    pool.twillfs("check d0 d1 d2 d3 d4").exits(1).says("already mounted");
    pool.kill();
    let before = backends(&pool, 5);
    pool.check();
    pool.without(&[0, 1], || drop(pool.twillfs("check d2 d3 d4").exits(3)));
    pool.without(&[0, 1, 2], || drop(pool.twillfs("check d3 d4").exits(4).says("/files/file-8")));
    assert!(backends(&pool, 5) == before);
}

#[test]
fn a_leaked_column_is_reported_by_check_and_removed_by_the_next_mount() {
    let pool = Pool::mounted(3, "");
    Files::assorted(&pool.at("files"), 1);
    pool.unmount();
    let column = pool.columns(0).remove(0);
    let bytes = fs::read(&column).unwrap();
    pool.mount();
    fs::remove_dir_all(pool.at("files")).unwrap();
    pool.unmount();
    fs::create_dir_all(column.parent().unwrap()).unwrap();
    fs::write(&column, bytes).unwrap();
    pool.twillfs("check d0 d1 d2").succeeds().says("leaked");
    pool.mount();
    wait_until("the leak is swept", || !column.exists());
}

#[test]
fn extract_saves_the_tree_as_it_is_and_writes_nowhere_else() {
    let pool = Pool::mounted(5, "--parity 2");
    Files::assorted(&pool.at("files"), 1);
    pool.shell(
        r#"mkdir outside; cd mnt; mkdir -p a/b/c; echo hello > a/b/one; ln a/b/one two
           ln -s "$PWD/../outside" escape; ln -s ../../.. a/up; mkfifo pipe; mknod null c 1 3
           echo x > "$(printf 'caf\xe9\n.')"; chown 12:34 two; chmod 4750 two; setfattr -n user.k -v v two
           truncate -s 64M sparse; echo end >> sparse; touch -d 1960-01-01 a/b/c; chmod 0500 a/b"#,
    )
    .succeeds();
    let tree = Tree::read(&pool.mount_point());
    pool.unmount();
    let (before, outside) = (backends(&pool, 5), pool.path("outside").metadata().unwrap());
    pool.twillfs("extract d0 d1 d2 d3 d4 --to saved").succeeds();
    pool.without(&[1, 4], || drop(pool.twillfs("extract d0 d2 d3 --to degraded").exits(3)));
    pool.twillfs("extract d0 --to saved").exits(1).says("not empty");
    pool.twillfs("extract d0 --to d1/saved").exits(1).says("inside the backend");

    tree.verify(&pool.path("saved"));
    tree.verify(&pool.path("degraded"));
    assert_eq!(pool.path("saved/two").metadata().unwrap().nlink(), 2);
    assert!(pool.path("saved/sparse").metadata().unwrap().blocks() * 512 < MIB);
    pool.shell("getfattr -n user.k saved/two").succeeds().says("user.k=\"v\"");
    assert_eq!(pool.path("outside").metadata().unwrap().ctime_nsec(), outside.ctime_nsec());
    assert!(backends(&pool, 5) == before);
}

#[test]
fn extract_continues_past_a_file_that_the_destination_cannot_hold() {
    let pool = Pool::mounted(3, "");
    pool.shell("cd mnt; echo a > first; head -c 3M /dev/urandom > film; echo z > last").succeeds();
    pool.unmount();
    let outcome = pool.shell("trap '' XFSZ; ulimit -f 1024; twillfs extract d0 d1 d2 --to saved");
    outcome.exits(1).says("/film was skipped: File too large").says("cannot hold 1 entry");
    pool.shell("test \"$(cat saved/*)\" = \"$(printf 'a\\nz')\"").succeeds();
}

#[test]
fn extract_fails_if_the_destination_has_no_space_for_a_special_file() {
    let pool = Pool::mounted(3, "");
    pool.shell("cd mnt; mkfifo a b c d e f").succeeds();
    pool.unmount();
    pool.shell("mkdir tiny; mount -t tmpfs -o nr_inodes=4 tmpfs tiny").succeeds();
    pool.twillfs("extract d0 d1 d2 --to tiny").exits(1).says("No space left on device");
}

#[test]
fn extract_to_exfat_saves_all_that_it_can_name() {
    let pool = Pool::mounted(3, "");
    pool.shell("cd mnt; touch Readme README 'what?'; ln -s Readme link; mkdir a:b; echo z > last")
        .succeeds();
    pool.unmount();
    pool.shell(
        "truncate -s 32M exfat.img; mkfs.exfat exfat.img
         mkdir stick; mount -t exfat-fuse -o loop,umask=077 exfat.img stick",
    )
    .succeeds();
    let outcome = pool.twillfs("extract d0 d1 d2 --to stick").exits(1);
    let outcome = outcome.says("cannot hold 4 entries").says("/README was skipped");
    outcome.says("/what? was skipped").says("/link was skipped").says("/a:b was skipped");
    pool.shell("grep z stick/last").succeeds();
}

#[test]
fn beyond_parity_extract_saves_every_whole_file_and_lists_the_rest() {
    let pool = Pool::mounted(5, "--parity 1");
    let files = Files::write(&pool.at("files"), 1, [5 * KIB; 400].into_iter().chain([4 * MIB]));
    pool.unmount();
    [0, 1].into_iter().for_each(|index| pool.unplug(index));
    let outcome = pool.twillfs("extract d2 d3 d4 --to saved").exits(4);
    pool.mount_with("ro");
    let mut saved_files = 0;
    for (path, seed, len) in files.iter() {
        let name = path.strip_prefix(pool.mount_point()).unwrap();
        let (copy, is_listed) = (
            pool.path("saved").join(name),
            outcome.to_string().contains(&format!("/{}\n", name.display())),
        );
        assert_eq!(
            (copy.exists(), is_listed),
            (fs::read(&path).is_ok(), !copy.exists()),
            "{name:?}"
        );
        if copy.exists() {
            verify_file(&copy, seed, len);
            saved_files += 1;
        }
    }
    assert!((100..400).contains(&saved_files), "{saved_files} files saved");
}

#[test]
fn every_job_runs_to_its_end_without_a_mount() {
    let pool = Pool::mounted(3, "");
    let files = Files::assorted(&pool.at("files"), 1);
    pool.unmount();
    pool.shell(
        "twillfs add d0 --backend d3 --backend d4
         twillfs convert d0 --code pcode
         twillfs replace d0 --backend d1 --with d5
         twillfs scrub d0
         twillfs remove d0 --backend d2 --as parity
         twillfs remove d0 --backend d3",
    )
    .succeeds();
    pool.set_members([0, 4, 5]);
    let status = pool.status();
    assert_eq!((status.state.as_str(), status.parity, status.backends.len()), ("healthy", 1, 3));
    pool.check();
    pool.verify_without_any(1, &[0, 4, 5], || files.verify());
}
