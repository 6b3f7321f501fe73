//! Changing who holds the catalog, which is done in a checkpoint that holds up commits.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::anchor::files;
use super::layers::Catalog;
use super::overflow;
use super::replicas::Resyncs;
use crate::backend::{BLOCK_BYTES, Backend, FileName, shown};
use crate::pool::{Fault, Link, Participants, settle};

impl Catalog {
    /// Brings level the holders that are joining, makes holders of those whose copies can be
    /// finished at once, and lets go of those that are no longer wanted.
    pub(super) fn choose_replicas(&self, participants: &mut Participants, resyncs: &mut Resyncs) {
        self.resync_joining_replicas(participants, resyncs);
        let max_pages = self.layer_limit_bytes.load(Relaxed) as usize / BLOCK_BYTES;
        self.add_replica(participants, resyncs, Some(max_pages));
    }

    /// Finishes the copies that are wanted and lack no more than `max_pages`, and says whether there
    /// were any.
    pub(super) fn add_replica(
        &self,
        participants: &mut Participants,
        resyncs: &mut Resyncs,
        max_pages: Option<usize>,
    ) -> bool {
        let Participants { links, replicas, .. } = participants;
        let (missing, before) = (self.plan(replicas, links).missing, replicas.len());
        let abandoned = resyncs.keep_only(&missing);
        let newcomers: Vec<_> =
            links.iter().filter(|link| missing.contains(&link.member().id())).cloned().collect();
        for link in &newcomers {
            match resyncs.finish(&self.mirror, link, max_pages) {
                Ok(is_level) => replicas.extend(is_level.then(|| link.member().id())),
                Err(fault) => self.give_up_copy(link, &fault),
            }
        }
        let has_enlisted = replicas.len() > before;
        self.footprints.measure(&newcomers);
        links.retain(Link::is_healthy);
        let surplus = self.plan(replicas, links).surplus;
        replicas.retain(|replica| !surplus.contains(replica));
        // If making a copy is what made it unwanted, it is wanted again as soon as it is gone.
        for in_vain in abandoned.iter().chain(surplus.iter().filter(|it| missing.contains(it))) {
            self.footprints.bar(*in_vain, self.pool.host().uptime());
        }
        has_enlisted
    }

    /// Leaves a backend without a copy for a while.
    pub(super) fn give_up_copy(&self, link: &Link, fault: &Fault) {
        let path = shown(link.member().path());
        match fault {
            Fault::NoSpace => {
                log::warn!("{path} has no room for the catalog, and is left out of it")
            }
            _ => log::warn!("{path} cannot be given the catalog for now: {fault}"),
        }
        self.footprints.bar(link.member().id(), self.pool.host().uptime());
    }

    /// Removes the copies that the labels no longer count on, but for those being made.
    pub(super) fn discard_copies(&self, participants: &Participants, resyncs: &Resyncs) {
        let is_unwanted =
            |link: &&Link| !participants.has_replica(link) && !resyncs.has(link.member().id());
        settle(participants.links.iter().filter(is_unwanted).map(|link| {
            self.footprints.set(link.member().id(), (0, 0));
            let all = files().into_iter().chain(overflow::files());
            link.write_data(|backend| remove_any(backend, all))
        }));
    }

    /// A crash may have left the newest state on only some of its holders.
    fn resync_joining_replicas(&self, participants: &mut Participants, resyncs: &mut Resyncs) {
        let Participants { links, replicas, .. } = participants;
        let joining: Vec<_> = links.iter().filter(|it| !it.member().is_online()).cloned().collect();
        self.footprints.measure(&joining);
        let mut level = |link| {
            resyncs.finish(&self.mirror, link, None)?;
            overflow::supply(&self.pool, link, &self.anchor().overflow)
        };
        for link in &joining {
            if replicas.contains(&link.member().id())
                && let Err(fault) = level(link)
            {
                replicas.retain(|replica| *replica != link.member().id());
                match fault {
                    Fault::NoSpace => self.give_up_copy(link, &fault),
                    _ => link.reject(format!("it could not be given the catalog: {fault}")),
                }
            }
        }
        links.retain(Link::is_healthy);
        replicas.retain(|replica| links.iter().any(|link| link.member().id() == *replica));
    }
}

pub(super) fn remove_any(
    backend: &dyn Backend,
    files: impl IntoIterator<Item = FileName>,
) -> io::Result<()> {
    for file in files {
        if backend.exists(file.as_str())? {
            backend.remove(file.as_str())?;
        }
    }
    Ok(())
}
