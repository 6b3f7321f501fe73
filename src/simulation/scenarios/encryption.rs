//! Encrypting a pool with the power cut after every write, and someone who changes its labels.

use crate::backend::simulated::Unplug;
use crate::engine::{Engine, Options};
use crate::jobs::{EncryptionState, FramingChange, JobControl, Request};
use crate::pool::label::Label;
use crate::pool::{Access, Credential, Refusal};
use crate::simulation::model::{Noise, Operation};
use crate::simulation::rig::{FILE, Rig, keys, write};
use crate::simulation::secrets::{find_plaintext, require_no_plaintext};

/// Starts or resumes the conversion, and lets it run.
fn encrypt(rig: &Rig, engine: &Engine) {
    let is_plain = engine.status().encryption == EncryptionState::Off;
    let key_slots = Vec::from_iter(is_plain.then(|| keys().slot));
    let framing = FramingChange { compression: None, key_slots };
    let request = Request::Convert { code: None, parity: None, width: None, framing };
    if engine.request(&request, false).is_ok() {
        (0..2).for_each(|_| rig.work(engine));
    }
}

/// A pool that has planted bytes in its columns, its pages and its log.
fn plain_pool() -> Rig {
    let (mut rig, engine) = Rig::new(1);
    let noise = Noise { seed: 2, len: 300 };
    rig.change_and_sync(&engine, &Operation::SetXattr { path: FILE.into(), noise });
    rig.change_and_sync(&engine, &write(3, 500));
    engine.close().unwrap();
    for prefix in ["catalog/pages", "catalog/log", "segments"] {
        let found = rig.disks.iter().find_map(|disk| find_plaintext(&rig.machine, disk, prefix));
        assert!(found.is_some(), "nothing is planted in {prefix}");
    }
    rig
}

fn encrypted_pool() -> Rig {
    let rig = plain_pool();
    let engine = rig.open(Access::default());
    encrypt(&rig, &engine);
    assert_eq!(engine.status().encryption, EncryptionState::On);
    engine.close().unwrap();
    rig
}

/// Changes both labels of the first `count` backends, and corrects their checksums.
fn forge_labels(rig: &Rig, count: usize, edit: impl Fn(&mut Label)) {
    for disk in &rig.disks[..count] {
        let backend = rig.machine.host().open(disk).unwrap();
        for slot in 0..2 {
            let mut label = Label::read_slot(&*backend, slot).unwrap();
            label.state.stamp.sequence += 1;
            edit(&mut label);
            label.write(&*backend).unwrap();
        }
    }
}

/// Makes the first key slot name the other cipher.
fn change_cipher(label: &mut Label) {
    let keyring = &mut label.state.member_list.encryption.as_mut().unwrap().keyring;
    let mut bytes = postcard::to_stdvec(keyring).unwrap();
    // It follows the count of the slots, and the slot's number and kind.
    bytes[3] ^= 1;
    *keyring = postcard::from_bytes(&bytes).unwrap();
}

const FORGERIES: [fn(&mut Label); 3] = [
    |label| label.state.anchor.clear(),
    |label| label.state.member_list.encryption = None,
    change_cipher,
];

#[test]
fn a_conversion_that_is_cut_anywhere_loses_nothing_and_resumes_to_leave_no_plaintext() {
    let rig = plain_pool();
    for changes in 0.. {
        let copy = rig.fork();
        let (engine, process) = (copy.open(Access::default()), copy.machine.process());
        copy.machine.kill_after(Some(changes));
        encrypt(&copy, &engine);
        let is_uncut = copy.machine.process() == process;
        copy.machine.cut_power();
        let degraded = copy.fork();
        degraded.machine.unplug(&rig.disks[changes as usize % rig.disks.len()], Unplug::Move);
        degraded.survives_a_power_cut();

        let engine = copy.open(Access::default());
        require_no_plaintext(&copy.machine, &engine.status());
        encrypt(&copy, &engine);
        let status = engine.status();
        assert_eq!(status.encryption, EncryptionState::On, "cut after {changes}: {status:?}");
        copy.machine.cut_power();
        require_no_plaintext(&copy.machine, &status);
        copy.survives_a_power_cut();
        if is_uncut {
            return assert!(changes > 50);
        }
    }
}

#[test]
fn a_backend_that_is_restored_from_before_the_conversion_loses_its_plaintext() {
    let rig = plain_pool();
    let backup = rig.machine.image(&rig.disks[0]);
    let engine = rig.open(Access::default());
    encrypt(&rig, &engine);
    engine.close().unwrap();
    rig.machine.restore(&rig.disks[0], &backup);
    assert!(find_plaintext(&rig.machine, &rig.disks[0], "").is_some());

    let engine = rig.open(Access::default());
    (0..3).for_each(|_| rig.work(&engine));
    assert_eq!(find_plaintext(&rig.machine, &rig.disks[0], ""), None);
}

#[test]
fn one_forged_label_is_left_out() {
    let rig = encrypted_pool();
    for forgery in FORGERIES {
        let copy = rig.fork();
        forge_labels(&copy, 1, forgery);
        let warnings = copy.open(Access::default()).status().warnings;
        assert!(warnings[0].contains("changed by someone without the key"), "{warnings:?}");
        copy.survives_a_power_cut();
    }
}

#[test]
fn a_pool_whose_labels_are_all_forged_is_refused_and_not_written() {
    let rig = encrypted_pool();
    let options =
        Options { credential: Some(Credential::Secret(keys().secret)), ..Options::default() };
    let refusals = FORGERIES.map(|forgery| {
        let copy = rig.fork();
        forge_labels(&copy, copy.disks.len(), forgery);
        let changes = copy.machine.changes();
        let refusal = Engine::open(copy.machine.host(), &copy.disks, &options).err();
        assert_eq!(copy.machine.changes(), changes);
        refusal.expect("the pool has opened")
    });
    use Refusal::{NotEncrypted, Tampered, WrongKey};
    assert!(matches!(refusals, [Tampered, NotEncrypted, WrongKey { .. }]), "{refusals:?}");
}

/// Otherwise whoever kept such a label could put it back at any time, with pages of their own.
#[test]
fn the_first_label_with_key_slots_points_to_an_encrypted_catalog() {
    let rig = plain_pool();
    let engine = rig.open(Access::default());
    engine.control(JobControl::Pause).unwrap();
    encrypt(&rig, &engine);
    assert_eq!(engine.status().encryption, EncryptionState::Converting);
    for disk in &rig.disks {
        assert_eq!(find_plaintext(&rig.machine, disk, "catalog"), None);
    }
}
