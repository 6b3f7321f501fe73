//! An archived pool with the tree of `changes.sh`, and the checks that all such pools must pass.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Deref;
use std::path::{Path, PathBuf};

use super::links_and_holes::{Details, details};
use crate::harness::*;

/// An unpacked pool, and what it must show.
pub(super) struct OldPool {
    pool: Pool,
    tree: Tree,
    details: BTreeMap<PathBuf, Details>,
}

impl OldPool {
    pub(super) fn unpack(name: &str, backends: usize) -> Self {
        Self::unpack_into(Pool::blank(backends), name)
    }

    /// Unpacks a pool whose backends were each on a tmpfs of `disk_bytes`.
    pub(super) fn unpack_on_tmpfs(name: &str, backends: usize, disk_bytes: u64) -> Self {
        let pool = Pool::blank(backends);
        (0..backends).for_each(|index| pool.make_disk(index, Disk::Tmpfs(disk_bytes)));
        Self::unpack_into(pool, name)
    }

    fn unpack_into(pool: Pool, name: &str) -> Self {
        println!("opening {name}");
        fs::copy(archive(name), pool.path("archive")).unwrap();
        pool.shell("tar -xf archive --numeric-owner --xattrs --xattrs-include='*'").succeeds();
        let expected = pool.path("expected");
        let (tree, details) = (Tree::read(&expected), details(&expected));
        let xattrs = &details[Path::new("shared")].xattrs;
        assert!(
            details[Path::new("sparse")].data.len() == 2
                && xattrs.contains_key("system.posix_acl_default"),
            "the filesystem of {} must keep holes and ACLs",
            expected.display()
        );
        Self { pool, tree, details }
    }

    /// Compares every byte and attribute of the mounted pool.
    pub(super) fn verify(&self) {
        self.tree.verify(&self.at("files"));
        let found = details(&self.at("files"));
        for (path, expected) in &self.details {
            assert_eq!(&found[path], expected, "{}", path.display());
        }
        self.shell(
            r"cd mnt; find files -printf '%i %A@ %C@ %p\n' | LC_ALL=C sort | diff -a ../inodes -",
        )
        .succeeds();
    }

    /// Reads the pool as the release left it, without each set of `count` backends.
    pub(super) fn survives(&self, count: usize, backends: usize) {
        assert_eq!(self.status().survives, count as i64);
        self.verify_without_any(count, &Vec::from_iter(0..backends), || self.verify());
    }

    /// Lets the mounted pool finish its jobs, writes to it, and loses each pair of backends.
    pub(super) fn writes_and_loses_two(&self, backends: usize) {
        self.verify();
        let new = Files::write(&self.at("new"), 1, [100, 300 * KIB]);
        self.finish_jobs();
        self.wait_until_healthy();
        self.unmount_and_check(&[]);
        self.verify_without_any(2, &Vec::from_iter(0..backends), || {
            self.verify();
            new.verify();
        });
    }
}

impl Deref for OldPool {
    type Target = Pool;

    fn deref(&self) -> &Pool {
        &self.pool
    }
}
