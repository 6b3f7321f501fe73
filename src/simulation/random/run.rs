//! One seeded run: a pool lives through crash after crash, and is healed at the end.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::Duration;

use fastrand::Rng;

use super::tally::Tally;
use crate::backend::simulated::{Image, Machine};
use crate::engine::{Engine, Options};
use crate::jobs::Step;
use crate::pool::{Access, Fault, Health, Refusal};
use crate::simulation::model::{Operation, Tree};
use crate::simulation::observed_tree::ObservedTree;
use crate::simulation::secrets::{Keys, require_no_plaintext};
use crate::simulation::workload::{self, Habit};

const CRASHES: usize = 60;
const MOST_STEPS_PER_MOUNT: usize = 40;

/// The process stopped, so whatever it returned was never seen.
#[derive(Debug)]
pub(crate) struct Stopped;

/// How much of its time the pool spends on background work.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pace {
    Calm,
    Busy,
}

pub(crate) struct Run {
    pub(crate) machine: Machine,
    pub(crate) rng: Rng,
    pub(crate) tally: Tally,
    pub(crate) options: Options,
    pub(crate) keys: Keys,
    /// Every disk that may be a member.
    pub(crate) disks: Vec<PathBuf>,
    /// The trees that a crash may leave: the last to be acknowledged, and all that came after.
    pub(crate) possible: Vec<Tree>,
    /// Every tree that there has ever been.
    pub(crate) history: Vec<Tree>,
    /// How many backends all data is promised to survive.
    pub(crate) protection: usize,
    /// The disks that anything has happened to since the pool was last healed.
    pub(crate) harmed: BTreeSet<PathBuf>,
    /// The subset of those whose harm the pool has no way to know of.
    pub(crate) silently_harmed: BTreeSet<PathBuf>,
    /// The subset of those that were restored from a backup that had been mounted.
    pub(crate) foreign: BTreeSet<PathBuf>,
    /// Those that have ever been. An older copy of another disk still knows where they are.
    pub(crate) once_foreign: BTreeSet<PathBuf>,
    pub(crate) backups: Vec<Backup>,
    /// How often the pool has been opened for writing.
    pub(crate) mounts: u64,
    /// Whether a disk was restored, and so may hold stale bytes that only a scrub finds.
    pub(crate) has_restored: bool,
    /// Whether a disk may be out of space, so that `ENOSPC` is a fair answer.
    pub(crate) is_low_on_space: bool,
    /// Whether another program may have taken space, so that it is fair even from a sync.
    pub(crate) is_filled_by_others: bool,
    /// Whether more backends are missing than parity covers, so that `EIO` is a fair answer.
    pub(crate) is_in_outage: bool,
    /// Whether the disks are so small that the pool has to clean in order to go on.
    pub(crate) has_small_disks: bool,
    /// Whether jobs were cancelled in this mount, which leaves what they had not reached as it was.
    pub(crate) has_cancelled: bool,
    /// Whether a read may have failed. That leads to a repair, which a power cut can tear.
    pub(crate) has_failed_reads: bool,
    pub(crate) habit: Habit,
    pub(crate) takes_snapshots: bool,
    pub(crate) probes_per_crash: usize,
    pub(crate) process: u64,
}

/// Copies of some of the disks, all made at one moment.
pub(crate) struct Backup {
    pub images: BTreeMap<PathBuf, Image>,
    /// How often the pool had been mounted by then.
    pub mounts: u64,
    /// Whether it has a history of its own since.
    pub was_mounted: bool,
}

impl Run {
    /// Panics as soon as a promise is broken.
    pub(crate) fn play(mut self) -> Tally {
        let mut was_killed = false;
        for _ in 0..CRASHES {
            // What a killed process left unsynced matters most to the one that recovers from it.
            let stops_in_recovery = self.rng.u8(..if was_killed { 2 } else { 8 }) == 0;
            let engine = self.live(stops_in_recovery);
            was_killed = self.crash(engine);
        }
        self.finish()
    }

