//! A program that reads everybody's files while they change, as a backup or an indexer does.
//!
//! It cannot know what a file should hold, but no call may fail unless its file has been deleted,
//! and no listing may show a name twice.

use std::collections::BTreeSet;
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use super::mount::{Killed, Mount};
use super::tree::{self, DIRECTORIES};
use crate::fs::{Error, InodeId};

pub(super) fn browse(mount: &Mount<'_>, mut rng: Rng) {
    while mount.goes_on() && browse_directory(mount, &mut rng).is_ok() {}
}

fn browse_directory(mount: &Mount<'_>, rng: &mut Rng) -> Result<(), Killed> {
    let (fs, name) = (mount.fs(), rng.u8(..DIRECTORIES).to_string());
    let directory = mount.require(fs.lookup(InodeId::ROOT, name.as_ref()))?.inode;
    let (mut after, mut listed) = (0, BTreeSet::new());
    while mount.goes_on() {
        let entries = mount.require(fs.list(directory, after, rng.usize(1..64)))?;
        let Some(last) = entries.last() else { break };
        after = last.cookie;
        for entry in entries {
            assert!(listed.insert(entry.cookie), "{:?} is listed twice", entry.name);
            // Reading waits for no commit, and would take the processors from the clients.
            thread::sleep(Duration::from_micros(rng.u64(..2000)));
            match tree::read_file(fs, entry.attributes.inode) {
                Err(Error::Stale) => {}
                outcome => _ = mount.require(outcome)?,
            }
        }
    }
    Ok(())
}
