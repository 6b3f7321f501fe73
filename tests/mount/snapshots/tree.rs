//! What a snapshot shows through the mount, and to whom.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use crate::harness::*;

const ALL_KINDS: &str = "cd mnt; mkdir -p tree/deep; cd tree
    head -c 3000000 /dev/urandom >large; ln large deep/link; ln -s large symlink; mkfifo fifo
    truncate -s 1G sparse; echo end >>sparse; echo odd >$'\\xff\\n'; mknod device c 1 3
    setfattr -n user.note -v kept large; setfacl -m u:7:r large; setfacl -d -m u:7:rx deep
    chown 12:34 sparse; chmod 4711 sparse; touch -d '1960-01-01 00:00:00.123456789' deep";
const FACTS: &str = "find . -printf '%p %y %m %U %G %n %s %b %T@ %C@ %l\\n' | sort
    getfattr -R -d -m - . ; sha256sum large deep/link; tail -c 4 sparse";

#[test]
fn a_snapshot_keeps_every_attribute_through_rm_a_kill_and_any_two_lost_backends() {
    let pool = Pool::mounted(5, "");
    pool.shell(ALL_KINDS).succeeds();
    let facts_in = |tree: &str| pool.shell(&format!("cd {tree}; {FACTS}")).succeeds().stdout;
    // A snapshot shows no set-id bits.
    let before = facts_in("mnt/tree").replace("./sparse f 4711 ", "./sparse f 711 ");
    assert!(!pool.at(".twillfs").exists());
    let kept = pool.snapshot("kept");
    let inode_of = |path: std::path::PathBuf| fs::metadata(path).unwrap().ino();
    assert_ne!(inode_of(kept.join("tree/large")), inode_of(pool.at("tree/large")));
    assert_eq!(inode_of(kept.join("tree/large")), inode_of(kept.join("tree/deep/link")));
    pool.shell("cd mnt; test $(ls -A) = tree; find . -mindepth 1 -delete; test -z $(ls -A)")
        .succeeds();
    pool.shell("cd mnt/.twillfs/snapshots/kept/tree; test $(/bin/pwd -P) = $PWD").succeeds();
    assert_eq!(facts_in("mnt/.twillfs/snapshots/kept/tree"), before);
    pool.kill();
    pool.verify_without_any(2, &[0, 1, 2, 4], || {
        assert_eq!(facts_in("mnt/.twillfs/snapshots/kept/tree"), before);
    });
}

#[test]
fn cp_brings_files_back_without_taking_space() {
    let pool = Pool::mounted(5, "");
    let files = Files::assorted(&pool.at("files"), 1);
    let tree = Tree::read(&pool.at("files"));
    pool.snapshot("kept");
    pool.shell("rm -r mnt/files; cp -a mnt/.twillfs/snapshots/kept/files mnt").succeeds();
    pool.twillfs("snapshot delete mnt --name kept --wait").succeeds();
    assert_eq!(pool.status().used_bytes, files.total_bytes());
    pool.remount();
    tree.verify(&pool.at("files"));
    pool.unmount_and_check(&[]);
}

#[test]
fn nothing_in_a_snapshot_can_be_changed_even_by_root() {
    let pool = Pool::mounted(3, "");
    pool.shell("mkdir mnt/directory; echo kept >mnt/file").succeeds();
    let kept = pool.snapshot("kept");
    let tree = Tree::read(&kept);
    for change in [
        "echo lost >>file",
        "truncate -s 0 file",
        "rm file",
        "rmdir directory",
        "mv file other",
        "chmod 0 file",
        "chattr +i file",
        "touch new",
        "setfattr -n user.a file",
        "ln file ../../../link",
        "mkdir ../new",
        "rmdir ../kept",
        "touch ../../new",
    ] {
        pool.shell(&format!("cd {}; {change}", kept.display())).exits(1).says("Read-only");
    }
    pool.shell("rmdir mnt/.twillfs").exits(1);
    tree.verify(&kept);
}

