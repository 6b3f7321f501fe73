//! The resyncs that are under way: replicas that are being copied or brought up to date.
//!
//! None of this is stored. A replica counts only once a checkpoint has named it in the labels, and a
//! resync that a crash interrupts starts over.

use std::collections::BTreeMap;

use crate::catalog::anchor::Anchor;
use crate::catalog::files;
use crate::catalog::mirror::{Mirror, Resync, Root};
use crate::pool::{Fault, Link, MemberId};

#[derive(Default)]
pub(super) struct Resyncs(BTreeMap<MemberId, Resync>);

impl Resyncs {
    /// Takes one step while commits go on. Returns how many bytes it copied, and whether a checkpoint
    /// should now finish the resync.
    pub(super) fn step(&mut self, mirror: &Mirror, link: &Link) -> Result<(u64, bool), Fault> {
        let mut resync = self.take(mirror, link)?;
        let outcome =
            (resync.advance(mirror, mirror.limits().replica_step_pages)?, resync.is_ready());
        self.0.insert(link.member().id(), resync);
        Ok(outcome)
    }

    /// Finishes a resync that is ready for that or lacks no more than `max_pages`, and says whether it
    /// did. No checkpoint may run meanwhile.
    pub(super) fn finish(
        &mut self,
        mirror: &Mirror,
        link: &Link,
        max_pages: Option<usize>,
    ) -> Result<bool, Fault> {
        let (mut resync, step_pages) =
            (self.take(mirror, link)?, mirror.limits().replica_step_pages);
        let max_pages = max_pages.filter(|_| !resync.is_ready());
        resync.advance(mirror, max_pages.unwrap_or(step_pages))?;
        if max_pages.is_some() && !resync.is_complete() {
            self.0.insert(link.member().id(), resync);
            return Ok(false);
        }
        while !resync.is_complete() && link.is_healthy() {
            resync.advance(mirror, step_pages)?;
        }
        Ok(true)
    }

    /// Abandons all resyncs but those of `members`. Returns the healthy members among the abandoned.
    pub(super) fn keep_only(&mut self, members: &[MemberId]) -> Vec<MemberId> {
        let abandoned = self.0.extract_if(.., |member, _| !members.contains(member));
        abandoned
            .filter_map(|(member, resync)| resync.link().is_healthy().then_some(member))
            .collect()
    }

    pub(super) fn has(&self, member: MemberId) -> bool {
        self.0.contains_key(&member)
    }

    /// Takes out the member's resync, or begins one. A resync that fails is not put back.
    fn take(&mut self, mirror: &Mirror, link: &Link) -> Result<Resync, Fault> {
        self.0.retain(|_, resync| resync.link().is_healthy());
        self.0.remove(&link.member().id()).map_or_else(|| begin(mirror, link), Ok)
    }
}

fn begin(mirror: &Mirror, link: &Link) -> Result<Resync, Fault> {
    let kind = mirror.root().kind();
    files::create_missing(link, kind.file()).wait()?;
    let own = link.member().anchor().and_then(|anchor| Anchor::decode(&anchor)).map(|own| own.root);
    Ok(Resync::new(
        mirror,
        link.clone(),
        own.filter(|own| own.kind() == kind).unwrap_or(Root::empty(kind)),
    ))
}
