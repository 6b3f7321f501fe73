//! Reading the log back when a pool is opened.

use std::io;

use super::record::{Position, file, parse, read_record, verified};
use crate::backend::{BLOCK_BYTES, Backend, Buffer};
use crate::catalog::changes::Changes;
use crate::pool::{Fault, LogRange, MemberId, Pool, WriterId};

/// How many blocks are read at once where records are only counted.
const SKIMMED_BLOCKS: usize = 256;

/// Returns everything logged from `start` on, and tells the pool where the log ended. Each record is
/// taken from any member that has it intact.
pub(crate) fn replay(pool: &Pool, start: Position) -> Result<Changes, Fault> {
    let (mut changes, mut next) = (Changes::default(), start);
    let mut members_at_end: Vec<_> = pool.members().iter().map(|member| member.id()).collect();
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
        members_at_end.retain(|member| lacking.contains(member));
        next.in_second_file ^= true;
    }
    pool.labels().inherit_log(next.sequence, &members_at_end);
    Ok(changes)
}

enum Search {
    /// A record's changes, and the space that it takes in the file.
    Found(Changes, u64),
    LackedBy(Vec<MemberId>),
}

/// The log ends where no member has the next record and at least one replica confirms that.
fn find_record(pool: &Pool, expected: Position, offset: u64) -> Result<Search, Fault> {
    let (mut lacking, mut is_confirmed) = (Vec::new(), false);
    for link in pool.catalog_sources() {
        // A transient error must not end the log early, so each replica gets a second chance.
        let file = move || file(expected.in_second_file);
        let read =
            || link.read(move |backend| read_record(backend, &file(), expected, offset)).wait();
        match read().or_else(|_| read()) {
            Ok(Some(record)) => match parse(&record, expected, pool.labelled_key().as_ref()) {
                Some(changes) => return Ok(Search::Found(changes, record.len() as u64)),
                // No crash leaves a record with a valid checksum and the wrong contents.
                None => link.member().count_checksum_errors(1),
            },
            Ok(None) => {
                lacking.push(link.member().id());
                is_confirmed |= pool.has_replica(link.member());
            }
            Err(_) => {}
        }
    }
    is_confirmed
        .then_some(Search::LackedBy(lacking))
        .ok_or_else(|| Fault::damaged("the intent log"))
}

/// The records that one backend holds from `start` on, as far as they can be read.
pub(crate) fn own_range(backend: &dyn Backend, start: Position) -> LogRange {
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
fn skim(backend: &dyn Backend, first: Position, offset: u64) -> io::Result<(u64, u64)> {
    let file = file(first.in_second_file);
    let Some(first_record) = read_record(backend, &file, first, offset)? else {
        return Ok((0, 0));
    };
    let first_bytes = first_record.len() as u64;
    let mut buffer = Buffer::scratch(SKIMMED_BLOCKS);
    let len = backend.read(&file, offset + first_bytes, &mut buffer)?;
    let window = &buffer[..len - len % BLOCK_BYTES];
    let (mut records, mut at) = (1, 0);
    while let Some(record) = verified(
        &window[at..],
        Position { sequence: first.sequence.wrapping_add(records), ..first },
    ) {
        (records, at) = (records + 1, at + record.len().next_multiple_of(BLOCK_BYTES));
    }
    Ok((records, first_bytes + at as u64))
}