    /// With no more faults, the pool has to heal and pass a check.
    pub(crate) fn finish(mut self) -> Tally {
        let mut heal = || {
            self.mount().and_then(|engine| self.heal(&engine).and_then(|()| self.close(&engine)))
        };
        // The administrator mounts again if healing shows that most of the backends are dead.
        assert!(heal().or_else(|Stopped| heal()).is_ok(), "the process stopped unbidden");
        self.check();
        if self.takes_snapshots {
            self.empty();
            self.check();
        }
        self.tally.encryptions = self.machine.encryptions();
        self.tally.changes = self.machine.changes();
        self.tally.fingerprint = self.machine.fingerprint();
        self.tally
    }

    /// Mounts the pool and uses it until the process stops. Returns it if it got that far.
    fn live(&mut self, stops_in_recovery: bool) -> Option<Engine> {
        let disks = self.disks.len() as u64;
        if stops_in_recovery {
            self.machine.kill_after(Some(self.rng.u64(..14 * disks)));
        }
        let engine = self.mount().ok()?;
        if !stops_in_recovery {
            let reach = [4, 15, 50][self.rng.usize(..3)];
            self.machine.kill_after(Some(self.rng.u64(..reach * disks)));
        }
        let steps = self.rng.usize(..MOST_STEPS_PER_MOUNT);
        if (0..steps).try_for_each(|_| self.step(&engine, Pace::Calm)).is_ok()
            && self.rng.u8(..4) == 0
        {
            let is_closed = self.close(&engine).is_ok();
            log::info!("closed: {is_closed}");
        }
        Some(engine)
    }

    /// Ends the process, and returns whether that was all: usually the power goes too.
    fn crash(&mut self, engine: Option<Engine>) -> bool {
        let status = engine.map(|engine| engine.status());
        self.machine.kill();
        if self.is_in_outage {
            self.end_outage();
        }
        for _ in 0..self.probes_per_crash {
            match self.rng.u8(..8) {
                0 => self.probe_lost_columns(),
                1 => self.probe_wreck(),
                _ => self.probe_within_protection(),
            }
        }
        if self.rng.u8(..16) == 0 {
            self.probe_clone();
        }
        let is_killed = self.rng.u8(..6) == 0;
        if is_killed {
            log::info!("killed");
            self.tally.kills += 1;
        } else {
            log::info!("power cut");
            self.machine.cut_power();
            self.tally.count_cut(status.as_ref());
        }
        // A backup from before the pool was encrypted keeps its plaintext until it has been repaired.
        if let Some(status) = status.filter(|_| !self.has_restored && self.foreign.is_empty()) {
            require_no_plaintext(&self.machine, &status);
        }
        match self.rng.u8(..16) {
            0..3 => self.harm(),
            3..7 => self.relieve(),
            7 | 8 if !is_killed => self.back_up(),
            9 | 10 => self.mount_backup(),
            11 if self.rng.u8(..4) == 0 => self.fill_disks(),
            _ => {}
        }
        is_killed
    }

    /// Opens the pool as its administrator would, and requires one of the possible trees.
    pub(crate) fn mount(&mut self) -> Result<Engine, Stopped> {
        (self.process, self.has_cancelled) = (self.machine.process(), false);
        self.rng.shuffle(&mut self.disks);
        let open = |options: &Options| self.open_on(&self.machine, options);
        let lacks_majority = |opened: &Result<Engine, Refusal>| match opened {
            Ok(engine) => engine.pool().is_read_only(),
            Err(refusal) => matches!(
                refusal,
                Refusal::Fault(Fault::TooFewBackends { members, .. }) if 2 * self.harmed.len() > *members
            ),
        };
        let access = Access { degraded: true, ..Access::default() };
        let first = Some(open(&self.options)).filter(|opened| !lacks_majority(opened));
        let opened = first.unwrap_or_else(|| open(&Options { access, ..self.options.clone() }));
        let engine = self
            .outlive(opened)?
            .unwrap_or_else(|refusal| panic!("the pool does not open: {refusal}"));
        self.mounts += 1;
        let observed = self.outlive(ObservedTree::of(engine.filesystem()))?;
        let tree = identify(observed, &self.possible);
        // There is nothing for an fsync to do now, so this much has to be durable already.
        self.possible = vec![tree];
        Ok(engine)
    }

