//! What the pool's administrator does: starts and controls jobs, and in the end sees that all is well.

use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::run::{Pace, Run, Stopped};
use super::setup::{CODES, MOST_BACKENDS};
use crate::backend::RawPath;
use crate::code::Code;
use crate::engine::{self, Engine};
use crate::jobs::{
    self, BackendSelector, BackendState, DataHealth, EncryptionState, JobControl, Maintenance,
    PoolState, Purpose, Request, Status, Step,
};
use crate::simulation::secrets::require_no_plaintext;

/// No job of these small pools takes this long unless it goes round in circles.
const MOST_TICKS: usize = 1000;
/// A backend that keeps failing is tried only about this often.
const RETRY_TICKS: usize = 40;

impl Run {
    /// Asks for something, which the pool is free to refuse.
    pub(crate) fn administer(&mut self, engine: &Engine) -> Result<(), Stopped> {
        let status = engine.status();
        if !status.jobs.is_empty() && self.rng.u8(..4) > 0 {
            let controls = [
                JobControl::Pause,
                JobControl::Resume,
                JobControl::Resume,
                JobControl::Resume,
                JobControl::Cancel,
            ];
            let control = controls[self.rng.usize(..controls.len())];
            self.has_cancelled |= control == JobControl::Cancel;
            let outcome = engine.control(control);
            log::info!("{control:?}: {outcome:?}");
            return self.outlive(());
        }
        if self.rng.u8(..16) == 0 {
            return self.maintain(engine);
        }
        let Some(request) = self.choose_request(&status) else {
            return Ok(());
        };
        let parity = match request {
            Request::Remove { purpose: Purpose::Parity, .. } => Some(status.parity - 1),
            Request::Convert { parity, .. } => parity,
            _ => None,
        };
        if let Some(lower) = parity.filter(|&parity| parity < status.parity.max(self.protection)) {
            if self.harmed.len() > lower {
                return Ok(());
            }
            if self.outlive(engine.request(&request, true))?.is_ok() {
                self.protection = self.protection.min(lower);
            }
        }
        // Left to chance, few crashes would fall within a request or the job that follows it.
        let reach = [8, 30][self.rng.usize(..2)] * self.disks.len() as u64;
        self.machine.kill_after(Some(self.rng.u64(reach / 4..2 * reach)));
        if self.request(engine, &request)? {
            while !engine.status().jobs.is_empty() && self.rng.u8(..32) > 0 {
                self.step(engine, Pace::Busy)?;
            }
        }
        Ok(())
    }

    /// Clears the error counts, or has a scheduled scrub fall due.
    fn maintain(&mut self, engine: &Engine) -> Result<(), Stopped> {
        let command = if self.rng.bool() {
            Maintenance::ClearErrors { backend: None }
        } else {
            self.machine.pass_time(Duration::from_hours(24));
            Maintenance::ScrubEvery { days: NonZeroU32::new(1) }
        };
        let outcome = self.outlive(engine.maintain(&command))?;
        log::info!("{command:?}: {outcome:?}");
        Ok(())
    }

    fn choose_request(&mut self, status: &Status) -> Option<Request> {
        let member = BackendSelector::new(Path::new(&self.rng.choice(&status.backends)?.id));
        let may_add = status.backends.len() < MOST_BACKENDS;
        let may_add_third =
            may_add && status.parity == 2 && status.code == Code::Code56.to_string();
        Some(match self.rng.u8(..16) {
            14 | 15 => self.keys.choose_request(status, &mut self.rng),
            12 => Request::Defragment { inodes: Vec::new() },
            0..3 if may_add && status.parity == 1 => self.add(Purpose::Parity),
            13 if may_add_third => self.add(Purpose::Parity),
            13 => Request::Convert {
                code: Some(Code::Code56),
                parity: Some(3),
                width: None,
                framing: Default::default(),
            },
            3 if may_add => self.add(Purpose::Capacity),
            4 if may_add => self.add(Purpose::Spare),
            10 if may_add => self.add(Purpose::Metadata),
            0 | 1 => Request::Remove { backend: member, purpose: Purpose::Parity },
            2 | 5 => Request::Remove { backend: member, purpose: Purpose::Capacity },
            6 | 7 if status.backends.len() <= MOST_BACKENDS => {
                let absent = status.backends.iter().find(|backend| backend.reason.is_some());
                let old =
                    absent.map_or(member, |backend| BackendSelector::new(Path::new(&backend.id)));
                Request::Replace { old, new: RawPath(self.add_disk()) }
            }
            8 | 9 => Request::Convert {
                code: self.rng.choice(CODES),
                parity: self.rng.choice([None, None, Some(1), Some(2)])?,
                width: (self.rng.u8(..4) == 0).then(|| self.rng.usize(2..=status.backends.len())),
                framing: Default::default(),
            },
            _ => Request::Scrub,
        })
    }

