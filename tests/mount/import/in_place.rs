//! Five disks full of files become one pool, through kills and power cuts.

use std::collections::BTreeMap;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use super::*;

const DISK_MIB: [u64; 5] = [64, 72, 76, 80, 84];
const PARITY_DISK_MIB: u64 = 96;
const MOVE: &str = "twillfs import disks/d[0-4] --to mnt --move";
const KILLS: u64 = 20;
const POWER_CUTS: u64 = 5;

/// The size of each regular file that is still on a source disk, by that disk and its path there.
type Unmoved = BTreeMap<(usize, PathBuf), u64>;

/// As `df` has them for its percentage.
fn used_and_total_bytes(path: PathBuf) -> (u64, u64) {
    let it = rustix::fs::statvfs(path).unwrap();
    let used = it.f_blocks - it.f_bfree;
    (used * it.f_frsize, (used + it.f_bavail) * it.f_frsize)
}

/// Deals real trees out among the disks as mergerfs would, and fills each to 70% with large files.
/// All of it together is in `expected`.
fn fill(pool: &Pool, random: &mut Rng) -> Unmoved {
    let trees = scaled("include/{linux,x86_64-linux-gnu,aarch64-linux-gnu}", "{include,share}");
    pool.shell(&format!(
        r#"mkdir -p expected/{{usr,films}}
           for tree in /usr/{trees}; do test ! -e $tree || cp -a $tree expected/usr; done
           cd expected; find usr -type f -name '*e.h' -exec setfattr -n user.tag -v header {{}} +
           find usr -type f -name '*s.h' -exec chown 1000:100 {{}} + -exec setfacl -m u:7:r {{}} +
           find usr -type f -name '*t.h' -exec sh -c 'for f; do ln "$f" "$f.link"; done' - {{}} +
           find usr -type d -exec touch -d '2020-02-02 02:02:02.123456789' {{}} +
           find usr ! -type d -printf '%i %p\0' >../dealt
           for n in 0 1 2 3 4; do
               find usr -type d -print0 >../list
               grep -z "^[0-9]*[$n$((n + 5))] " ../dealt | cut -z -d' ' -f2- >>../list
               rsync -lptgoDdHAX --from0 --files-from=../list --no-r . ../disks/d$n
           done"#
    ))
    .succeeds();
    let mut unmoved = Unmoved::new();
    for index in 0..DISK_MIB.len() {
        fs::create_dir(pool.home(index).join("films")).unwrap();
        while let (used_bytes, total_bytes) = used_and_total_bytes(pool.home(index))
            && used_bytes < total_bytes * 7 / 10
        {
            let seed = random.u64(..);
            let len = random
                .u64(total_bytes / 64..total_bytes / 6)
                .min(total_bytes * 7 / 10 - used_bytes);
            write_file(&pool.home(index).join(format!("films/{seed}")), seed, len);
        }
        for path in files_under(&pool.home(index)) {
            let inner = path.strip_prefix(pool.home(index)).unwrap().to_owned();
            unmoved.insert((index, inner), path.metadata().unwrap().len());
        }
    }
    pool.shell("cp -a disks/d?/films/* expected/films; touch -r expected/films disks/d?/films; sync -f disks/d?")
        .succeeds();
    assert!(unmoved.len() > 1000, "only {} files: install the C library's headers", unmoved.len());
    unmoved
}

/// Checks that every file is whole in one place at least, and that none in the pool is anything else.
fn audit(pool: &Pool, all: &Unmoved) -> Unmoved {
    let mut unmoved = all.clone();
    unmoved.retain(|(index, path), len| {
        let (old, new) = (pool.home(*index).join(path), pool.at(path));
        let lens = [old, new].map(|path| path.metadata().ok().map(|metadata| metadata.len()));
        assert!(lens.contains(&Some(*len)), "{} is lost", path.display());
        assert!(lens.iter().flatten().all(|found| found == len), "{} is cut short", path.display());
        lens[0].is_some()
    });
    unmoved
}

fn cut_power(pool: &Pool, import: &Process) {
    pool.daemon().signal(Signal::STOP);
    (0..DISK_MIB.len()).for_each(|index| shut_down(pool, index));
    import.signal(Signal::KILL);
    pool.kill();
    import.wait();
    for index in 0..DISK_MIB.len() {
        restart(pool, index);
        bind_backend(pool, index);
    }
    pool.check();
    pool.mount();
}

#[test]
fn five_full_disks_become_a_pool_through_kills_and_power_cuts_and_gain_a_second_parity() {
    let pool = shared_disks(&DISK_MIB.map(|mib| Disk::Ext4(mib * MIB * scaled(1, 12))));
    let mut random = Rng::with_seed(1);
    let all = fill(&pool, &mut random);
    let total_bytes: u64 = all.values().sum();
    create_and_mount(&pool);
    print!("{}", pool.shell(&format!("{MOVE} --dry-run")).succeeds().says("It will fit").stdout);

    let (mut unmoved, rounds) = (all.clone(), KILLS + POWER_CUTS);
    for round in 1..=rounds {
        let import = pool.start(MOVE);
        let wait_for = |what: &str, condition: &dyn Fn() -> bool| {
            while !condition() {
                assert!(import.is_running(), "it ended before {what}: {}", import.wait());
                thread::sleep(Duration::from_millis(1));
            }
        };
        // Each round gets a little further. Then it ends among the writes, or among the removals.
        let due_bytes = total_bytes / 20 * 19 * round / rounds;
        wait_for("its next share", &|| used_and_total_bytes(pool.mount_point()).0 >= due_bytes);
        if random.bool() && unmoved.values().sum::<u64>() > total_bytes / 3 {
            let watched: Vec<_> = unmoved.iter().filter(|(_, len)| **len > MIB / 2).collect();
            let is_gone = |((index, path), _): &(&(usize, PathBuf), _)| {
                !pool.home(*index).join(path).exists()
            };
            wait_for("a removal", &|| watched.iter().any(is_gone));
        } else {
            thread::sleep(Duration::from_millis(random.u64(..100)));
        }

        import.signal(Signal::STOP);
        match round % (rounds / POWER_CUTS) {
            0 => cut_power(&pool, &import),
            2 => {
                pool.kill();
                import.signal(Signal::KILL);
                import.wait();
                pool.mount();
            }
            _ => import.signal(Signal::KILL),
        }
        assert_eq!(import.wait().status.signal(), Some(9), "round {round}: {}", import.wait());
        unmoved = audit(&pool, &all);
        println!(
            "after round {round}: {} files, {} bytes",
            unmoved.len(),
            unmoved.values().sum::<u64>()
        );
    }
    pool.shell(MOVE).succeeds();
    println!("{} bytes are left free", pool.available_bytes());
    pool.shell("ls disks/d[0-4] | grep -vx -e '' -e 'disks.*' -e pool -e lost+found").exits(1);

    pool.make_disk(5, Disk::Ext4(PARITY_DISK_MIB * MIB * scaled(1, 12)));
    pool.shell("twillfs wait mnt; twillfs add mnt --backend d5 --as parity --wait").succeeds();
    pool.set_members(0..6);
    assert_eq!((pool.status().parity, pool.status().survives), (2, 2));
    pool.unmount_and_check(&[]);
    [3, 4].into_iter().for_each(|index| pool.unplug(index));
    pool.mount_with("ro");
    assert_same(&pool, "expected", "mnt");
}
