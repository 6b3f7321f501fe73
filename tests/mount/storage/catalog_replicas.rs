//! Which backends hold a catalog replica, and which backends get no metadata I/O.

use std::fs::{self, File};
use std::mem::MaybeUninit;
use std::os::unix::fs::{FileExt, symlink};
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::process::Signal;

use crate::harness::*;

/// Five data backends with two parities, and `count` metadata backends from `d5` on. Not mounted.
fn with_metadata(count: usize) -> Pool {
    let options: String = (5..5 + count).map(|index| format!(" --metadata d{index}")).collect();
    let pool = Pool::create(5, &options);
    pool.set_members(0..5 + count);
    pool
}

/// The backends in which `action` has any file read or written.
fn touched_by(pool: &Pool, backends: usize, action: impl FnOnce()) -> Vec<usize> {
    let watch = |index| {
        let events = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
        for directory in
            ["", "catalog", "segments", "segments/0"].map(|name| pool.backend(index).join(name))
        {
            if directory.exists() {
                let flags = WatchFlags::ACCESS | WatchFlags::MODIFY | WatchFlags::CREATE;
                inotify::add_watch(&events, directory, flags).unwrap();
            }
        }
        events
    };
    let watches: Vec<_> = (0..backends).map(watch).collect();
    action();
    let is_touched = |index: &usize| {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(&watches[*index], &mut buffer);
        while let Ok(event) = events.next() {
            // A backend behind FUSE counts as remote. Whatever the pool does, it gets a heartbeat, and
            // its labels are read to confirm the lock.
            let name = event.file_name().map_or(&b""[..], |name| name.to_bytes());
            let is_label_read = name.starts_with(b"label.") && event.events() == ReadFlags::ACCESS;
            if !name.starts_with(b"heartbeat-") && !is_label_read {
                return true;
            }
        }
        false
    };
    (0..backends).filter(is_touched).collect()
}

/// The links are there for their size. On a busy machine the reads of a mount are mistaken for seeks, and
/// would bring all of a smaller catalog along.
fn add_names(pool: &Pool) {
    for index in 0..2000 {
        symlink("x".repeat(4000), pool.at(format!("link-{index}"))).unwrap();
    }
    pool.shell("mkdir mnt/{a,b,c}; for d in a b c; do echo $d | tee mnt/$d/{1..600}; done")
        .succeeds();
}

fn browse(pool: &Pool) {
    pool.shell("ls -lR mnt; df mnt; twillfs status mnt").succeeds();
}

/// Mounts, and waits for the end of the inventory that follows.
fn mount_and_wait_until_idle(pool: &Pool, options: &str) {
    pool.mount_with(options);
    wait_until("the pool is idle", || {
        touched_by(pool, 5, || thread::sleep(Duration::from_millis(1200))).is_empty()
    });
}

#[test]
fn a_wide_pool_keeps_parity_plus_two_replicas_and_replaces_one_that_is_lost() {
    let pool = Pool::mounted(8, "");
    let files = Files::assorted(&pool.at("files"), 1);
    let replicas = pool.status().replicas();
    let has_pages = |index: &usize| pool.backend(*index).join("catalog/pages").exists();
    assert_eq!(replicas.len(), 4);
    assert_eq!((0..8).filter(has_pages).collect::<Vec<_>>(), replicas);

    pool.without(&replicas[..2], || {
        wait_until("there are new copies", || {
            let now = pool.status().replicas();
            now.len() == 4 && !now.contains(&replicas[0]) && !now.contains(&replicas[1])
        });
    });
    pool.wait_until_healthy();
    wait_until("the old copies are gone", || (0..8).filter(has_pages).count() == 4);
    pool.unmount_and_check(&[]);
    pool.verify_without_any(2, &replicas[2..], || files.verify());
}

#[test]
fn every_pair_can_be_lost_from_a_pool_with_metadata_backends() {
    for count in [1, 3] {
        let pool = with_metadata(count);
        pool.mount();
        let files = Files::assorted(&pool.at("files"), 1);
        pool.shell("echo small > mnt/small; sync mnt/small").succeeds();
        let status = pool.status();
        assert_eq!(status.replicas().len(), if count == 1 { 4 } else { 3 });
        assert!(
            status.backend(5).metadata_only
                && status.backend(5).has_catalog
                && pool.columns(5).is_empty()
        );
        pool.kill();
        pool.verify_without_any(2, &Vec::from_iter(0..5 + count), || {
            files.verify();
            assert_eq!(fs::read(pool.at("small")).unwrap(), b"small\n");
        });

        pool.without(&[0, 5], || {
            pool.mount();
            Files::assorted(&pool.at("later"), 2).verify();
        });
        pool.wait_until_healthy();
        wait_until("the copies are back in place", || pool.status().replicas().contains(&5));
        pool.unmount_and_check(&[]);
    }
}

