//! The format of a log record. Each record starts a block, and its numbers are little-endian.
//!
//! ```text
//! 0          8       16         24       32
//! | checksum | nonce | sequence | length | Changes, in postcard ... | zeros to the block's end
//!             \__________ XXH3-64 covers this much _______________/
//! ```

use std::io;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::cipher;
use crate::backend::{BLOCK_BYTES, Backend, Buffer, FileName, Host};
use crate::catalog::changes::Changes;
use crate::crypto::Key;

const HEADER_BYTES: usize = 32;
const MAX_BODY_BYTES: usize = 32 << 20;
/// A commit with more changes than this makes a checkpoint instead of a record.
pub(crate) const MAX_CHANGES_BYTES: usize = MAX_BODY_BYTES - 2 * BLOCK_BYTES;

pub(crate) fn file(second: bool) -> FileName {
    FileName::direct(if second { "catalog/log.1" } else { "catalog/log.0" })
}

/// Identifies the record that is expected next, and the file that it is in.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Position {
    /// Chosen at random by each writer, so that the records of earlier writers are ignored.
    pub(crate) nonce: u64,
    pub(crate) sequence: u64,
    pub(crate) in_second_file: bool,
}

pub(crate) fn frame(at: Position, body: &[u8]) -> Vec<u8> {
    let mut record = [0, at.nonce, at.sequence, body.len() as u64].map(u64::to_le_bytes).concat();
    record.extend_from_slice(body);
    let checksum = XxHash3_64::oneshot(&record[8..]);
    record[..8].copy_from_slice(&checksum.to_le_bytes());
    record
}

/// The record for `changes`. If it is encrypted, it fills its last block, which hides their length.
pub(crate) fn encode(at: Position, changes: &[u8], key: Option<&Key>, host: &dyn Host) -> Vec<u8> {
    let Some(key) = key else { return frame(at, changes) };
    let (mut padded, other_bytes) = (changes.to_vec(), HEADER_BYTES + cipher::OVERHEAD_BYTES);
    padded.resize((other_bytes + changes.len()).next_multiple_of(BLOCK_BYTES) - other_bytes, 0);
    frame(at, &cipher::encrypt(key, (at.nonce, at.sequence), &padded, host))
}

/// The checksum and whole length of the record that `bytes` begin, if it is the one expected.
fn parse_header(bytes: &[u8], expected: Position) -> Option<(u64, usize)> {
    let words = bytes.first_chunk::<HEADER_BYTES>()?.as_chunks::<8>().0;
    let [checksum, nonce, sequence, length] =
        [0, 1, 2, 3].map(|word| u64::from_le_bytes(words[word]));
    let is_expected =
        nonce == expected.nonce && sequence == expected.sequence && length <= MAX_BODY_BYTES as u64;
    is_expected.then(|| (checksum, HEADER_BYTES + length as usize))
}

/// The record that `bytes` begin, if it is whole and the one expected.
pub(crate) fn verified(bytes: &[u8], expected: Position) -> Option<&[u8]> {
    let (checksum, length) = parse_header(bytes, expected)?;
    bytes.get(..length).filter(|record| XxHash3_64::oneshot(&record[8..]) == checksum)
}

/// The changes in the record that `bytes` begin, if it is whole and the one expected. With a `key`, it
/// must also be authentic.
pub(crate) fn parse(bytes: &[u8], expected: Position, key: Option<&Key>) -> Option<Changes> {
    let body = &verified(bytes, expected)?[HEADER_BYTES..];
    match key {
        Some(key) => {
            Changes::decode(&cipher::decrypt(key, (expected.nonce, expected.sequence), body)?)
        }
        None => Changes::decode(body),
    }
}

/// The blocks of the record at `offset`, if it is whole and the one expected.
pub(crate) fn read_record(
    backend: &dyn Backend,
    file: &FileName,
    expected: Position,
    offset: u64,
) -> io::Result<Option<Buffer>> {
    let read = |blocks: usize| {
        let mut buffer = Buffer::zeroed(blocks);
        backend.read(file, offset, &mut buffer).map(|_| buffer)
    };
    let mut record = read(1)?;
    let Some((_, length)) = parse_header(&record, expected) else {
        return Ok(None);
    };
    if length > BLOCK_BYTES {
        record = read(length.div_ceil(BLOCK_BYTES))?;
    }
    Ok(verified(&record, expected).is_some().then_some(record))
}
