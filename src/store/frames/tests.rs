use std::borrow::Cow;

use super::index::place;
use super::*;
use crate::backend::simulated::Machine;
use crate::backend::{BLOCK_BYTES, Limits};
use crate::crypto::{Key, Keyring, NewSlot};
use crate::pool::Compression;
use crate::store::base::{Address, Span};

const START: Address = Address(1 << 30);
const FRAME_BYTES: usize = 16 * BLOCK_BYTES;

fn key(machine: &Machine) -> Key {
    let host = machine.host();
    Keyring::create(1, &[NewSlot::for_recovery(&*host).0], &*host).unwrap().1
}

fn random_bytes(rng: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    std::iter::repeat_with(|| rng.u8(..)).take(len).collect()
}

/// Runs of zeros, of text and of random bytes.
fn mixed_bytes(rng: &mut fastrand::Rng, blocks: usize) -> Vec<u8> {
    let mut data = Vec::new();
    while data.len() < blocks * BLOCK_BYTES {
        let (len, highest) = (rng.usize(1..100_000), rng.choice([0, 15, 255]).unwrap());
        data.extend(std::iter::repeat_with(|| rng.u8(..=highest)).take(len));
    }
    data.truncate(blocks * BLOCK_BYTES);
    data
}

fn decoded(frame: &Frame, key: Option<&Key>, stored: &[u8]) -> Option<Vec<u8>> {
    let mut out = vec![0; frame.span.len as usize];
    decode(frame, key, |range| Cow::Borrowed(&stored[range]), &mut out).then_some(out)
}

#[test]
fn any_span_comes_back_from_the_bytes_that_the_index_names() {
    let (machine, mut rng) = (Machine::new(1), fastrand::Rng::with_seed(1));
    for round in 0..200 {
        let key = (round % 2 == 0).then(|| key(&machine));
        let compression = if round % 8 < 2 { Compression::OFF } else { Compression::ZSTD };
        let framer = Framer::new(&machine.host_with(Limits::shrunk(&mut rng), None));
        let data = mixed_bytes(&mut rng.fork(), rng.usize(1..80));
        let group = framer.encode(START, &data, compression, key.as_ref());
        let (frames, stored) =
            (place(&group.entries, START, 0).unwrap(), group.stored.as_deref().unwrap_or(&data));
        assert!(key.is_some() || stored.len() <= data.len());
        let mut shares_bytes = 0;
        for frame in &frames {
            assert!(!frame.is_plain() || frame.stored.start % BLOCK_BYTES == 0);
            let wanted = Span { start: frame.span.start + rng.u64(..frame.span.len), len: 5000 };
            let part = frame.needed_for(wanted);
            assert_eq!(
                decoded(&part, key.as_ref(), stored).unwrap(),
                data[part.span.bytes_from(START)]
            );
            assert_eq!(frame.depending_on(&part.stored), Some(part.span));
            assert_eq!(frame.stored_bytes_before(frame.span.start), shares_bytes);
            shares_bytes = frame.stored_bytes_before(frame.span.end());
        }
        assert_eq!(shares_bytes, stored.len() as u64);
    }
}

#[test]
fn a_changed_or_moved_frame_is_refused() {
    let (machine, mut rng) = (Machine::new(1), fastrand::Rng::with_seed(1));
    let (key, framer) = (key(&machine), Framer::new(&machine.host()));
    for data in [vec![7; BLOCK_BYTES], random_bytes(&mut rng, BLOCK_BYTES)] {
        let group = framer.encode(START, &data, Compression::ZSTD, Some(&key));
        let (frame, stored) = (&place(&group.entries, START, 0).unwrap()[0], group.stored.unwrap());
        assert_eq!(decoded(frame, Some(&key), &stored), Some(data));
        for index in frame.stored.clone() {
            let mut changed = stored.to_vec();
            changed[index] ^= 1;
            assert_eq!(decoded(frame, Some(&key), &changed), None);
        }
        let moved = &place(&group.entries, START + BLOCK_BYTES as u64, 0).unwrap()[0];
        assert_eq!(decoded(moved, Some(&key), &stored), None);
        assert_eq!(decoded(frame, None, &stored), None);
    }
}

#[test]
fn a_decompression_bomb_is_refused() {
    let bomb =
        zstd::stream::encode_all(std::io::Read::take(std::io::repeat(0), 1 << 30), 1).unwrap();
    let bytes = bomb.len() as u32;
    let frames =
        |blocks| place(&[Entry::Group(None), Entry::Compressed { blocks, bytes }], START, 0);
    assert_eq!(frames(1 << 18), None);
    assert_eq!(decoded(&frames(32).unwrap()[0], None, &bomb), None);
}

#[test]
fn data_compresses_however_much_random_data_came_before() {
    let (machine, mut rng) = (Machine::new(1), fastrand::Rng::with_seed(1));
    let framer = Framer::new(&machine.host());
    let mut compresses = |period_bytes: usize, highest: u8| {
        let period: Vec<_> = (0..period_bytes).map(|_| rng.u8(..=highest)).collect();
        let frame: Vec<_> = period.into_iter().cycle().take(FRAME_BYTES).collect();
        framer.encode(START, &frame, Compression::ZSTD, None).stored.is_some()
    };
    assert!((0..300).all(|_| !compresses(FRAME_BYTES, 255)));
    assert!(compresses(FRAME_BYTES, 31));
    let repeating: Vec<_> = (0..100).map(|_| compresses(1000, 255)).collect();
    assert!(repeating[65..].iter().all(|is_compressed| *is_compressed));
}

#[test]
fn the_padding_of_encrypted_frames_does_not_show_their_compressed_size() {
    let machine = Machine::new(1);
    let (key, framer) = (key(&machine), Framer::new(&machine.host()));
    let stored = framer.encode(START, &[0; FRAME_BYTES], Compression::ZSTD, Some(&key)).stored;
    assert!(stored.unwrap().iter().filter(|byte| **byte == 0).count() < 64);
}
