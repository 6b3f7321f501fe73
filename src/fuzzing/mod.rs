//! Hostile bytes for each parser, shared by the property tests and the targets in `fuzz/`.
//!
//! Each function may be given anything, and panics only where twillfs has a bug. A checksum would
//! stop nearly all random input at the door, so the stored formats are also tried in sound frames, and
//! by [`pool`] as edits to a real pool, with the checksums made right again.

mod edit;
mod specimen;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, LazyLock};

use crate::backend::simulated::Machine;
use crate::backend::{Backend, Limits};
use crate::catalog::{Key, RowKey, Version, log, read_log};
use crate::crypto::{KeySlot, Keyring, NewSlot, Secret, SlotKind};
use crate::daemon::MountOptions;
use crate::daemon::protocol::{self, Call};
use crate::fs;
use crate::import::{self, Journal};
use crate::jobs::Status;
use crate::pool::label::{self, Label};
use crate::store::fuzzing::decode_edited_frames;
use crate::store::{Address, Segment};
use edit::Edit;
use specimen::{Specimen, Use};

/// The first byte of the key of each of the store's rows is below this.
const STORE_TAGS_END: u8 = 16;
const CONTROL_LIMIT_BYTES: u64 = 1 << 16;

/// A label: as it is, inside a sound frame, and as edits to a real one. And the anchor in one.
pub fn label(bytes: &[u8]) {
    static REAL: LazyLock<Vec<u8>> = LazyLock::new(|| Specimen::new().label());
    static EMPTY: LazyLock<Arc<dyn Backend>> = LazyLock::new(|| {
        let machine = Machine::new(0);
        machine.host().open(&machine.add_disk()).expect("the disk is there")
    });
    let mut edited = REAL.clone();
    Edit::all(bytes).for_each(|edit| edit.apply(&mut edited));
    for bytes in [
        bytes,
        &label::frame(1, 0, bytes),
        &label::frame(2, 0, bytes),
        &label::frame(2, 0, &edited),
    ] {
        if let Ok(label) = Label::decode(bytes) {
            assert_eq!(Label::decode(&label.encode()).ok(), Some(label));
        }
    }
    read_log(&**EMPTY, bytes);
}

/// A record of the log or of an overflow file: as it is, and inside a sound frame.
pub fn log(bytes: &[u8]) {
    let start = log::Position::default();
    for bytes in [bytes, &log::frame(start, bytes)] {
        if let Some(changes) = log::parse(bytes, start, None) {
            assert_eq!(
                log::parse(&log::frame(start, &changes.encode()), start, None),
                Some(changes)
            );
        }
    }
}

/// A segment's row.
pub fn segment(bytes: &[u8]) {
    let record = postcard::from_bytes(bytes).ok();
    if let Some(segment) = record.and_then(|record| Segment::from_row(Address(0), record)) {
        let stored_bytes: u64 =
            (0..segment.shape().width()).map(|column| segment.file_bytes(column)).sum();
        let members = BTreeSet::from_iter(segment.members());
        assert_eq!(members.len(), segment.shape().width());
        assert!(segment.span().len > 0 && stored_bytes >= segment.data_bytes());
    }
}

/// Frames and their row of the index: either as it is, and both as edits to real ones.
pub fn frames(bytes: &[u8]) {
    for is_encrypted in [false, true] {
        decode_edited_frames(is_encrypted, |row, _| *row = bytes.to_vec());
        decode_edited_frames(is_encrypted, |_, stored| _ = stored.splice(..0, bytes.to_vec()));
        decode_edited_frames(is_encrypted, |row, stored| {
            for edit in Edit::all(bytes) {
                edit.apply(if edit.target < 128 { row } else { stored });
            }
        });
    }
}

/// A key file, a keyring as it is and as edits to a real one, and a record of an encrypted log.
pub fn keys(bytes: &[u8]) {
    let limits = Limits { passphrase_memory_bytes: 8 << 10, ..Limits::default() };
    let host = Machine::new(0).host_with(limits, None);
    let (recovery_slot, recovery_key) = NewSlot::for_recovery(&*host);
    let passphrase = Secret::parse(bytes).unwrap_or_else(|_| recovery_key.clone());
    assert_eq!(Secret::parse(&passphrase.as_key_file()).as_ref(), Ok(&passphrase));
    let slots = [NewSlot::for_passphrase(&passphrase, &*host).unwrap(), recovery_slot];
    let (keyring, key) = Keyring::create(0, &slots, &*host).unwrap();
    assert_eq!(keyring.slots()[0].open(&passphrase, 0), Ok(Some(key.clone())));

    let mut edited = postcard::to_stdvec(&keyring).unwrap();
    Edit::all(bytes).for_each(|edit| edit.apply(&mut edited));
    // A plausible slot may still take a gigabyte and many seconds to try.
    let is_cheap =
        |slot: &&KeySlot| !matches!(slot.kind, SlotKind::Passphrase { memory_kib: 65.., .. });
    let keyrings = [bytes, &edited].map(|bytes| postcard::from_bytes::<Keyring>(bytes).ok());
    for keyring in keyrings.iter().flatten().filter(|keyring| keyring.is_plausible()) {
        for slot in keyring.slots().iter().filter(is_cheap) {
            for secret in [&passphrase, &recovery_key] {
                assert!(slot.open(secret, 0).unwrap().is_none_or(|opened| opened == key));
            }
        }
    }
    let start = log::Position::default();
    assert_eq!(log::parse(&log::frame(start, bytes), start, Some(&key)), None);
}

