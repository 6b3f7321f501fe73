//! Real programs on a mount, healthy and with two backends gone.

use crate::harness::*;

const TWO_GONE: &[usize] = &[0, 3];

/// Adds to `source` what a header tree lacks: everything that `rsync -aHAXS` preserves.
const ODDITIES: &str = r#"
    cd source
    mkdir -m 2775 shared; mkdir -m 1777 sticky
    setfacl -m u:nobody:rwx -m d:g:daemon:rx shared
    echo inherited >shared/file
    echo linked >linked; ln linked shared/link; ln -s nowhere dangling
    setfattr -n user.colour -v blue linked; setfattr -h -n trusted.mark -v 1 dangling
    cp /bin/true capable; setcap cap_net_raw+ep capable
    cp /bin/true setuid; chown nobody setuid; chmod 4755 setuid
    mkfifo fifo; mknod null c 1 3; mknod disk b 259 70000
    truncate -s 100M sparse; echo end >>sparse
    echo bytes >$'not \xff\xfe utf-8\n'
    touch -d '1960-01-02 03:04:05.123456789' old
"#;

fn rsync(lost: &[usize]) {
    let pool = Pool::mounted_without(lost, "");
    let tree = scaled("/usr/include/linux", "/usr/include");
    pool.shell(&format!("cp -a {tree} source; {ODDITIES}")).succeeds();
    // By default rsync would take two times within one second for the same.
    let rsync = "rsync -aHAXS --modify-window=-1 source/ mnt/copy";
    pool.shell(rsync).succeeds();
    pool.remount();

    let second = pool.shell(&format!("{rsync} --checksum --delete --itemize-changes"));
    assert_eq!(second.succeeds().stdout, "");
    Tree::read(&pool.path("source")).verify(&pool.at("copy"));
    assert!(allocated_bytes(&pool.at("copy")) <= allocated_bytes(&pool.path("source")));
    pool.unmount_and_check(lost);
}

#[test]
fn a_second_rsync_changes_nothing() {
    rsync(&[]);
}

#[test]
fn a_second_rsync_changes_nothing_with_two_backends_gone() {
    rsync(TWO_GONE);
}

fn git(lost: &[usize]) {
    let pool = Pool::mounted_without(lost, "");
    let git = |script: &str| {
        let isolated = "export GIT_CONFIG_GLOBAL=$PWD/gitconfig GIT_CONFIG_NOSYSTEM=1";
        pool.shell(&format!("{isolated}; {script}")).succeeds().stdout
    };
    let tree = scaled("/usr/include/linux/netfilter", "/usr/include");
    git(&format!(
        "git config --global user.name test; git config --global user.email test@example.org
         cp -r {tree} origin; git -C origin init -q; git -C origin add .; git -C origin commit -qm 1
         git clone -q --no-local origin mnt/clone
         cd mnt/clone
         sed -i 1d x*.h; git commit -qam 2; git gc -q; git checkout -q HEAD~"
    ));
    pool.remount();
    assert_eq!(git("cd mnt/clone; git fsck --full --strict; git status --porcelain"), "");
    git("diff -r --no-dereference --exclude .git origin mnt/clone");
    pool.unmount_and_check(lost);
}

#[test]
fn a_git_clone_passes_fsck() {
    git(&[]);
}

#[test]
fn a_git_clone_passes_fsck_with_two_backends_gone() {
    git(TWO_GONE);
}

/// Several processes write at once, which takes shared mappings and byte-range locks.
fn sqlite(lost: &[usize]) {
    const WRITERS: usize = 3;
    let transactions = scaled(40, 2_000);
    let pool = Pool::mounted_without(lost, "");
    let query = |sql: &str| pool.shell(&format!("sqlite3 mnt/db '{sql}'")).succeeds().stdout;
    let schema = "pragma journal_mode = wal; create table t(k, v); create index by_k on t(k)";
    assert_eq!(query(schema), "wal\n");

    let insert = "insert into t select random(), randomblob(900) from generate_series(1, 50);\n";
    let script =
        format!(".timeout 200000\npragma synchronous = full;\n{}", insert.repeat(transactions));
    std::fs::write(pool.path("script"), script).unwrap();
    for writer in [(); WRITERS].map(|()| pool.start("sqlite3 -bail mnt/db <script")) {
        writer.wait().succeeds();
    }
    query("vacuum");

    pool.remount();
    let rows = WRITERS * transactions * 50;
    assert_eq!(query("pragma integrity_check; select count(*) from t"), format!("ok\n{rows}\n"));
    pool.unmount_and_check(lost);
}