    fn add(&mut self, purpose: Purpose) -> Request {
        // With two at once, the old member list and the new have majorities that do not overlap.
        let count = if purpose == Purpose::Spare { self.rng.usize(1..=2) } else { 1 };
        let backends = (0..count).map(|_| RawPath(self.add_disk())).collect();
        Request::Add { backends, purpose: Some(purpose) }
    }

    /// Returns whether the request was accepted.
    pub(crate) fn request(&mut self, engine: &Engine, request: &Request) -> Result<bool, Stopped> {
        log::info!("{request:?}");
        let outcome = self.outlive(engine.request(request, false))?;
        log::info!("{outcome:?}");
        Ok(outcome.is_ok())
    }

    /// Asks for something that the pool has to accept.
    fn insist(&mut self, engine: &Engine, request: &Request) -> Result<(), Stopped> {
        if !self.request(engine, request)? {
            self.require_majority(engine)?;
            panic!("{request:?} is refused: {:?}", engine.status());
        }
        Ok(())
    }

    /// Stops a pool that has lost its majority, so that it can be mounted with `-o degraded`.
    fn require_majority(&mut self, engine: &Engine) -> Result<(), Stopped> {
        if self.has_lost_majority(engine) {
            self.machine.kill();
        }
        self.outlive(())
    }

    /// Lets time pass until the pool has nothing more that it can do.
    pub(crate) fn settle(&mut self, engine: &Engine) -> Result<(), Stopped> {
        let mut quiet_ticks = 0;
        for _ in 0..MOST_TICKS {
            let step = self.tick(engine)?;
            let status = engine.status();
            let copies = status.backends.iter().filter(|backend| backend.has_catalog).count();
            let is_anyone_away = copies <= status.parity
                || status.backends.iter().any(|backend| backend.reason.is_some());
            // On full disks a job tries again for ever.
            let is_stuck = self.is_low_on_space
                && !status.jobs.is_empty()
                && status.jobs.iter().all(|job| job.blocked.is_some())
                && self.is_in_outage;
            // So does a removal that lacks a quorum, until the missing backends are replaced.
            let lacks_quorum = |why: &String| why.starts_with("too few of the other backends");
            let is_stuck = is_stuck
                || status
                    .jobs
                    .first()
                    .is_some_and(|job| job.blocked.as_ref().is_some_and(lacks_quorum));
            quiet_ticks =
                if matches!(step, Step::Worked { .. }) && !is_stuck { 0 } else { quiet_ticks + 1 };
            if quiet_ticks > if is_anyone_away { RETRY_TICKS } else { 6 } {
                return Ok(());
            }
        }
        panic!("background work never ends: {:?}", engine.status());
    }

