//! Hostile bytes for the frame index and for the frames themselves.

use std::borrow::Cow;

use super::base::{Address, Column, Fixed64, Framing, Segment, Span};
use super::frames::{FrameRow, Framer, decode};
use crate::backend::BLOCK_BYTES;
use crate::backend::simulated::Machine;
use crate::code::{Code, Raid5Layout, Shape};
use crate::crypto::{Keyring, NewSlot};
use crate::pool::{Compression, MemberId};

const BLOCKS: usize = 20;

/// Frames some data, lets `edit` change its row of the index and its stored bytes, and decodes what the
/// row then describes. Encrypted frames must give the right data or none.
pub(crate) fn decode_edited_frames(
    is_encrypted: bool,
    edit: impl FnOnce(&mut Vec<u8>, &mut Vec<u8>),
) {
    let host = Machine::new(0).host();
    let slots = [NewSlot::for_recovery(&*host).0];
    let key = is_encrypted.then(|| Keyring::create(0, &slots, &*host).expect("a slot is given").1);
    let mut data: Vec<_> = (0..BLOCKS * BLOCK_BYTES).map(|at| (at / 7 % 13) as u8).collect();
    fastrand::Rng::with_seed(0).fill(&mut data[16 * BLOCK_BYTES..]);
    let group = Framer::new(&host).encode(Address(0), &data, Compression::ZSTD, key.as_ref());
    let mut stored = group.stored.expect("the data compresses").to_vec();
    let (segment, stored_bytes) = (segment(stored.len() / BLOCK_BYTES, is_encrypted), stored.len());
    let mut row =
        postcard::to_stdvec(&FrameRow { first_block: 0, entries: group.entries }).unwrap();

    edit(&mut row, &mut stored);
    stored.resize(stored_bytes, 0);
    let row = postcard::from_bytes::<FrameRow>(&row).ok();
    for frame in row.and_then(|row| row.frames(&segment, Address(0))).unwrap_or_default() {
        let last_byte = Span { start: frame.span.start + (frame.span.len - 1), len: 1 };
        assert_eq!(frame.depending_on(&(0..stored_bytes)), Some(frame.span));
        assert!(frame.stored_bytes_before(frame.span.end()) <= stored_bytes as u64);
        for part in [frame.needed_for(last_byte), frame] {
            let mut out = vec![0; part.span.len as usize];
            let is_valid = decode(&part, key.as_ref(), |at| Cow::Borrowed(&stored[at]), &mut out);
            assert!(!(is_valid && is_encrypted) || out == data[part.span.bytes_from(Address(0))]);
        }
    }
}

fn segment(stored_blocks: usize, is_encrypted: bool) -> Segment {
    let shape = Shape::new(Code::Code56, Raid5Layout::default(), 2, 1).expect("that is a shape");
    let columns = [0, 1].map(|id| Column { member: MemberId(id), serial: Fixed64(id) });
    let framing = Framing { compression: Compression::ZSTD, is_encrypted };
    let mut segment = Segment::empty(Address(0), shape, columns.into(), framing);
    segment.push_framed(BLOCKS);
    segment.push_stripe(stored_blocks);
    segment
}
