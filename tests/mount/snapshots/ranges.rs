//! What several snapshots hold together, and deleting them with one command.

use crate::harness::*;

fn figures(pool: &Pool, field: &str) -> Vec<u64> {
    let listed = pool.snapshot_json("list mnt");
    listed["snapshots"].as_array().unwrap().iter().map(|it| it[field].as_u64().unwrap()).collect()
}

fn names(pool: &Pool, location: &str) -> String {
    let listed = pool.snapshot_json(&format!("list {location}"));
    let listed = listed["snapshots"].as_array().unwrap().iter();
    listed.map(|it| it["name"].as_str().unwrap()).collect::<Vec<_>>().join(" ")
}

#[test]
fn the_list_shows_which_snapshots_hold_a_deleted_file_together() {
    let pool = Pool::mounted(5, "");
    pool.shell("head -c 32M /dev/urandom >mnt/large").succeeds();
    for hour in 0..8 {
        if hour == 4 {
            pool.shell("rm mnt/large").succeeds();
            wait_until("the file is gone", || pool.status().snapshot_bytes >= 32 << 20);
        }
        pool.shell(&format!("echo {hour} >mnt/log")).succeeds();
        pool.snapshot(&format!("hour-{hour}"));
    }
    let in_mib = |field| figures(&pool, field).iter().map(|bytes| bytes >> 20).collect::<Vec<_>>();
    assert_eq!(in_mib("exclusive_bytes"), [0; 8]);
    assert_eq!(in_mib("freed_with_older_bytes"), [0, 0, 0, 32, 32, 32, 32, 32]);
    pool.twillfs("snapshot list mnt").succeeds().says("with all older ones").says("32.00 MiB");

    let dry_run = |words: &str| pool.twillfs(&format!("snapshot delete mnt {words} --dry-run"));
    let exact = format!("frees 32.00 MiB ({} bytes)", figures(&pool, "freed_with_older_bytes")[3]);
    dry_run("--through hour-3").succeeds().says("3 older").says(&exact);
    dry_run("--name hour-3 hour-1 hour-0 hour-2").succeeds().says(&exact);
    assert!(!dry_run("--name hour-0 hour-1 hour-3").succeeds().stdout.contains("MiB"));

    pool.twillfs("snapshot delete mnt --through hour-3 --wait").succeeds();
    assert_eq!(names(&pool, "mnt"), "hour-4 hour-5 hour-6 hour-7");
    assert!(pool.status().used_bytes < 100);
    pool.unmount_and_check(&[]);
}

#[test]
fn the_figures_count_bytes_after_compression() {
    let pool = Pool::mounted(3, "");
    let files = Files::write_text(&pool.at("files"), 1, [4 * MIB; 2]);
    pool.snapshot("text");
    pool.shell("rm -r mnt/files").succeeds();
    wait_until("the files are gone", || pool.status().snapshot_bytes == files.total_bytes());
    pool.sync();
    let stored_bytes = pool.status().stored_bytes;
    assert!(stored_bytes < files.total_bytes() / 2);
    for field in ["exclusive_bytes", "freed_with_older_bytes"] {
        assert_eq!(figures(&pool, field), [stored_bytes]);
    }
    pool.unmount();
    pool.twillfs("snapshot delete d0 text --dry-run").says(&format!("({stored_bytes} bytes)"));
}

#[test]
fn several_names_are_told_from_the_pool_and_an_unknown_one_deletes_nothing() {
    let pool = Pool::mounted(3, "");
    let all = "a b c d e f g h i j k l m d1";
    all.split(' ').for_each(|name| _ = pool.snapshot(name));
    let delete = |words: &str| pool.twillfs(&format!("snapshot delete {words}"));
    for words in ["mnt --name a other b", "mnt --through other", "mnt --name a other --dry-run"] {
        delete(words).exits(1).says("no snapshot named 'other'");
    }
    for words in ["mnt --through a b", "--name a mnt b"] {
        delete(words).exits(2).says("one name too many");
    }
    delete("mnt --name a --through b").exits(2).says("cannot be used with");
    assert_eq!(names(&pool, "mnt"), all);

    delete("mnt --name d b d").succeeds().says("the snapshots b, d,");
    delete("--name c --name e mnt").succeeds();
    delete("--name f mnt").succeeds();
    assert_eq!(names(&pool, "mnt"), "a g h i j k l m d1");
    pool.unmount();

    for words in ["--name h d0 d1 d2", "d0 --name i d1 d2", "d0 d1 d2 --name j l"] {
        delete(words).succeeds();
    }
    assert_eq!(names(&pool, "d0"), "a g k m d1");
    delete("--through g d0 d1 d2").succeeds();
    delete("d0 --name m --name d1").succeeds();
    assert_eq!(names(&pool, "d0"), "k");
}
