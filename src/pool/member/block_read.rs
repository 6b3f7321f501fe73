//! Reading blocks of a file from a member, without a hand-off to its threads where that is possible.
//!
//! Only a complete and timely read takes the shortcut. Any other is repeated on the member's threads,
//! which count its errors and notice if it hangs.

use std::time::Duration;

use super::link::{FAST_RESPONSE, Link, Request};
use crate::backend::{BlockRuns, ReadBlocks, SubmittedRead};

/// A read of blocks that is under way.
pub(crate) enum BlockRead {
    Submitted(Link, BlockRuns, Box<SubmittedRead>),
    Queued(Request<ReadBlocks>),
}

impl Link {
    /// Starts a read that an application is waiting for.
    pub(crate) fn read_blocks(&self, wanted: BlockRuns) -> BlockRead {
        match self.open_backend().and_then(|backend| backend.submit_read(&wanted)) {
            Some(submitted) => BlockRead::Submitted(self.clone(), wanted, submitted.into()),
            None => BlockRead::Queued(self.read(move |backend| wanted.read_from(backend))),
        }
    }

    /// Starts a read that comes after all earlier bulk reads. Its runs are in flight together.
    pub(crate) fn read_blocks_in_bulk(&self, wanted: BlockRuns) -> BlockRead {
        BlockRead::Queued(self.read_in_bulk(move |backend| {
            match backend.submit_read(&wanted).and_then(|mut read| read.wait(Duration::MAX)) {
                Some(buffer) => Ok((buffer, wanted.blocks())),
                None => wanted.read_from(backend),
            }
        }))
    }
}

impl BlockRead {
    /// Waits for no longer than [`Request::is_fast`] would, and returns a request that began when this did.
    pub(crate) fn into_request(self) -> Request<ReadBlocks> {
        match self {
            Self::Queued(request) => request,
            Self::Submitted(link, wanted, mut read) => match read.wait(FAST_RESPONSE) {
                Some(buffer) => Request::answered(link, (buffer, wanted.blocks())),
                None => link.read(move |backend| wanted.read_from(backend)).backdated(read.age()),
            },
        }
    }
}
