//! Writing the frozen layer to the holders, and pointing the labels at the result.
//!
//! Only a checkpoint that holds up commits changes who the holders are, since the log goes to them.
//! It does not fail for lack of space while there is another way: to leave out a holder that is
//! full, to put the rows in an overflow file, or to pack them all into the places that the file has.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::add_replica::remove_any;
use super::anchor::Anchor;
use super::changes::Changes;
use super::layers::Catalog;
use super::mirror::{self, PageWriter};
use super::reclaim_timer::{Means, Setback};
use super::{log, overflow};
use crate::backend::{Backend, FileName};
use crate::pool::{Fault, Link, Participants, Reserve, settle};

/// Where the rows go.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Way {
    Pages,
    Overflow,
    PagesAtAnyCost,
    /// With all the others into a fresh database. That takes long, but next to no free space.
    Afresh,
}

impl Way {
    pub(super) const QUICKEST_FIRST: [Self; 4] =
        [Self::Pages, Self::Overflow, Self::PagesAtAnyCost, Self::Afresh];
    /// For when so much is deleted that an overflow would only keep its room from coming back.
    pub(super) const ROOMIEST_FIRST: [Self; 4] =
        [Self::Pages, Self::Afresh, Self::Overflow, Self::PagesAtAnyCost];
}

impl Catalog {
    /// Writes a checkpoint in the first of `ways` that there is room for.
    pub(super) fn write_checkpoint(
        &self,
        ways: [Way; 4],
        participants: &mut Participants,
        log: log::Start,
    ) -> Result<(), Fault> {
        // Pages that do not fit would leave no room for the overflow either.
        let should_fit = self.should_fit(participants);
        let is_possible = |way: &Way| match way {
            Way::Pages => should_fit,
            Way::Overflow => !self.database.is_salvaged(),
            Way::PagesAtAnyCost | Way::Afresh => true,
        };
        for way in ways.into_iter().filter(is_possible) {
            let outcome = match way {
                Way::Afresh => self.write_afresh_if_hopeful(participants, log),
                _ => self.write_where_there_is_space(way, participants, log),
            };
            if !matches!(outcome, Err(Fault::NoSpace)) {
                return outcome;
            }
        }
        Err(Fault::NoSpace)
    }

    fn write_where_there_is_space(
        &self,
        way: Way,
        participants: &mut Participants,
        log: log::Start,
    ) -> Result<(), Fault> {
        loop {
            match self.write_by(way, participants, log) {
                Err(Fault::NoSpace) if self.drop_full_replicas(participants) => {}
                outcome => return outcome,
            }
        }
    }

    /// This way alone reads every row, so a damaged page is no reason to forgo the others.
    fn write_afresh_if_hopeful(
        &self,
        participants: &mut Participants,
        log: log::Start,
    ) -> Result<(), Fault> {
        let now = || self.pool.host().uptime();
        let means = |participants: &Participants| Means {
            deletions: self.layers.read().frozen.deletions(),
            free_bytes: (participants.replica_links().iter())
                .fold(0, |sum, it| it.member().space().free_bytes.saturating_add(sum)),
        };
        let (started, setback) = (now(), *self.setback.lock());
        if setback.is_some_and(|it| !it.is_past(means(participants), started)) {
            return Err(Fault::NoSpace);
        }
        match self.write_where_there_is_space(Way::Afresh, participants, log) {
            Err(fault @ (Fault::NoSpace | Fault::Damaged { .. })) => {
                ::log::warn!("the catalog cannot be written afresh for now: {fault}");
                let met_damage = matches!(fault, Fault::Damaged { .. });
                let setback = Setback::new(means(participants), started..now(), met_damage);
                *self.setback.lock() = Some(setback);
                Err(Fault::NoSpace)
            }
            outcome => outcome,
        }
    }

    /// Writes a checkpoint that commits overtake, and so keeps every holder.
    pub(super) fn write_pages(
        &self,
        participants: &mut Participants,
        log: log::Start,
    ) -> Result<(), Fault> {
        self.write_by(Way::Pages, participants, log)
    }

    /// Follows a checkpoint with one of the same rows in fewer pages, unless a commit cannot wait.
    pub(super) fn compact(
        &self,
        participants: &mut Participants,
        log: log::Start,
    ) -> Result<(), Fault> {
        let links = participants.replica_links();
        let is_awaited = || self.is_awaited.load(Relaxed);
        let confirm = || self.confirm_pages(participants);
        let pages = &mut PageWriter::new(&links);
        match self.database.compact(&Changes::default(), pages, is_awaited, confirm) {
            Ok(true) => return self.publish(participants, log, Vec::new()),
            Ok(false) => {}
            Err(fault) => ::log::warn!("the catalog is not compacted for now: {fault}"),
        }
        Ok(())
    }