#[test]
fn permissions_are_as_they_were_and_privileges_have_no_effect() {
    let pool = Pool::create(3, "");
    pool.mount_with("allow_other,allow_suid,snapshots=all");
    pool.shell(
        "cd mnt; echo >was-private; chmod 600 was-private; echo >was-public
         cp /usr/bin/id setuid; chmod 4755 setuid; cp /usr/bin/cat capable
         setcap cap_dac_override=ep capable",
    )
    .succeeds();
    let kept = pool.snapshot("kept");
    pool.shell("chmod 644 mnt/was-private; chmod 600 mnt/was-public").succeeds();
    let in_live = |command: &str| pool.shell(&format!("cd mnt; {AS_NOBODY} sh -c '{command}'"));
    let in_kept = |command: &str| {
        pool.shell(&format!("cd {}; {AS_NOBODY} sh -c '{command}'", kept.display()))
    };
    in_kept("cat was-public").succeeds();
    in_kept("cat was-private").exits(1).says("Permission denied");
    assert_eq!(in_live("./setuid -u").stdout, "0\n");
    assert_eq!(in_kept("./setuid -u").stdout, "65534\n");
    in_live("./capable was-public").succeeds();
    in_kept("./capable was-private").exits(1);

    fs::copy(TWILLFS, pool.path("twillfs")).unwrap();
    for call in ["create mnt", "delete mnt --name kept", "schedule mnt --hourly 1"] {
        pool.shell(&format!("{AS_NOBODY} ./twillfs snapshot {call}")).exits(1).says("root");
    }
    assert_eq!(pool.snapshot_json("list mnt")["snapshots"].as_array().unwrap().len(), 1);
}

#[test]
fn by_default_only_the_owner_enters_and_no_file_shows_a_privilege() {
    let pool = Pool::create(3, "");
    pool.mount_with("allow_other");
    pool.shell("cd mnt; echo >file; chmod 6755 file; setcap cap_dac_override=ep file").succeeds();
    let kept = pool.snapshot("kept").join("file").display().to_string();
    pool.shell(&format!("{AS_NOBODY} cat {kept}")).exits(1).says("Permission denied");
    pool.shell(&format!("{AS_NOBODY} ls mnt/.twillfs")).exits(2).says("Permission denied");
    assert_eq!(pool.shell(&format!("stat -c %a {kept}; getcap {kept}")).succeeds().stdout, "755\n");
}

#[test]
fn a_snapshot_appears_and_disappears_at_once_even_while_its_files_are_open() {
    let pool = Pool::mounted(3, "");
    write_file(&pool.at("file"), 1, 20 * MIB);
    let kept = pool.snapshot("kept");
    let open = File::open(kept.join("file")).unwrap();
    write_file(&pool.at("file"), 2, MIB);
    pool.twillfs("snapshot delete mnt --name kept --wait").succeeds();
    assert!(!kept.exists() && is_empty(&pool.at(".twillfs/snapshots")));
    assert!(open.read_exact_at(&mut [0; 10], 15 * MIB).is_err());
    assert_eq!(pool.status().used_bytes, MIB);
    verify_file(&pool.snapshot("kept").join("file"), 2, MIB);
    drop(open);
    pool.unmount_and_check(&[]);
}

#[test]
fn a_real_entry_of_the_hidden_name_wins() {
    let pool = Pool::mounted(3, "");
    pool.shell("echo mine >mnt/.twillfs").succeeds();
    let kept = pool.snapshot("kept");
    pool.remount();
    pool.shell("grep mine mnt/.twillfs; mv mnt/.twillfs mnt/moved").succeeds();
    assert_eq!(fs::read_to_string(kept.join(".twillfs")).unwrap(), "mine\n");
}

#[test]
fn each_snapshot_is_consistent_under_writers_and_migrations() {
    let pool = Pool::mounted_on_tmpfs(5, 64 * MIB, "");
    let (paths, is_over) = (["first", "second"].map(|name| pool.at(name)), AtomicBool::new(false));
    let files = paths.clone().map(|path| File::create(path).unwrap());
    let count_in = |path: std::path::PathBuf| {
        let bytes = fs::read(path).unwrap();
        bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word)).max().unwrap_or(0)
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            for count in (1_u64..1_000_000).take_while(|_| !is_over.load(Relaxed)) {
                let offset = count * 7919 % 500 * 8;
                files
                    .iter()
                    .for_each(|file| file.write_all_at(&count.to_le_bytes(), offset).unwrap());
            }
        });
        let mut seen = Vec::new();
        for (index, code) in ["short", "code56", "rdp", "code56"].iter().cycle().take(8).enumerate()
        {
            pool.twillfs(&format!("convert mnt --code {code}")).succeeds();
            let kept = pool.snapshot(&index.to_string());
            let [first, second] = ["first", "second"].map(|name| count_in(kept.join(name)));
            seen.push((kept, first, second));
            pool.twillfs("wait mnt").succeeds();
        }
        is_over.store(true, Relaxed);
        assert!(seen.iter().all(|(_, first, second)| first - second <= 1), "{seen:?}");
        assert!(seen[0].1 < seen[7].1);
    });
    drop(files);
    pool.unmount_and_check(&[]);
}
