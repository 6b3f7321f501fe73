//! Every archived pool stays untouched while it is only read, and moves to format 2 when it is
//! mounted for writing.

use std::fs;

use crate::harness::*;

/// Its catalog is corrupt, so it needs `repair` before it can be mounted. See `raced.rs`.
const CORRUPT: &str = "0.2.0/raced-unreadable";

/// Each archive, with the directory in it that holds a pool, or with "" if that is its top.
fn all_pools() -> Vec<(String, &'static str)> {
    let layouts = ["code56-single", "code56-promoted", "code56-virtual", "short", "pcode", "rdp"];
    let mut pools = Vec::from(layouts.map(|layout| ("format-1".to_owned(), layout)));
    pools.extend([("forks-1".to_owned(), "real"), ("wedged-1".to_owned(), "")]);
    for release in ["0.1.0", "0.2.0"] {
        for path in files_under(&archive("any").with_file_name(release)) {
            let name = path.file_name().unwrap().to_str().unwrap().trim_end_matches(".tar.xz");
            pools.push((format!("{release}/{name}"), ""));
        }
    }
    pools
}

fn unpack(name: &str, directory: &str) -> Pool {
    println!("opening {name} {directory}");
    let pool = Pool::blank(0);
    fs::copy(archive(name), pool.path("archive")).unwrap();
    let levels = usize::from(!directory.is_empty());
    pool.shell(&format!("tar -xf archive --strip-components={levels} {directory}")).succeeds();
    pool.set_members((0..).take_while(|index| pool.backend(*index).exists()));
    assert_label_versions(&pool, 1);
    pool
}

/// Requires that both labels of every backend have this format version.
#[track_caller]
pub(super) fn assert_label_versions(pool: &Pool, version: u32) {
    for index in pool.members() {
        for name in ["label.0", "label.1"] {
            let label = fs::read(pool.backend(index).join(name)).unwrap();
            assert_eq!(label[16..20], version.to_le_bytes(), "the version of d{index}/{name}");
        }
    }
}

#[test]
fn check_extract_and_a_read_only_mount_change_no_byte() {
    for (name, directory) in all_pools() {
        let pool = unpack(&name, directory);
        let backends: Vec<_> =
            pool.members().into_iter().map(|index| pool.backend(index)).collect();
        let before: Vec<_> = backends.iter().map(|path| Tree::read(path)).collect();
        let verify = || before.iter().zip(&backends).for_each(|(tree, path)| tree.verify(path));

        for command in ["check", "extract --to saved"] {
            let outcome = pool.twillfs(&format!("{command} {}", pool.dirs()));
            // Exit code 3 means that the pool lacks redundancy, as some of these do.
            assert!(matches!(outcome.status.code(), Some(0 | 3)) || name == CORRUPT, "{outcome}");
            verify();
        }
        pool.mount_with("ro");
        if name != CORRUPT {
            Tree::read(&pool.mount_point());
        }
        pool.unmount();
        verify();
    }
}

#[test]
fn a_writable_mount_moves_the_labels_to_version_2_and_keeps_every_file() {
    for (name, directory) in all_pools().into_iter().filter(|(name, _)| name != CORRUPT) {
        let pool = unpack(&name, directory);
        pool.mount_with("ro");
        let tree = Tree::read(&pool.mount_point());
        pool.unmount();

        pool.mount();
        wait_until("every backend has joined", || {
            pool.status()
                .backends
                .iter()
                .all(|backend| ["online", "spare"].contains(&&*backend.state))
        });
        tree.verify(&pool.mount_point());
        pool.unmount();
        assert_label_versions(&pool, 2);

        pool.mount_with("ro");
        tree.verify(&pool.mount_point());
    }
}
