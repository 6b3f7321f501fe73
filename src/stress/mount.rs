//! What the threads of one mount share.

use std::fmt::Debug;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use crate::backend::simulated::Machine;
use crate::engine::Engine;
use crate::fs::{Error, Filesystem};

pub(super) struct Mount<'a> {
    pub machine: &'a Machine,
    pub engine: &'a Engine,
    /// Whether the disks are so small that calls may be refused for lack of space.
    pub may_fill: bool,
    /// The process on the machine that has the pool open.
    process: u64,
    clock: AtomicU64,
    /// Every call that had ended by this time has been acknowledged as durable.
    durable_until: AtomicU64,
    is_ending: AtomicBool,
}

/// The process has been killed, so the outcome of a call means nothing.
pub(super) struct Killed;

impl<'a> Mount<'a> {
    pub(super) fn new(machine: &'a Machine, engine: &'a Engine, may_fill: bool) -> Self {
        let (clock, durable_until, is_ending) = (1.into(), 0.into(), false.into());
        Self {
            machine,
            engine,
            may_fill,
            process: machine.process(),
            clock,
            durable_until,
            is_ending,
        }
    }

    pub(super) fn fs(&self) -> &Filesystem {
        self.engine.filesystem()
    }

    pub(super) fn now(&self) -> u64 {
        self.clock.fetch_add(1, SeqCst)
    }

    /// Makes a call, and returns the times around it too.
    pub(super) fn timed<T>(&self, call: impl FnOnce() -> T) -> (T, RangeInclusive<u64>) {
        let start = self.now();
        let outcome = call();
        (outcome, start..=self.now())
    }

    pub(super) fn is_killed(&self) -> bool {
        self.machine.process() != self.process
    }

    /// Whether the threads are to make further calls.
    pub(super) fn goes_on(&self) -> bool {
        !self.is_ending.load(SeqCst) && !self.is_killed()
    }

    pub(super) fn end(&self) {
        self.is_ending.store(true, SeqCst);
    }

    /// Requires that a call has succeeded, unless the process has been killed.
    #[track_caller]
    pub(super) fn require<T, E: Debug>(&self, outcome: Result<T, E>) -> Result<T, Killed> {
        match outcome {
            Ok(value) => Ok(value),
            Err(_) if self.is_killed() => Err(Killed),
            Err(error) => panic!("a call failed with {error:?}: {:#?}", self.engine.status()),
        }
    }

    /// The same, but gives `None` for a call that was rightly refused for lack of space.
    #[track_caller]
    pub(super) fn unless_full<T>(&self, outcome: Result<T, Error>) -> Result<Option<T>, Killed> {
        match outcome {
            Err(error) if self.may_fill && error.errno() == libc::ENOSPC => Ok(None),
            outcome => self.require(outcome).map(Some),
        }
    }

    pub(super) fn sync(&self) -> Result<(), Killed> {
        let start = self.now();
        self.require(self.fs().sync())?;
        self.durable_until.fetch_max(start, SeqCst);
        Ok(())
    }

    pub(super) fn durable_until(&self) -> u64 {
        self.durable_until.load(SeqCst)
    }
}