    /// Ends all trouble, and requires that the pool regains its full protection. The administrator only
    /// replaces backends that have lost their labels or diverged, takes back a cancellation, and asks for a scrub.
    pub(crate) fn heal(&mut self, engine: &Engine) -> Result<(), Stopped> {
        log::info!("heal");
        self.harmed.iter().for_each(|disk| self.machine.replug(disk));
        self.disks.iter().for_each(|disk| self.machine.cure(disk));
        if self.has_small_disks {
            // Space for whatever job is under way. At worst it leaves all data on every disk.
            let status = engine.status();
            let least_bytes = (status.used_bytes + (8 << 20)).max(32 << 20) + status.catalog_bytes;
            for disk in &self.disks {
                let used_bytes = self.machine.used_bytes(disk);
                self.machine.set_capacity(disk, least_bytes.max(used_bytes + (8 << 20)));
            }
        }
        self.settle(engine)?;
        if engine.status().paused {
            let resumed = self.outlive(engine.control(JobControl::Resume))?;
            self.require_majority(engine)?;
            resumed.expect("jobs can be resumed");
            self.settle(engine)?;
        }
        self.replace_the_dead(engine)?;
        if self.has_cancelled || engine.status().encryption == EncryptionState::Converting {
            let again = Request::Convert {
                code: None,
                parity: None,
                width: None,
                framing: Default::default(),
            };
            self.insist(engine, &again)?;
        }
        self.scrub(engine)?;
        let has_synced = self.sync(engine)?;
        self.require_majority(engine)?;
        assert!(has_synced, "a healed pool does not sync");

        let status = engine.status();
        let is_well = status.state == PoolState::Healthy
            && status.jobs.is_empty()
            && status.encryption != EncryptionState::Converting
            && status.damaged_files.is_empty();
        assert!(
            is_well && status.backends.iter().all(|it| !it.leaving),
            "the pool does not heal: {status:?}"
        );

        assert!(status.survives == status.parity, "protection is not regained: {status:?}");
        self.outlive(engine.history())?.expect("a healed pool has its history");
        (self.protection, self.has_failed_reads, self.has_restored) = (status.parity, false, false);
        self.foreign.clear();
        self.disks = status.backends.iter().map(|backend| backend.path.0.clone()).collect();
        (self.harmed, self.silently_harmed, self.is_low_on_space) =
            (Default::default(), Default::default(), self.has_small_disks);
        self.is_filled_by_others = false;
        if self.has_small_disks && self.rng.bool() {
            for disk in self.disks.clone() {
                // The disk is made small again, but keeps what it holds and the catalog's share.
                let least_bytes = self.machine.used_bytes(&disk) + (1 << 20);
                let capacity_bytes = self.small_size().max(least_bytes);
                self.machine.set_capacity(&disk, capacity_bytes);
            }
        }
        self.tally.healings += 1;
        Ok(())
    }

    /// Scrubs until a scrub has had every backend: one may turn out to be dead only now.
    fn scrub(&mut self, engine: &Engine) -> Result<(), Stopped> {
        let io_errors =
            || engine.status().backends.iter().map(|backend| backend.io_errors).sum::<u64>();
        for _ in 0..3 {
            let before = io_errors();
            self.insist(engine, &Request::Scrub)?;
            self.settle(engine)?;
            self.require_majority(engine)?;
            // Crashes, errors and absences are all things that the pool knows of.
            let bad_blocks = engine.status().finished_jobs.last().map(|scrub| scrub.bad_blocks);
            assert!(
                bad_blocks == Some(0)
                    || self.has_failed_reads
                    || self.has_restored
                    || !self.silently_harmed.is_empty(),
                "a scrub finds {bad_blocks:?} bad blocks on honest disks"
            );
            let is_everyone_there = engine.status().backends.iter().all(|it| it.reason.is_none());
            if io_errors() == before && is_everyone_there {
                break;
            }
            self.replace_the_dead(engine)?;
        }
        Ok(())
    }

    fn replace_the_dead(&mut self, engine: &Engine) -> Result<(), Stopped> {
        let is_dead = |backend: &&jobs::BackendStatus| {
            matches!(backend.state, BackendState::Missing | BackendState::Failing)
        };
        let status = engine.status();
        for dead in status.backends.iter().filter(is_dead) {
            let path: &PathBuf = &dead.path.0;
            let is_unlabelled = self.silently_harmed.contains(path)
                || self.foreign.contains(path)
                || self.machine.files(path, "label").is_empty();
            assert!(
                self.harmed.contains(path) && is_unlabelled,
                "a sound backend is not taken back: {dead:?}"
            );
            let old = BackendSelector::new(Path::new(&dead.id));
            let request = match (dead.spare, dead.leaving) {
                (_, true) => continue,
                (true, _) => Request::Remove { backend: old, purpose: Purpose::Capacity },
                _ => {
                    let new = self.add_disk();
                    let needed_bytes = 2 * status.catalog_bytes + status.used_bytes + (8 << 20);
                    self.machine.set_capacity(&new, needed_bytes.max(32 << 20));
                    Request::Replace { old, new: RawPath(new) }
                }
            };
            self.insist(engine, &request)?;
        }
        self.settle(engine)
    }

    /// Requires that `twillfs check` finds nothing at all.
    pub(crate) fn check(&self) {
        let check = |it: &_| engine::check(self.machine.host(), &self.disks, it, &mut |_, _| {});
        let audit = self.keys.unlock(&self.options, check).expect("a healed pool can be checked");
        require_no_plaintext(&self.machine, &audit.status);
        let is_clean = audit.inconsistencies.is_empty() && audit.leaked_files.is_empty();
        assert!(
            is_clean && audit.data_health() == DataHealth::Healthy,
            "the check is not clean: {audit:?}"
        );
    }
}
