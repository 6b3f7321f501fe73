//! The resyncs that are under way: replicas that are being copied or brought up to date.
//!
//! None of this is stored. A replica counts only once a checkpoint has named it in the labels, and a
//! resync that a crash interrupts starts over.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use crate::backend::BLOCK_BYTES;
use crate::catalog::anchor::Anchor;
use crate::catalog::mirror::{Mirror, Resync};
use crate::catalog::space::replica_files;
use crate::pool::{CATALOG_DIRECTORY, Fault, Link, MemberId};

/// A catalog that changes faster than it is copied gets this many passes before commits wait.
const MAX_PASSES: u32 = 3;

#[derive(Default)]
pub(super) struct Resyncs(BTreeMap<MemberId, Progress>);

struct Progress {
    resync: Resync,
    /// Whether so little is left that the next checkpoint is to finish it.
    is_nearly_complete: bool,
}

impl Resyncs {
    /// Takes one step while commits go on. Returns how many bytes it copied, and whether a checkpoint
    /// should now finish the resync.
    pub(super) fn step(&mut self, mirror: &Mirror, link: &Link) -> Result<(u64, bool), Fault> {
        self.work_on(link, |progress| {
            let before = progress.resync.copied_pages();
            let is_complete =
                progress.resync.advance(mirror, mirror.limits().replica_step_pages)?;
            progress.is_nearly_complete = is_complete || progress.resync.passes() >= MAX_PASSES;
            Ok((
                (progress.resync.copied_pages() - before) * BLOCK_BYTES as u64,
                progress.is_nearly_complete,
            ))
        })
    }

    /// Finishes a resync that is nearly complete or lacks no more than `max_pages`, and says whether it
    /// did. No checkpoint may run meanwhile.
    pub(super) fn finish(
        &mut self,
        mirror: &Mirror,
        link: &Link,
        max_pages: Option<usize>,
    ) -> Result<bool, Fault> {
        let is_complete = self.work_on(link, |progress| {
            match max_pages.filter(|_| !progress.is_nearly_complete) {
                Some(max_pages) => progress.resync.advance(mirror, max_pages),
                None => {
                    while !progress.resync.advance(mirror, mirror.limits().replica_step_pages)?
                        && link.is_healthy()
                    {}
                    Ok(true)
                }
            }
        })?;
        if is_complete {
            self.0.remove(&link.member().id());
        }
        Ok(is_complete)
    }

    /// Abandons all resyncs but those of `members`. Returns the healthy members among the abandoned.
    pub(super) fn keep_only(&mut self, members: &[MemberId]) -> Vec<MemberId> {
        let forgotten = self.0.extract_if(.., |member, _| !members.contains(member));
        forgotten
            .filter(|(_, progress)| progress.resync.link().is_healthy())
            .map(|(member, _)| member)
            .collect()
    }

    pub(super) fn has(&self, member: MemberId) -> bool {
        self.0.contains_key(&member)
    }

    fn work_on<T>(
        &mut self,
        link: &Link,
        work: impl FnOnce(&mut Progress) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        self.0.retain(|_, progress| progress.resync.link().is_healthy());
        let progress = match self.0.entry(link.member().id()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(vacant) => vacant.insert(begin(link)?),
        };
        work(progress).inspect_err(|_| _ = self.0.remove(&link.member().id()))
    }
}

fn begin(link: &Link) -> Result<Progress, Fault> {
    let made = link.write_catalog(|backend| {
        for file in replica_files() {
            if !backend.exists(file.as_str())? {
                backend.create(&file)?;
                backend.sync(&file)?;
            }
        }
        backend.sync_directory(CATALOG_DIRECTORY)
    });
    made.wait()?;
    let own = link.member().anchor().and_then(|anchor| Anchor::decode(&anchor)).unwrap_or_default();
    Ok(Progress { resync: Resync::new(link.clone(), own.root), is_nearly_complete: false })
}
