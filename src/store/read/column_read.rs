//! One request for blocks of one column, and what a fetch knows about each column.
//!
//! Adjacent blocks are read by one call. The blocks that are returned have not been verified.

use crate::backend::{Backend, BlockRuns, FileName, ReadBlocks};
use crate::pool::{Link, Request};

/// Whether a fetch reads from parity to avoid waiting, and which queue its requests go to.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ReadPriority {
    /// An application is waiting, so slow backends are bypassed.
    Foreground,
    /// Slow backends are bypassed too, but requests go to the bulk queue, which avoids seeks.
    ReadAhead,
    /// Requests go to the bulk queue, and are waited for however long they take.
    Background,
}

/// What a fetch knows about a column. Within one fetch, a column never becomes healthy again.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ColumnState {
    Healthy,
    /// Its backend is known to be slow. It is bypassed unless another column has to be.
    Slow,
    /// Its backend has just kept a read waiting, so it is read only if there is no other way.
    Late,
    /// A read failed, so it is read a block at a time to find the bad blocks.
    Faulty,
    /// Its backend is present, but its file is missing.
    FileMissing,
    /// Its backend is missing, or the column has not been written yet.
    Offline,
}

/// One block of one of the stripes that are being fetched.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct BlockId {
    pub(crate) stripe: usize,
    pub(crate) cell: usize,
    pub(crate) slice: usize,
}

/// Blocks of one column in the order they are stored, each with its position in the file.
pub(super) type ColumnBlocks = Vec<(usize, BlockId)>;

pub(super) struct ColumnRead {
    pub(super) link: Link,
    pub(super) column: usize,
    pub(super) batch: ColumnBlocks,
    pub(super) request: Request<ReadBlocks>,
}

impl ColumnRead {
    pub(super) fn start(
        link: Link,
        file: FileName,
        column: usize,
        batch: ColumnBlocks,
        priority: ReadPriority,
    ) -> Self {
        let runs = batch.chunk_by(|first, second| first.0 + 1 == second.0);
        let wanted =
            BlockRuns { file, runs: runs.map(|run| run[0].0..run[0].0 + run.len()).collect() };
        let read = move |backend: &dyn Backend| backend.read_runs(&wanted);
        let request = match priority {
            ReadPriority::Foreground => link.read(read),
            ReadPriority::ReadAhead | ReadPriority::Background => link.read_in_bulk(read),
        };
        Self { link, column, batch, request }
    }
}