/// A row of the tree or of a snapshot: its key as a version spells it, and then its value.
pub fn row(mut bytes: &[u8]) {
    if let Some(key) = RowKey::decode(&mut bytes) {
        fs::parse_row(&Version { key, number: 0, value: Some(bytes.to_vec()) });
    }
}

/// Edits to a pool, which is then checked, read, written, rolled back or left to its jobs. The first
/// byte says which: a fuzzer gets further with many short trials than with few that do it all.
pub fn pool(bytes: &[u8]) {
    if let Some((choice, bytes)) = bytes.split_first() {
        edited_pool(choice % 3, bytes).exercise(&[Use::ALL[usize::from(choice / 3) % 5]]);
    }
}

/// `kind` says whether the edits go to the labels, to any rows in the log, or to the store's rows and
/// the checksum tables.
fn edited_pool(kind: u8, bytes: &[u8]) -> Specimen {
    let (specimen, edits) = (Specimen::new(), Edit::all(bytes));
    match kind {
        0 => edits.for_each(|edit| specimen.edit_labels(edit.target, |body| edit.apply(body))),
        1 => specimen.edit_rows(|rows| edits.for_each(|edit| edit.apply_to_some_row(rows))),
        _ => {
            let (of_tables, of_rows): (Vec<_>, Vec<_>) = edits.partition(|edit| edit.target >= 192);
            specimen.edit_rows(|rows| {
                let mut others: BTreeMap<_, _> = rows.split_off(&vec![STORE_TAGS_END]);
                of_rows.iter().for_each(|edit| edit.apply_to_some_row(rows));
                rows.append(&mut others);
            });
            for edit in of_tables {
                specimen.edit_end_of_column(edit.target, |block| edit.apply(block));
            }
        }
    }
    specimen
}

/// An import's journal: as it is, and as edits to a real one.
pub fn journal(bytes: &[u8]) {
    static REAL: LazyLock<Vec<u8>> = LazyLock::new(|| import::fuzzing::real_journal().encode());
    let mut edited = REAL.clone();
    Edit::all(bytes).for_each(|edit| edit.apply(&mut edited));
    for journal in [bytes, &edited].into_iter().filter_map(Journal::decode) {
        let encoded = journal.encode();
        assert_eq!(Journal::decode(&encoded).map(|it| it.encode()), Some(encoded));
        import::fuzzing::resume(journal);
    }
}

/// What a daemon and its client may be sent over the control socket.
pub fn control(bytes: &[u8]) {
    let line = [bytes, b"\n"].concat();
    let mut input = &line[..];
    while let Ok(Some(call)) = protocol::receive::<Call>(&mut input, CONTROL_LIMIT_BYTES) {
        assert_eq!(serde_json::from_slice(&serde_json::to_vec(&call).unwrap()).ok(), Some(call));
    }
    if let Ok(Some(Ok::<Status, String>(status))) =
        protocol::receive(&line[..], CONTROL_LIMIT_BYTES)
    {
        assert_eq!(
            serde_json::from_slice(&serde_json::to_vec(&status).unwrap()).ok(),
            Some(status)
        );
    }
}