#[test]
fn without_a_current_replica_the_pool_is_refused_and_says_which_disks_it_needs() {
    let pool = with_metadata(3);
    pool.without(&[5, 6, 7], || {
        pool.twillfs("mount -o degraded d0 d1 mnt").exits(1).says("the catalog is on").says("/d7");
    });
}

#[test]
fn a_metadata_backend_is_replaced_alive_or_dead() {
    let pool = with_metadata(1);
    pool.mount();
    let files = Files::assorted(&pool.at("files"), 1);
    pool.twillfs("replace mnt --backend d5 --with d6 --wait").succeeds();
    pool.unplug(6);
    wait_until("it is missed", || pool.status().backend(6).state == "missing");
    pool.twillfs("replace mnt --backend d6 --with d7 --wait").succeeds();
    let status = pool.status();
    assert!(status.backend(7).metadata_only && status.backend(7).has_catalog, "{:#}", status.json);
    assert_eq!(
        (status.backends.len(), status.replicas().len(), status.state.as_str()),
        (6, 4, "healthy")
    );
    pool.twillfs("remove mnt --backend d7 --as parity").exits(1).says("holds only the catalog");
    pool.make_disk(8, Disk::Tmpfs(512 * KIB));
    pool.twillfs("add mnt --backend d8 --as metadata").exits(1).says("the catalog needs");
    files.verify();
}

#[test]
fn browsing_from_cold_touches_the_metadata_backend_or_else_one_disk() {
    for count in [0, 1] {
        let pool = with_metadata(count);
        pool.mount();
        add_names(&pool);
        pool.unmount();
        mount_and_wait_until_idle(&pool, "");
        assert_eq!(touched_by(&pool, 5 + count, || browse(&pool)), [5 * count]);
    }
}

#[test]
fn browsing_waits_for_one_disk_to_spin_up_and_leaves_the_others_idle() {
    let pool = Pool::blank(5);
    fs::create_dir(pool.home(0)).unwrap();
    let server = pool.serve("bindfs -f -o attr_timeout=600,entry_timeout=600 disks/d0 d0", "d0");
    (1..5).for_each(|index| pool.make_disk(index, Disk::Tmpfs(256 * MIB)));
    pool.twillfs(&format!("create {}", pool.dirs())).succeeds();
    pool.mount();
    add_names(&pool);
    pool.unmount();
    mount_and_wait_until_idle(&pool, "");
    let touched = touched_by(&pool, 5, || {
        server.signal(Signal::STOP);
        let listing = pool.start("ls -lR mnt");
        thread::sleep(Duration::from_secs(2));
        server.signal(Signal::CONT);
        listing.wait().succeeds();
    });
    assert_eq!(touched, [0]);
}

#[test]
fn small_synced_writes_touch_only_the_metadata_backends() {
    let pool = with_metadata(3);
    mount_and_wait_until_idle(&pool, "commit=600");
    let touched = touched_by(&pool, 8, || {
        pool.shell(
            "dd if=/dev/urandom of=mnt/log bs=4k count=100 oflag=dsync; cp mnt/log expected",
        )
        .succeeds();
    });
    assert_eq!(touched, [5, 6, 7]);
    pool.kill();
    pool.verify_without_any(2, &[5, 6, 7], || _ = pool.shell("cmp mnt/log expected").succeeds());
}

#[test]
fn commits_continue_while_a_replica_is_added() {
    let pool = Pool::mounted(3, "");
    pool.shell(
        "cd mnt; touch {1..100}; value=$(head -c 60000 /dev/zero | tr '\\0' x)
                for name in a b c d; do setfattr -n user.$name -v $value *; done",
    )
    .succeeds();
    pool.remount();
    pool.twillfs("jobs mnt limit 8M").succeeds();
    let adding = pool.start("twillfs add mnt --backend d3 --as metadata --wait");
    let (file, started) = (File::create(pool.at("small")).unwrap(), Instant::now());
    let (mut syncs, mut longest) = (0, Duration::ZERO);
    while adding.is_running() {
        let before = Instant::now();
        file.write_all_at(&content(1, syncs, 1), syncs).and_then(|()| file.sync_all()).unwrap();
        (syncs, longest) = (syncs + 1, longest.max(before.elapsed()));
    }
    assert!(longest < started.elapsed() / 2, "{longest:?} of {:?}", started.elapsed());
    adding.wait().succeeds();
    drop(file);
    assert!(pool.status().backend(3).has_catalog);
    pool.set_members(0..4);
    pool.unmount_and_check(&[]);
    pool.verify_without_any(1, &[0], || verify_file(&pool.at("small"), 1, syncs));
}
