//! The intent log: committed changes that no checkpoint holds yet, on every holder.
//!
//! There are two files. A checkpoint switches to the other one and starts at its beginning, so
//! commits go on while it runs. Each record starts a block, and its numbers are little-endian.
//!
//! ```text
//! 0          8       16         24       32
//! | checksum | nonce | sequence | length | Changes, in postcard ... | zeros to the block's end
//!             \__________ XXH3-64 covers this much _______________/
//! ```

use std::io::{self, IoSlice};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::changes::Changes;
use crate::backend::{BLOCK_BYTES, Backend, Buffer, FileName, is_out_of_space};
use crate::pool::{Fault, Link, LogRange, MemberId, Pool, Reserve, WriterId, write_using_reserve};

const HEADER_BYTES: usize = 32;
/// Changes larger than this go by a checkpoint instead.
pub(super) const MAX_BODY_BYTES: usize = 32 << 20;
/// The file is written ahead in steps of this, since syncing an overwrite is cheaper than syncing
/// growth.
pub(super) const GROWTH_BYTES: u64 = 256 << 10;
/// A disk with less free than this has better uses for it than writing ahead.
const GROWTH_SPACE_BYTES: u64 = 16 << 20;
/// How much is read at once where records are only counted.
const SKIMMED_BLOCKS: usize = 256;

pub(super) fn file(second: bool) -> FileName {
    FileName::direct(if second { "catalog/log.1" } else { "catalog/log.0" })
}

/// Where a run of records starts.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Start {
    /// Drawn by each writer, so that what earlier ones left in the files does not count.
    nonce: u64,
    sequence: u64,
    pub(super) in_second_file: bool,
}

impl Start {
    pub(super) fn new(nonce: u64, in_second_file: bool) -> Self {
        Self { nonce, sequence: 0, in_second_file }
    }
}

/// The end of the log, where records are added.
pub(super) struct Log {
    next: Start,
    offset: u64,
    grown_bytes: u64,
}

impl Log {
    pub(super) fn new(nonce: u64) -> Self {
        Self { next: Start::new(nonce, false), offset: 0, grown_bytes: 0 }
    }

    /// What has been written since the last switch.
    pub(super) fn len_bytes(&self) -> u64 {
        self.offset
    }

    /// Turns to the other file, whose records must no longer be needed by the time one is added.
    pub(super) fn switch(&mut self) -> Start {
        self.next.in_second_file ^= true;
        (self.offset, self.grown_bytes) = (0, 0);
        self.next
    }

    /// Makes `body` durable on all of `links`. After a failure, switch before adding any more.
    ///
    /// A mount after a crash has to put the `replayed_bytes` of the whole log somewhere, and another
    /// program may have filled the disks by then. So the reserve first grows to hold them.
    pub(super) fn append(
        &mut self,
        pool: &Pool,
        links: &[Link],
        body: &[u8],
        replayed_bytes: u64,
    ) -> Result<(), Fault> {
        let record = Buffer::padded(&frame(self.next, body));
        let (file, offset) = (file(self.next.in_second_file), self.offset);
        self.next.sequence += 1;
        self.offset += record.len() as u64;
        let mut growth_blocks = 0;
        if self.offset > self.grown_bytes {
            self.grown_bytes = self.offset.next_multiple_of(GROWTH_BYTES);
            growth_blocks = (self.grown_bytes - self.offset) as usize / BLOCK_BYTES;
        }
        let parts = Arc::new([record, Buffer::zeroed(growth_blocks)]);
        let requests = links.iter().map(|link| {
            let (file, parts) = (file.clone(), Arc::clone(&parts));
            let space = link.member().space();
            let count = if space.free_bytes < GROWTH_SPACE_BYTES { 1 } else { 2 };
            link.write_catalog(move |backend| {
                if replayed_bytes > Reserve::Catalog.size_bytes(space.total_bytes) {
                    Reserve::Catalog.cover(backend, replayed_bytes)?;
                }
                let parts = parts.each_ref().map(|part| IoSlice::new(part));
                match backend.write(&file, offset, &parts[..count]) {
                    Err(error) if is_out_of_space(&error) => {
                        write_using_reserve(
                            backend,
                            Reserve::FOR_RECORDS,
                            &file,
                            offset,
                            &parts[..1],
                        )?;
                    }
                    written => written?,
                }
                backend.sync(&file)
            })
        });
        pool.race(requests.collect()).into_iter().collect()
    }
}

pub(crate) fn frame(at: Start, body: &[u8]) -> Vec<u8> {
    let mut record = [0, at.nonce, at.sequence, body.len() as u64].map(u64::to_le_bytes).concat();
    record.extend_from_slice(body);
    let checksum = XxHash3_64::oneshot(&record[8..]);
    record[..8].copy_from_slice(&checksum.to_le_bytes());
    record
}

