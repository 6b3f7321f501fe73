//! An import gives no user access to a file that the user could not access in its source.

use super::*;

/// A pool that every user can reach, and its sources.
fn open_pool() -> Pool {
    let pool = pool_and_sources();
    pool.unmount();
    pool.mount_with("allow_other");
    pool
}

fn nobody_reads(pool: &Pool, path: &str) -> bool {
    assert!(pool.path(path).exists(), "{path} is missing");
    pool.shell(&format!("{AS_NOBODY} cat {path}")).status.success()
}

#[test]
fn a_directory_does_not_join_one_that_admits_more_users() {
    let pool = open_pool();
    pool.shell(
        "mkdir {a,b}/{mode,acl,group,owner} {b,mnt}/had
         for name in mode acl group owner had; do echo private >b/$name/secret; done
         echo public >a/mode/open; chmod 700 b/{mode,had} {a,b}/owner; setfacl -m u:65534:- b/acl
         chmod 750 {a,b}/group; chgrp 65534 a/group; chown 65534 a/owner",
    )
    .succeeds();
    pool.twillfs("import a b --to mnt --dry-run").succeeds().says("b/mode gets another name");
    // The second run finds the directories that the first has made.
    for flags in ["", "--move"] {
        pool.twillfs(&format!("import a b --to mnt {flags}")).succeeds();
        assert_eq!(pool.shell("find mnt -name 'secret*' | wc -l").succeeds().stdout, "5\n");
        for name in ["mode", "acl", "group", "owner", "had"] {
            assert!(!nobody_reads(&pool, &format!("mnt/{name}.conflict-1/secret")), "{name}");
        }
        assert!(nobody_reads(&pool, "mnt/mode/open"));
    }
}

#[test]
fn a_private_source_is_not_merged_into_an_open_destination() {
    let pool = open_pool();
    pool.shell("echo public >a/open; echo private >b/keys; chmod 700 b").succeeds();
    for arguments in ["b --to mnt", "b --to mnt --dry-run", "a b --to mnt/new"] {
        pool.twillfs(&format!("import {arguments} --move")).exits(1).says("/b keeps out");
        assert_eq!((names(&pool, "mnt"), names(&pool, "a b")), ("".into(), "keys open".into()));
    }
    pool.twillfs("import b --to mnt/new --move").succeeds();
    assert!(!nobody_reads(&pool, "mnt/new/keys"));
}

#[test]
fn a_new_destination_inherits_no_acl() {
    let pool = open_pool();
    pool.shell("echo private >a/keys; chmod 750 a; setfacl -m d:u:65534:rx mnt").succeeds();
    pool.twillfs("import a --to mnt/new").succeeds();
    assert!(!nobody_reads(&pool, "mnt/new/keys"));
    assert_eq!(pool.shell("getfacl --skip-base mnt/new").succeeds().stdout, "");
}

#[test]
fn a_second_import_does_not_give_back_what_was_revoked_in_the_pool() {
    let pool = open_pool();
    pool.shell(
        "echo private | tee a/{mode,acl}; chmod 640 a/acl; setfacl -m u:65534:r a/acl
         twillfs import a --to mnt; chmod 600 mnt/mode; setfacl -b mnt/acl",
    )
    .succeeds();
    pool.twillfs("import a --to mnt --move").succeeds().says("with fewer permissions");
    assert_eq!((names(&pool, "mnt"), names(&pool, "a")), ("acl mode".into(), "".into()));
    assert!(!nobody_reads(&pool, "mnt/mode") && !nobody_reads(&pool, "mnt/acl"));
}

#[test]
fn the_attributes_in_which_xfs_stores_acls_are_not_copied() {
    let pool = pool_and_sources();
    pool.shell(
        "mkdir a/in; echo 1 >a/x; setfattr -n trusted.SGI_ACL_FILE -v 1 a/x
         setfattr -n trusted.SGI_ACL_DEFAULT -v 1 a/in; setfattr -n trusted.other -v 1 a/x",
    )
    .succeeds();
    pool.twillfs("import a --to mnt --move").succeeds();
    let listed = pool.shell("getfattr -m - mnt/x mnt/in").succeeds().says("trusted.other");
    assert!(!listed.stdout.contains("SGI"), "{listed}");
}

#[test]
fn a_copy_that_cannot_have_its_group_gives_the_new_group_nothing() {
    let pool = Pool::blank(3);
    share_program(&pool);
    pool.shell(
        "mkdir -p home/{old/in,mnt}; cd home/old; echo 1 | tee plain listed; chown -R 65534:65534 ..
         chgrp 55 in plain listed; chmod 750 in; chmod 664 plain; setfacl -m u:7:- listed",
    )
    .succeeds();
    let as_user = |words: &str| pool.shell(&format!("{AS_NOBODY} ./twillfs {words}"));
    as_user("create home/d0 home/d1 home/d2").succeeds();
    let capabilities =
        "--ambient-caps +dac_override,+sys_admin --inh-caps +dac_override,+sys_admin";
    let mount = "./twillfs mount -f -o allow_other,nosyncfs home/d? home/mnt";
    pool.serve(&format!("{AS_NOBODY} {capabilities} {mount}"), "home/mnt");
    as_user("import home/old --to home/mnt").succeeds();
    let modes = pool.shell("cd home/mnt; stat -c %a in plain listed | xargs").succeeds();
    assert_eq!(modes.stdout, "700 644 600\n");
}