#[test]
fn sqlite_in_wal_mode_stays_intact() {
    sqlite(&[]);
}

#[test]
fn sqlite_in_wal_mode_stays_intact_with_two_backends_gone() {
    sqlite(TWO_GONE);
}

/// What a container does to the files of its image, and what its engine does to the layers.
const CONTAINER: &str = r#"
    echo more >>changed; rm deleted; mv renamed moved; mv replacing replaced; chown -R nobody owned
    rm -r emptied; mkdir emptied; touch emptied/new; mv directory elsewhere; rm elsewhere/a
    ln linked link; chmod 4755 program; setcap cap_net_raw+ep program; ./program
    mkfifo fifo; mknod null c 1 3; ln -s changed symlink; setfattr -n user.a -v 1 marked
    chattr +i marked; if rm -f marked 2>/dev/null; then exit 1; fi; sync changed
"#;

#[test]
fn an_overlay_on_a_mount_behaves_as_one_on_ext4() {
    let pool = Pool::mounted(3, "");
    pool.make_disk(9, Disk::Ext4(32 * MIB));
    let in_overlay = |root: &str, layer: &str, options: &str, script: &str| {
        let layers =
            format!("lowerdir={root}/image,upperdir={root}/{layer},workdir={root}/{layer}.work");
        let script = format!(
            "mkdir -p merged {root}/{layer} {root}/{layer}.work
             mount -t overlay -o {layers},{options} overlay merged; trap 'umount merged' EXIT
             (cd merged; {script}
              find . -mindepth 1 -printf '%p %y %m %u\n' | sort; grep -r . --exclude program | sort)"
        );
        pool.shell(&script).succeeds().stdout
    };
    let image = "mkdir -p emptied/below directory owned; cp /bin/true program
        for name in changed deleted renamed replacing replaced linked marked emptied/below/a \
            directory/a directory/b owned/a; do echo $name >$name; done";
    for root in ["d9", "mnt"] {
        pool.shell(&format!("mkdir {root}/image; cd {root}/image; {image}")).succeeds();
    }
    for (layer, options) in
        [("plain", "index=off"), ("lean", "index=on,redirect_dir=on,metacopy=on")]
    {
        let expected = in_overlay("d9", layer, options, CONTAINER);
        assert_eq!(in_overlay("mnt", layer, options, CONTAINER), expected);
        pool.remount();
        assert_eq!(in_overlay("mnt", layer, options, ""), expected);
    }
    pool.shell("stat -c '%F %t:%T' mnt/plain/renamed")
        .succeeds()
        .says("character special file 0:0");
    pool.shell("rm -r mnt/*").succeeds();
    pool.unmount_and_check(&[]);
}

/// Runs in namespaces of its own, whose mounts and processes end with it. There `/dev/fuse` has
/// the mode that distributions give it, which containers often do not.
#[test]
fn an_ordinary_user_mounts_through_fusermount3() {
    let scratch = Scratch::new();
    let as_user = "
        twillfs create a b c
        mkdir mnt
        twillfs mount a b c mnt
        findmnt -n -o FSTYPE mnt
        echo kept >mnt/file
        twillfs unmount mnt
        mkdir late; mv b c late
        twillfs mount a b c mnt
        touch mnt/file 2>&1 | grep Read-only
        mv late/* .; until touch mnt/file 2>/dev/null; do sleep 0.2; done
        cat mnt/file
        stat -c %U mnt mnt/file
        fusermount3 -u mnt
        twillfs mount a b c mnt
        exec 3>>mnt/file; twillfs unmount --force mnt
        if echo late >&3 2>/dev/null; then exit 1; fi
        twillfs check a b c";
    let as_root = format!(
        "{DROP_COPIED_MOUNTS}
         mkdir private; mount -t tmpfs -o mode=755 tmpfs private
         mknod -m 666 private/fuse c 10 229; mount --bind private/fuse /dev/fuse
         mount -t fusectl none /sys/fs/fuse/connections
         install '{TWILLFS}' private; install -d -o nobody home; PATH=$PWD/private:/usr/bin:/bin
         cd home; setpriv --reuid nobody --regid nogroup --clear-groups bash -ec '{as_user}'"
    );
    std::fs::write(scratch.path("script"), as_root).unwrap();
    let run = scratch.start("unshare --mount --pid --kill-child --mount-proc bash -e script");
    run.wait().succeeds().says("fuse.twillfs\n").says("kept\nnobody\nnobody\n");
}
