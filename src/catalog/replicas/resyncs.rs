//! The copies of the catalog that are being made.
//!
//! None of this is stored. A backend counts as a holder only once a checkpoint has labelled it so,
//! and a copy that a crash cuts short starts over.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use crate::backend::BLOCK_BYTES;
use crate::catalog::anchor::{Anchor, files};
use crate::catalog::mirror::{Mirror, Resync};
use crate::pool::{CATALOG_DIRECTORY, Fault, Link, MemberId};

/// A catalog that changes faster than it is copied gets this many passes before commits wait.
const MOST_PASSES: u32 = 3;

#[derive(Default)]
pub(in crate::catalog) struct Resyncs(BTreeMap<MemberId, Progress>);

struct Progress {
    resync: Resync,
    /// Whether so little is left that the next checkpoint is to finish it.
    is_nearly_level: bool,
}

impl Resyncs {
    /// Takes one step beside commits. Returns how much it copied, and whether a checkpoint should
    /// now finish it.
    pub(in crate::catalog) fn step(
        &mut self,
        mirror: &Mirror,
        link: &Link,
    ) -> Result<(u64, bool), Fault> {
        self.work_on(link, |copy| {
            let before = copy.resync.copied_pages();
            let is_level = copy.resync.advance(mirror, mirror.limits().replica_step_pages)?;
            copy.is_nearly_level = is_level || copy.resync.passes() >= MOST_PASSES;
            Ok(((copy.resync.copied_pages() - before) * BLOCK_BYTES as u64, copy.is_nearly_level))
        })
    }

    /// Finishes a copy that is nearly level or lacks no more than `max_pages`, and says whether it
    /// did. No checkpoint may run meanwhile.
    pub(in crate::catalog) fn finish(
        &mut self,
        mirror: &Mirror,
        link: &Link,
        max_pages: Option<usize>,
    ) -> Result<bool, Fault> {
        let is_level =
            self.work_on(link, |copy| match max_pages.filter(|_| !copy.is_nearly_level) {
                Some(max_pages) => copy.resync.advance(mirror, max_pages),
                None => {
                    while !copy.resync.advance(mirror, mirror.limits().replica_step_pages)?
                        && link.is_healthy()
                    {}
                    Ok(true)
                }
            })?;
        if is_level {
            self.0.remove(&link.member().id());
        }
        Ok(is_level)
    }

    /// Forgets all copies but those of `members`, and returns whose could have gone on.
    pub(in crate::catalog) fn keep_only(&mut self, members: &[MemberId]) -> Vec<MemberId> {
        let forgotten = self.0.extract_if(.., |member, _| !members.contains(member));
        forgotten.filter(|(_, copy)| copy.resync.link().is_healthy()).map(|it| it.0).collect()
    }

    pub(in crate::catalog) fn has(&self, member: MemberId) -> bool {
        self.0.contains_key(&member)
    }

    fn work_on<T>(
        &mut self,
        link: &Link,
        work: impl FnOnce(&mut Progress) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        self.0.retain(|_, copy| copy.resync.link().is_healthy());
        let copy = match self.0.entry(link.member().id()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(vacant) => vacant.insert(begin(link)?),
        };
        work(copy).inspect_err(|_| _ = self.0.remove(&link.member().id()))
    }
}

fn begin(link: &Link) -> Result<Progress, Fault> {
    let made = link.write_catalog(|backend| {
        for file in files() {
            if !backend.exists(file.as_str())? {
                backend.create(&file)?;
                backend.sync(&file)?;
            }
        }
        backend.sync_directory(CATALOG_DIRECTORY)
    });
    made.wait()?;
    let own = link.member().anchor().and_then(|anchor| Anchor::decode(&anchor)).unwrap_or_default();
    Ok(Progress { resync: Resync::new(link.clone(), own.root), is_nearly_level: false })
}