    /// Gives `outcome` up only if the process is still there to see it.
    pub(crate) fn outlive<T>(&self, outcome: T) -> Result<T, Stopped> {
        if self.machine.process() == self.process { Ok(outcome) } else { Err(Stopped) }
    }

    pub(crate) fn step(&mut self, engine: &Engine, pace: Pace) -> Result<(), Stopped> {
        if pace == Pace::Busy && self.rng.u8(..3) > 0 {
            return self.tick(engine).map(drop);
        }
        match self.rng.u8(..100) {
            0..20 if self.habit == Habit::LargeXattrs => (0..4)
                .try_for_each(|_| self.operate(engine).and_then(|()| self.sync(engine).map(drop))),
            0..36 => self.operate(engine),
            36 => self.fill_pool(engine),
            37 | 38 if self.has_small_disks => self.fill_pool(engine),
            37 if self.rng.u8(..4) == 0 => self.outlive(()).map(|()| self.fill_disks()),
            37 | 38 => self.operate(engine),
            39 if self.rng.u8(..3) == 0 => self.outlive(()).map(|()| self.slow_down(engine)),
            39 => self.outlive(()).map(|()| self.back_up()),
            40..55 => self.sync(engine).map(drop),
            55..57 => self.probe_claim(engine),
            57..60 => self.read_back(engine),
            60..81 => (0..self.rng.usize(1..6)).try_for_each(|_| self.tick(engine).map(drop)),
            81..91 => self.administer(engine),
            91..93 => self.outlive(()).map(|()| self.harm()),
            93..95 => {
                self.outlive(()).map(|()| self.harm()).and_then(|()| self.probe_claim(engine))
            }
            95..97 => self.outlive(()).map(|()| self.relieve()),
            97 if self.harmed.is_empty() => self.outage(engine),
            _ => {
                // Healing takes long, and would seldom be seen to its end otherwise.
                if self.rng.bool() {
                    self.machine.kill_after(None);
                }
                self.heal(engine)
            }
        }
    }

    pub(crate) fn tree(&self) -> &Tree {
        self.possible.last().expect("some tree is possible")
    }

    pub(crate) fn operate(&mut self, engine: &Engine) -> Result<(), Stopped> {
        let before = self.tree().clone();
        let operation = match self.takes_snapshots && self.rng.u8(..6) == 0 {
            true => workload::choose_on_snapshots(&before, &mut self.rng),
            false => workload::choose(&before, self.habit, &mut self.rng),
        };
        log::info!("{operation:?}");
        self.possible.push(before.after(&operation));
        self.history.push(self.tree().clone());
        self.tally.operations += 1;
        self.tally.rollbacks += u64::from(matches!(operation, Operation::RollBack { .. }));
        let was_rolling_back = engine.filesystem().is_rolling_back();
        if let Err(error) = self.outlive(workload::perform(engine.filesystem(), &operation))? {
            if engine.filesystem().is_rolling_back() {
                // The command ends here, and the next mount goes on.
                self.excuse(engine, &error, error.errno(), self.is_filled_by_others);
                if was_rolling_back {
                    self.possible.pop();
                    return Ok(());
                }
                self.machine.kill();
                return Err(Stopped);
            }
            let only_frees = match operation {
                Operation::Remove { .. } | Operation::Truncate { .. } => {
                    before.snapshots.is_empty()
                }
                _ => matches!(operation, Operation::DeleteSnapshots { .. }),
            };
            self.excuse(engine, &error, error.errno(), self.is_low_on_space && !only_frees);
            self.possible.pop();
        }
        Ok(())
    }

