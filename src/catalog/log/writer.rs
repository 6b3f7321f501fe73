//! Appending records to the log.

use std::io::IoSlice;
use std::sync::Arc;

use super::record::{Position, encode, file};
use crate::backend::{BLOCK_BYTES, Buffer};
use crate::pool::{Fault, Link, Pool};

/// A log file is extended with zeros in steps of this size, since syncing an overwrite is cheaper
/// than syncing an append.
pub(crate) const GROWTH_BYTES: u64 = 256 << 10;
/// On a disk with less free space than this, a log file grows only by its records.
const LEAST_FREE_BYTES_FOR_GROWTH: u64 = 16 << 20;

pub(crate) struct LogWriter {
    next: Position,
    offset: u64,
    /// How far the current file has been extended since the last switch.
    grown_bytes: u64,
}

impl LogWriter {
    pub(crate) fn new(nonce: u64) -> Self {
        Self { next: Position { nonce, ..Position::default() }, offset: 0, grown_bytes: 0 }
    }

    /// How much has been written since the last switch.
    pub(crate) fn len_bytes(&self) -> u64 {
        self.offset
    }

    /// Switches to the other file, whose records must no longer be needed by the next append.
    pub(crate) fn switch(&mut self) -> Position {
        self.next.in_second_file ^= true;
        (self.offset, self.grown_bytes) = (0, 0);
        self.next
    }

    /// Makes `changes` durable on all of `links`. After a failure, switch before appending again.
    ///
    /// The log never draws on a reserve file. If a disk is full, the commit makes a checkpoint instead.
    pub(crate) fn append(
        &mut self,
        pool: &Pool,
        links: &[Link],
        changes: &[u8],
    ) -> Result<(), Fault> {
        let key = pool.labelled_key();
        let record = Buffer::padded(&encode(self.next, changes, key.as_ref(), &**pool.host()));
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
            let has_space = link.member().space().free_bytes >= LEAST_FREE_BYTES_FOR_GROWTH;
            link.write_catalog(move |backend| {
                let parts = parts.each_ref().map(|part| IoSlice::new(part));
                backend.write(&file, offset, if has_space { &parts } else { &parts[..1] })?;
                backend.sync(&file)
            })
        });
        pool.wait_comparing_latency(requests.collect()).into_iter().collect()
    }
}
