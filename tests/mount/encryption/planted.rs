//! Recognisable text in every place where a pool keeps something of its users.

use std::fs::{self, File};
use std::io::Write;

use crate::harness::*;

const MARKERS: [&str; 9] = [
    "planted-directory",
    "planted-name",
    "planted-content",
    "planted-deleted",
    "planted-key",
    "planted-value",
    "planted-target",
    "planted-snapshot",
    "planted-synced",
];

pub(super) struct Planted {
    tree: Tree,
    snapshot: Tree,
}

impl Planted {
    /// Writes all markers to a mounted pool, durably. The last write is small enough for the log.
    pub(super) fn write(pool: &Pool) -> Self {
        let directory = pool.at("planted-directory");
        fs::create_dir(&directory).unwrap();
        fs::write(directory.join("planted-name"), marked("planted-content", 300)).unwrap();
        fs::write(directory.join("old"), marked("planted-deleted", 30)).unwrap();
        pool.shell(
            "cd mnt/planted-directory; ln -s planted-target link
             setfattr -n user.planted-key -v planted-value planted-name",
        )
        .succeeds();
        let snapshot = Tree::read(&pool.snapshot("planted-snapshot").join("planted-directory"));
        fs::remove_file(directory.join("old")).unwrap();
        let mut synced = File::create(directory.join("synced")).unwrap();
        synced.write_all(&marked("planted-synced", 1)).unwrap();
        synced.sync_all().unwrap();
        Self { tree: Tree::read(&directory), snapshot }
    }

    #[track_caller]
    pub(super) fn verify(&self, pool: &Pool) {
        self.tree.verify(&pool.at("planted-directory"));
        self.snapshot.verify(&pool.at(".twillfs/snapshots/planted-snapshot/planted-directory"));
        let attributes = pool.shell("getfattr -d mnt/planted-directory/planted-name");
        attributes.succeeds().says("user.planted-key=\"planted-value\"");
    }
}

/// Blocks that each begin with `marker`. The rest is random, so that compression cannot hide it.
fn marked(marker: &str, blocks: u64) -> Vec<u8> {
    let block = |seed| [marker.as_bytes(), &content(seed, 0, 4096 - marker.len() as u64)].concat();
    (0..blocks).flat_map(block).collect()
}

/// Shows that the search would find each marker if it were not encrypted.
#[track_caller]
pub(super) fn assert_all_readable(pool: &Pool) {
    for marker in MARKERS {
        assert!(!pool.files_containing(marker).is_empty(), "no backend file has {marker}");
    }
}

#[track_caller]
pub(super) fn assert_none_readable(pool: &Pool) {
    assert_eq!(pool.files_containing("planted-"), [""; 0], "files with plaintext");
}