    /// Returns whether the sync was acknowledged.
    pub(crate) fn sync(&mut self, engine: &Engine) -> Result<bool, Stopped> {
        log::info!("sync");
        // The daemon's timer commits in full, where `fsync` may leave inline writes.
        let outcome = match self.rng.u8(..3) {
            0 => engine.store().commit().map_err(Into::into),
            _ => engine.filesystem().sync(),
        };
        let outcome = self.outlive(outcome)?;
        match &outcome {
            Ok(()) => self.possible = vec![self.tree().clone()],
            Err(error) => self.excuse(engine, error, error.errno(), self.is_filled_by_others),
        }
        Ok(outcome.is_ok())
    }

    fn close(&mut self, engine: &Engine) -> Result<(), Stopped> {
        log::info!("close");
        match self.outlive(engine.close())? {
            Ok(()) => self.possible = vec![self.tree().clone()],
            Err(fault) => self.excuse(engine, &fault, fault.errno(), self.is_filled_by_others),
        }
        Ok(())
    }

    /// Within the pool's protection, a failure is excused only by a lack of space or of a majority.
    pub(crate) fn excuse(
        &mut self,
        engine: &Engine,
        error: &dyn std::error::Error,
        errno: i32,
        may_lack_space: bool,
    ) {
        log::info!("refused: {error}");
        let lacks_backends = self.is_in_outage || self.has_lost_majority(engine);
        let is_fair =
            (errno == libc::ENOSPC && may_lack_space) || (errno == libc::EIO && lacks_backends);
        assert!(is_fair, "a call failed without cause: {error}");
        self.tally.fair_errors += 1;
    }

    /// Whether the pool has stopped writing so as not to split, as one of three backends does when
    /// it loses the two that parity covers.
    pub(crate) fn has_lost_majority(&self, engine: &Engine) -> bool {
        let all = engine.pool().members();
        let is_growing = all.iter().any(|member| member.health() == Health::Joining);
        match engine.pool().check_writable() {
            Ok(()) => false,
            // Backends that are being added make no majority of those that were there before.
            Err(Fault::TooFewBackends { members, .. }) if is_growing => {
                2 * self.harmed.len() > members
            }
            Err(_) => 2 * self.harmed.len() > all.len(),
        }
    }

    pub(crate) fn read_back(&mut self, engine: &Engine) -> Result<(), Stopped> {
        log::info!("read back");
        let observed = self.outlive(ObservedTree::of(engine.filesystem()))?;
        identify(observed, std::slice::from_ref(self.tree()));
        Ok(())
    }

    /// Lets a second pass, in which the daemon would look at the backends and do some work.
    pub(crate) fn tick(&mut self, engine: &Engine) -> Result<Step, Stopped> {
        self.machine.pass_time(Duration::from_secs(1));
        engine.pool().watch();
        let step = self.outlive(engine.step())?;
        let status = engine.status();
        log::info!("tick: {step:?}, survives {}, {:?}", status.survives, status.jobs);
        engine.take_events();
        if self.harmed.len() <= self.protection {
            let owed = self.protection - self.harmed.len();
            assert!(status.survives >= owed, "protection fell below {owed}: {status:?}");
            assert!(status.damaged_files.is_empty(), "whole files are called damaged: {status:?}");
        }
        Ok(step)
    }
}

/// Requires that everything could be read, and returns the one of `trees` that it is.
pub(crate) fn identify(observed: Result<ObservedTree, crate::fs::Error>, trees: &[Tree]) -> Tree {
    let observed = observed.unwrap_or_else(|error| panic!("the tree cannot be listed: {error}"));
    if let Some((path, ranges)) = observed.unreadable() {
        panic!("{path} cannot be read at {ranges:?}");
    }
    find(&observed, trees)
}

/// The one of `trees` that agrees with all that could be read.
pub(crate) fn find(observed: &ObservedTree, trees: &[Tree]) -> Tree {
    let found = trees.iter().rev().find(|tree| observed.difference(tree).is_none());
    found.cloned().unwrap_or_else(|| {
        let how = observed.difference(&trees[0]).unwrap_or_default();
        panic!("the tree is none of the {} that it may be; against the oldest, {how}", trees.len())
    })
}