/// The argument of `-o`.
pub fn options(bytes: &[u8]) {
    let (strict, sloppy) = (MountOptions::parse(bytes, false), MountOptions::parse(bytes, true));
    match strict {
        Ok(options) => {
            assert!(sloppy.is_ok() && options.engine.cache_bytes > 0);
            assert!(!options.commit.is_zero() && !options.engine.access.io_timeout.is_zero());
            // A timer that cannot be added to the clock would end the mount when first used.
            let timers = [
                options.commit,
                options.engine.access.io_timeout,
                options.engine.background.spare_after,
            ];
            assert!(
                timers.iter().all(|timer| std::time::Instant::now().checked_add(*timer).is_some())
            );
        }
        Err(error) => {
            assert!(!error.to_string().contains(char::is_control), "{error:?} is not inert")
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::select;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// Mostly the words of one of the fuzzer's dictionaries, strung together.
    fn phrase(dictionary: &str) -> impl Strategy<Value = Vec<u8>> + use<> {
        let unquote = |line: &str| serde_json::from_str::<String>(line).unwrap().into_bytes();
        let words = select(dictionary.lines().map(unquote).collect::<Vec<_>>());
        vec(prop_oneof![9 => words, 1 => vec(any::<u8>(), 0..3)], 0..10)
            .prop_map(|words| words.concat())
    }

    #[test]
    fn the_specimen_can_be_read_until_it_is_edited() {
        let specimen = Specimen::new();
        specimen.edit_labels(u8::MAX, |_| {});
        specimen.edit_rows(|_| {});
        assert_eq!(specimen.exercise(&Use::ALL), specimen::FILE_BYTES);
        let specimen = Specimen::new();
        specimen.edit_rows(|rows| rows.retain(|key, _| key[0] >= STORE_TAGS_END));
        assert_eq!(specimen.exercise(&Use::ALL), 0);
    }

    #[test]
    fn absurd_numbers_in_any_row_are_borne() {
        let numbers = [u64::MAX, u64::MAX >> 1].map(|it| postcard::to_stdvec(&it).unwrap());
        let mut rows = specimen::Rows::new();
        Specimen::new().edit_rows(|all| rows = all.clone());
        for (key, value) in rows.iter().filter_map(|(key, value)| Some((key, value.as_ref()?))) {
            // The last byte of each number, as far as the counts reach.
            let ends = (0..value.len().min(20)).filter(|at| value[*at] < 0x80);
            let mut start = 0;
            for end in ends {
                for number in &numbers {
                    let edited = [&value[..start], number, &value[end + 1..]].concat();
                    let specimen = Specimen::new();
                    specimen.edit_rows(|rows| _ = rows.insert(key.clone(), Some(edited)));
                    specimen.exercise(&Use::ALL);
                }
                start = end + 1;
            }
        }
    }

    #[test]
    fn a_label_may_give_the_catalog_any_length() {
        let number = |number: u64| postcard::to_stdvec(&number).unwrap();
        let (label, mut tried) = (Specimen::new().label(), 0);
        // No other number in a label is a whole count of pages in three bytes.
        let is_length = |bytes: &[u8]| {
            postcard::take_from_bytes::<u64>(bytes)
                .is_ok_and(|(len, rest)| rest.is_empty() && len >= 1 << 14 && len % 4096 == 0)
        };
        for at in (0..label.len() - 3).filter(|at| is_length(&label[*at..][..3])) {
            for pages in 4..64 {
                let specimen = Specimen::new();
                specimen.edit_labels(u8::MAX, |body| {
                    body.splice(at..at + 3, number(pages * 4096));
                });
                specimen.exercise(&[Use::Change]);
                tried += 1;
            }
        }
        assert!(tried > 0);
        // As the fuzzer found it.
        pool(b"\x06\x14\x01\x99\xa0\x8f\x9e\x10\x03\xb6^^^^\xb6\xfa^^^^^^J\x05\xcbh\x9e\x982\x004iii");
    }

    #[test]
    fn overlapping_extents_and_misspelt_keys_give_errors() {
        const EXTENTS_TAG: u8 = 21;
        for last_key_bytes in [&[100][..], &[0, 0]] {
            let specimen = Specimen::new();
            specimen.edit_rows(|rows| {
                for (key, value) in
                    rows.clone().into_iter().filter(|(key, _)| key[0] == EXTENTS_TAG)
                {
                    rows.insert([&key[..2], last_key_bytes].concat(), value);
                }
            });
            assert_eq!(specimen.exercise(&Use::ALL), 0);
        }
    }

    #[test]
    fn the_real_journal_is_sound_and_bears_an_edit_of_each_kind_anywhere() {
        let real = import::fuzzing::real_journal().encode();
        assert!(Journal::decode(&real).is_some());
        for position in 0..u8::try_from(real.len()).expect("edits reach all of it") {
            for verb in 0..8 {
                for value in [0, 1, 2, 63, b'.', b'/', u8::MAX] {
                    journal(&[0, position, verb, value]);
                }
            }
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn any_label_is_borne(bytes in vec(any::<u8>(), 0..16)) {
            label(&bytes);
            edited_pool(0, &bytes).exercise(&Use::ALL);
        }

        #[test]
        fn any_log_is_borne(bytes in vec(any::<u8>(), 0..24)) {
            log(&bytes);
            edited_pool(1, &bytes).exercise(&Use::ALL);
        }

        #[test]
        fn any_segment_is_borne(bytes in vec(any::<u8>(), 0..24)) {
            segment(&bytes);
            edited_pool(2, &bytes).exercise(&Use::ALL);
        }

        #[test]
        fn any_frames_are_borne(bytes in vec(any::<u8>(), 0..24)) {
            frames(&bytes);
        }

        #[test]
        fn any_keys_are_borne(bytes in vec(any::<u8>(), 0..24)) {
            keys(&bytes);
        }

        #[test]
        fn any_one_use_of_an_edited_pool_is_borne(bytes in vec(any::<u8>(), 0..12)) {
            pool(&bytes);
        }

        #[test]
        fn any_row_is_borne(tag in 16..40_u8, key in vec(1..=u8::MAX, 0..4), value in vec(any::<u8>(), 0..40)) {
            row(&[&[tag], &key[..], &[0, 0], &value].concat());
        }

        #[test]
        fn any_journal_is_borne(bytes in vec(any::<u8>(), 0..16)) {
            journal(&bytes);
        }

        #[test]
        fn any_control_message_is_borne(bytes in phrase(include_str!("control.dict"))) {
            control(&bytes);
        }

        #[test]
        fn any_options_are_borne(bytes in phrase(include_str!("options.dict"))) {
            options(&bytes);
        }
    }
}