/// The checksum and whole length of the record that `bytes` begin, if it is the one expected.
fn parse_header(bytes: &[u8], expected: Start) -> Option<(u64, usize)> {
    let words = bytes.first_chunk::<HEADER_BYTES>()?.as_chunks::<8>().0;
    let [checksum, nonce, sequence, length] =
        [0, 1, 2, 3].map(|word| u64::from_le_bytes(words[word]));
    let is_expected =
        nonce == expected.nonce && sequence == expected.sequence && length <= MAX_BODY_BYTES as u64;
    is_expected.then(|| (checksum, HEADER_BYTES + length as usize))
}

/// The record that `bytes` begin, if it is whole and the one expected.
fn verified(bytes: &[u8], expected: Start) -> Option<&[u8]> {
    let (checksum, length) = parse_header(bytes, expected)?;
    bytes.get(..length).filter(|record| XxHash3_64::oneshot(&record[8..]) == checksum)
}

/// The changes in the record that `bytes` begin, if it is whole and the one expected.
pub(crate) fn parse(bytes: &[u8], expected: Start) -> Option<Changes> {
    Changes::decode(&verified(bytes, expected)?[HEADER_BYTES..])
}

/// Everything logged from `start` on, which the pool is told that it takes over. Each record is
/// taken from any member that has it whole.
pub(super) fn replay(pool: &Pool, start: Start) -> Result<Changes, Fault> {
    let (mut changes, mut next) = (Changes::default(), start);
    let mut witnesses: Vec<_> = pool.members().iter().map(|member| member.id()).collect();
    for _ in 0..2 {
        let mut offset = 0;
        let lacking = loop {
            match find_record(pool, next, offset)? {
                Search::Found(record, len_bytes) => {
                    changes.absorb(record);
                    offset += len_bytes;
                    next.sequence = next.sequence.wrapping_add(1);
                }
                Search::LackedBy(members) => break members,
            }
        };
        witnesses.retain(|member| lacking.contains(member));
        next.in_second_file ^= true;
    }
    pool.inherit_log(next.sequence, &witnesses);
    Ok(changes)
}

enum Search {
    /// A record's changes, and the room that it takes in the file.
    Found(Changes, u64),
    LackedBy(Vec<MemberId>),
}

/// The log ends where no member has the next record and a holder can vouch for that.
fn find_record(pool: &Pool, expected: Start, offset: u64) -> Result<Search, Fault> {
    let (mut lacking, mut is_vouched_for) = (Vec::new(), false);
    for link in pool.catalog_sources() {
        // A passing error must not end the log early, so each copy gets a second chance.
        let file = move || file(expected.in_second_file);
        let read =
            || link.read(move |backend| read_record(backend, &file(), expected, offset)).wait();
        match read().or_else(|_| read()) {
            Ok(Some((changes, len_bytes))) => return Ok(Search::Found(changes, len_bytes)),
            Ok(None) => {
                lacking.push(link.member().id());
                is_vouched_for |= pool.has_replica(link.member());
            }
            Err(_) => {}
        }
    }
    is_vouched_for
        .then_some(Search::LackedBy(lacking))
        .ok_or_else(|| Fault::damaged("the intent log"))
}

/// The records that one backend holds from `start` on, as far as they can be read.
pub(super) fn own_range(backend: &dyn Backend, start: Start) -> LogRange {
    let mut next = start;
    for _ in 0..2 {
        let mut offset = 0;
        loop {
            let skim = || skim(backend, next, offset);
            match skim().or_else(|_| skim()) {
                Ok((0, _)) => break,
                Ok((records, len_bytes)) => {
                    next.sequence = next.sequence.wrapping_add(records);
                    offset += len_bytes;
                }
                Err(error) => {
                    log::debug!("a backend's log is taken to end where it fails: {error}");
                    break;
                }
            }
        }
        next.in_second_file ^= true;
    }
    LogRange { writer: WriterId(start.nonce), start: start.sequence, end: next.sequence }
}

/// Counts the record at `offset` and those that one more read shows, and says how long they are.
fn skim(backend: &dyn Backend, first: Start, offset: u64) -> io::Result<(u64, u64)> {
    let file = file(first.in_second_file);
    let Some((_, first_bytes)) = read_record(backend, &file, first, offset)? else {
        return Ok((0, 0));
    };
    let mut buffer = Buffer::scratch(SKIMMED_BLOCKS);
    let len = backend.read(&file, offset + first_bytes, &mut buffer)?;
    let window = &buffer[..len - len % BLOCK_BYTES];
    let (mut records, mut at) = (1, 0);
    while let Some(record) =
        verified(&window[at..], Start { sequence: first.sequence.wrapping_add(records), ..first })
    {
        (records, at) = (records + 1, at + record.len().next_multiple_of(BLOCK_BYTES));
    }
    Ok((records, first_bytes + at as u64))
}

/// The changes in the record at `offset`, if it is whole and the one expected, and its length.
pub(super) fn read_record(
    backend: &dyn Backend,
    file: &FileName,
    expected: Start,
    offset: u64,
) -> io::Result<Option<(Changes, u64)>> {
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
    Ok(parse(&record, expected).map(|changes| (changes, record.len() as u64)))
}
