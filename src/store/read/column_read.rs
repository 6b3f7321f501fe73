//! One request for blocks of one column.
//!
//! Neighbouring blocks are read by one call. What comes back has not been verified.

use super::condition::Urgency;
use crate::backend::{BLOCK_BYTES, Backend, Buffer, FileName};
use crate::pool::{Fault, Link, Request};

/// One block of one of the stripes that are being fetched.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Place {
    pub(crate) stripe: usize,
    pub(crate) cell: usize,
    pub(crate) slice: usize,
}

/// Blocks of one column in the order they are stored, each with its position in the file.
pub(super) type Batch = Vec<(usize, Place)>;

pub(super) struct ColumnRead {
    link: Link,
    column: usize,
    batch: Batch,
    request: Request<(Buffer, usize)>,
}

pub(super) struct Reply {
    pub(super) link: Link,
    pub(super) batch: Batch,
    /// The blocks in order, and how many of them the file reaches to.
    pub(super) blocks: Result<(Buffer, usize), Fault>,
}

impl ColumnRead {
    pub(super) fn start(
        link: Link,
        file: FileName,
        column: usize,
        batch: Batch,
        urgency: Urgency,
    ) -> Self {
        let runs: Vec<_> = batch
            .chunk_by(|first, second| first.0 + 1 == second.0)
            .map(|run| (run[0].0, run.len()))
            .collect();
        let blocks = batch.len();
        let read = move |backend: &dyn Backend| {
            let (mut buffer, mut done) = (Buffer::scratch(blocks), 0);
            for (position, len) in runs {
                let out = &mut buffer[done * BLOCK_BYTES..][..len * BLOCK_BYTES];
                let read = backend.read(&file, (position * BLOCK_BYTES) as u64, out)? / BLOCK_BYTES;
                done += read;
                if read < len {
                    break;
                }
            }
            Ok((buffer, done))
        };
        let request =
            if urgency == Urgency::Hurried { link.read(read) } else { link.read_in_bulk(read) };
        Self { link, column, batch, request }
    }

    pub(super) fn column(&self) -> usize {
        self.column
    }

    /// Whether the backend answers soon, waiting that long if need be.
    pub(super) fn is_fast(&self) -> bool {
        self.request.is_fast()
    }

    pub(super) fn wait(self) -> Reply {
        Reply { blocks: self.request.wait(), link: self.link, batch: self.batch }
    }
}