    fn write_by(
        &self,
        way: Way,
        participants: &mut Participants,
        log: log::Start,
    ) -> Result<(), Fault> {
        participants.links.iter().for_each(|link| link.member().forget_running_out());
        self.pool.claim(participants)?;
        self.mirror.set_replicas(&participants.replicas);
        let (frozen, links) =
            (Arc::clone(&self.layers.read().frozen), participants.replica_links());
        if frozen.is_empty() && !self.database.is_corrupt() {
            self.pool.keep_replicas(participants)?;
            return self.publish(participants, log, Vec::new());
        }
        if way == Way::Overflow {
            self.trim_pages(&links);
            let records = overflow::write(&self.pool, &links, &self.anchor().overflow, &frozen)?;
            self.pool.keep_replicas(participants)?;
            return self.publish(participants, log, records);
        }
        // What pages will take is not known beforehand, so the reserves are for an overflow first.
        let mut pages = PageWriter::new(&links).using_reserve(way == Way::PagesAtAnyCost);
        let batch_rows = self.batch_rows(participants);
        let confirm = || self.confirm_pages(participants);
        let written = if way == Way::Afresh {
            ::log::info!("the catalog has no room to change in place, and is written afresh");
            self.database.compact(&frozen, &mut pages, || false, confirm).map(drop)
        } else {
            self.database.write(&frozen, batch_rows, &mut pages, confirm)
        };
        if let Err(fault) = written {
            if matches!(fault, Fault::NoSpace) {
                self.trim_pages(&links);
            }
            return Err(fault);
        }
        self.layers.write().frozen = Arc::default();
        *self.setback.lock() = None;
        self.publish(participants, log, Vec::new())
    }

    /// A repair that syncs the same file may have been the one to hear that the pages did not fit.
    fn confirm_pages(&self, participants: &mut Participants) -> Result<(), Fault> {
        self.pool.keep_replicas(participants)?;
        let has_run_out = participants.replica_links().iter().any(|it| it.member().has_run_out());
        if has_run_out { Err(Fault::NoSpace) } else { Ok(()) }
    }

    /// Leaves out the holders that have just run out of space if enough others are left, and says
    /// whether it did.
    fn drop_full_replicas(&self, participants: &mut Participants) -> bool {
        let (full, mut rest): (Vec<_>, Vec<_>) =
            participants.replica_links().into_iter().partition(|link| link.member().has_run_out());
        rest.retain(Link::is_healthy);
        if full.is_empty() || rest.len() <= self.pool.settings().shape.parity() {
            return false;
        }
        full.iter().for_each(|link| self.give_up_copy(link, &Fault::NoSpace));
        participants.replicas = rest.iter().map(|link| link.member().id()).collect();
        true
    }

    /// Moves the labels on, and gives back the space that only the earlier ones needed.
    fn publish(
        &self,
        participants: &mut Participants,
        log: log::Start,
        overflow: Vec<overflow::Record>,
    ) -> Result<(), Fault> {
        self.check_for_panic()?;
        let has_overflow = !overflow.is_empty();
        let (root, weight) = (self.mirror.root(), self.database.known_weight());
        let anchor = Anchor { root, log, weight, overflow, is_trusted: self.database.is_trusted() };
        self.pool.publish(participants, &anchor.encode())?;

        let replicas = participants.replica_links();
        self.trim_pages(&replicas);
        let log_bytes =
            self.log_limit_bytes().next_multiple_of(log::GROWTH_BYTES) + log::GROWTH_BYTES;
        settle(participants.links.iter().map(|link| {
            let has_replica = participants.has_replica(link);
            link.write_data(move |backend| {
                if has_replica {
                    shorten(backend, &log::file(!log.in_second_file), log_bytes)?;
                }
                if !has_overflow {
                    remove_any(backend, overflow::files())?;
                }
                Reserve::restore_all(backend)
            })
        }));
        self.footprints.measure(&replicas);
        self.fit_to_replicas();
        Ok(())
    }

    /// Cuts off what lies beyond the committed tree. The members' labels must name no other.
    fn trim_pages(&self, links: &[Link]) {
        match self.mirror.file_bytes() {
            Ok(len_bytes) => settle(links.iter().map(|link| {
                link.write_data(move |backend| shorten(backend, &mirror::file(), len_bytes))
            })),
            Err(fault) => ::log::warn!("the catalog's file keeps its length: {fault}"),
        }
    }

    /// How long the log grows between checkpoints.
    pub(super) fn log_limit_bytes(&self) -> u64 {
        self.layer_limit_bytes.load(Relaxed).max(log::GROWTH_BYTES)
    }
}

/// Gives back what the reserves have grown by, beyond what a log of `logged_bytes` needs.
pub(super) fn shrink_reserves(links: &[Link], logged_bytes: u64) {
    settle(links.iter().map(|link| {
        let bytes = Reserve::Catalog.size_to_hold(logged_bytes, link.member().largest_size_bytes());
        link.write_data(move |backend| shorten(backend, &Reserve::Catalog.file(), bytes))
    }));
}

/// Durably, since what is accepted next may count on the room.
fn shorten(backend: &dyn Backend, file: &FileName, len_bytes: u64) -> io::Result<()> {
    match backend.len(file)? {
        Some(len) if len > len_bytes => {
            backend.truncate(file, len_bytes)?;
            backend.sync(file)
        }
        _ => Ok(()),
    }
}
