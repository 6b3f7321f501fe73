//! Upgrading the labels of releases 0.1 and 0.2 to format 2, with the power cut at every write.
//!
//! Those releases refuse a pool if either slot of any backend has a later version. Otherwise they
//! use whichever slot is valid, and write with a majority of the backends.

use std::io::IoSlice;
use std::path::Path;

use crate::backend::simulated::Unplug;
use crate::backend::{Buffer, FileName, LABEL_FILES};
use crate::engine::{Engine, Options};
use crate::pool::Access;
use crate::pool::label::{FORMAT_VERSION, Label, format_1, frame};
use crate::simulation::rig::{Rig, write};

#[derive(Clone, Copy, PartialEq)]
enum Release {
    V0_1,
    V0_2,
}

impl Rig {
    /// A pool with the labels of `release`, which was killed with a record in its log.
    fn left_by(release: Release, metadata: usize) -> Self {
        let (mut rig, engine) = Self::with_metadata(0, metadata);
        rig.change_and_sync(&engine, &write(1, 100));
        rig.machine.cut_power();
        for disk in &rig.disks {
            rig.slots(disk).iter().for_each(|(_, label)| rig.store_label(disk, label, release));
        }
        rig
    }

    fn store_label(&self, disk: &Path, label: &Label, release: Release) {
        let body = format_1::releases::encode(label, release == Release::V0_2);
        let backend = self.machine.host().open(disk).unwrap();
        let file = FileName::direct(LABEL_FILES[label.slot()]);
        backend.write(&file, 0, &[IoSlice::new(&Buffer::padded(&frame(1, 0, &body)))]).unwrap();
        backend.sync(&file).unwrap();
    }

    /// The version and the label of each valid slot.
    fn slots(&self, disk: &Path) -> Vec<(u32, Label)> {
        let backend = self.machine.host().open(disk).unwrap();
        let read = |name| {
            let mut bytes = Buffer::zeroed(4);
            backend.read(&FileName::direct(name), 0, &mut bytes).unwrap();
            let version = u32::from_le_bytes(*bytes[16..].first_chunk().unwrap());
            Some((version, Label::decode(&bytes).ok()?))
        };
        LABEL_FILES.into_iter().filter_map(read).collect()
    }

    /// How many backends have a valid slot of `version`.
    fn count_with(&self, version: u32) -> usize {
        let has_slot = |disk: &Path| self.slots(disk).iter().any(|slot| slot.0 == version);
        self.disks.iter().filter(|disk| has_slot(disk)).count()
    }

    fn highest_sequence(&self) -> u64 {
        let slots = self.disks.iter().flat_map(|disk| self.slots(disk));
        slots.map(|(_, label)| label.state.stamp.sequence).max().unwrap()
    }

    /// Runs `action` on copies of the pool, with the power cut after each write in turn until it
    /// finishes. `check` gets each copy with all backends plugged in, and whether it finished.
    fn cut_during(&self, action: impl Fn(&Self) -> Option<Engine>, check: impl Fn(&Self, bool)) {
        for changes in 0.. {
            let copy = self.fork();
            let process = copy.machine.process();
            copy.machine.kill_after(Some(changes));
            let engine = action(&copy);
            let has_finished = copy.machine.process() == process;
            assert!(engine.is_some() || !has_finished, "the pool failed by itself");
            copy.machine.kill_after(None);
            copy.machine.cut_power();
            drop(engine);
            copy.disks.iter().for_each(|disk| copy.machine.replug(disk));
            check(&copy, has_finished);
            if has_finished {
                return;
            }
        }
    }

    fn try_open(&self) -> Option<Engine> {
        Engine::open(self.machine.host(), &self.disks, &Options::default()).ok()
    }

    /// Requires that a mount brings every backend online and upgrades it, and that nothing is lost.
    #[track_caller]
    fn finishes_the_upgrade(&self) {
        let engine = self.open(Access::default());
        let pool = engine.pool();
        assert!(pool.members().iter().all(|member| member.is_online()), "{:?}", pool.warnings());
        assert_eq!(self.count_with(1), 0);
        self.survives_a_power_cut();
    }
}

#[test]
fn reading_and_checking_an_old_pool_change_nothing() {
    for release in [Release::V0_1, Release::V0_2] {
        let rig = Rig::left_by(release, 0);
        let changes = rig.machine.changes();
        let engine = rig.open(Access { read_only: true, ..Access::default() });
        assert_eq!(engine.store().catalog().verify(false).unwrap().found, 0);
        engine.close().unwrap();
        assert_eq!((rig.machine.changes(), rig.count_with(FORMAT_VERSION)), (changes, 0));
        rig.survives_a_power_cut();
    }
}

#[test]
fn a_mount_without_a_quorum_upgrades_nothing() {
    let rig = Rig::left_by(Release::V0_2, 0);
    rig.disks[1..].iter().for_each(|disk| rig.machine.unplug(disk, Unplug::Move));
    let changes = rig.machine.changes();
    assert!(rig.open(Access::default()).pool().is_read_only());
    assert_eq!(rig.machine.changes(), changes);
}

#[test]
fn old_releases_are_locked_out_before_a_new_state_is_durable() {
    for (release, metadata) in [(Release::V0_1, 0), (Release::V0_2, 0), (Release::V0_2, 1)] {
        let rig = Rig::left_by(release, metadata);
        let (backends, old_sequence) = (rig.disks.len(), rig.highest_sequence());
        for absent in [&rig.disks[..0], &rig.disks[..1], &rig.disks[backends - 1..]] {
            let upgrade = |copy: &Rig| {
                absent.iter().for_each(|disk| copy.machine.unplug(disk, Unplug::Move));
                copy.try_open()
            };
            rig.cut_during(upgrade, |copy, is_mounted| {
                if copy.highest_sequence() > old_sequence {
                    assert!(2 * (backends - copy.count_with(FORMAT_VERSION)) <= backends);
                }
                // Rows can be logged from now on, so not even a damaged slot may let them in.
                if is_mounted {
                    assert_eq!(copy.count_with(1), absent.len());
                }
                copy.finishes_the_upgrade();
            });
        }
    }
}

#[test]
fn a_backend_that_missed_the_upgrade_is_upgraded_when_it_returns() {
    for release in [Release::V0_1, Release::V0_2] {
        let mut rig = Rig::left_by(release, 0);
        rig.machine.unplug(&rig.disks[0], Unplug::Move);
        let engine = rig.open(Access::default());
        rig.change_and_sync(&engine, &write(2, 200));
        engine.close().unwrap();
        let rejoin = |copy: &Rig| {
            let engine = copy.try_open()?;
            copy.machine.replug(&copy.disks[0]);
            copy.pass_a_minute(&engine);
            engine.store().commit().ok().map(|()| engine)
        };
        rig.cut_during(rejoin, |copy, has_rejoined| {
            assert!(copy.count_with(1) <= usize::from(!has_rejoined));
            copy.finishes_the_upgrade();
        });
    }
}

/// Only the older slot shows that such a state may never have been acknowledged, and the upgrade
/// overwrites that slot.
#[test]
fn a_state_that_release_0_1_left_on_one_backend_does_not_make_it_diverge() {
    let rig = Rig::left_by(Release::V0_1, 0);
    let disk = &rig.disks[0];
    let mut label = Label::read(&*rig.machine.host().open(disk).unwrap()).unwrap();
    label.writes += 1;
    label.state.stamp.sequence += 1;
    rig.store_label(disk, &label, Release::V0_1);
    rig.cut_during(Rig::try_open, |copy, _| {
        // If that write is torn, nothing is left to prove that the backend belongs.
        if copy.slots(disk).len() < 2 {
            return;
        }
        copy.machine.unplug(disk, Unplug::Move);
        copy.open(Access::default()).close().unwrap();
        copy.machine.replug(disk);
        copy.finishes_the_upgrade();
    });
}
