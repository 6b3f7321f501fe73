//! Planning reads by file: the extents ahead of a reader tell the store what to fetch.
//!
//! Nothing depends on it. It holds no view, so what it finds may be out of date, and its failures
//! are left to the read that wants the bytes.

use super::overlap::{Overlap, allocated_in};
use crate::catalog::AsOf;
use crate::fs::{Filesystem, InodeId};

/// A file shorter than this is likely to be followed by the one that was written after it.
const FOLLOWED_BY_ADDRESS_BYTES: u64 = 32 << 20;
/// The kernel asks for a file shorter than this all at once.
const FOLLOWED_BY_FILE_BYTES: u64 = 1 << 20;

impl Filesystem {
    /// Notes that `read` is about to be read, and starts fetching what is likely to be next.
    pub(in crate::fs) fn read_ahead(&self, id: InodeId, size_bytes: u64, read: &Overlap) {
        let read_ahead = self.store.read_ahead();
        let is_followed = size_bytes >= FOLLOWED_BY_FILE_BYTES;
        for piece in read.pieces().filter(|_| size_bytes < FOLLOWED_BY_ADDRESS_BYTES) {
            // That one long file is read says nothing of the next.
            read_ahead.follow_address(piece.span, if is_followed { piece.end() } else { 0 });
        }
        if is_followed
            && let Some(ahead) = read_ahead.follow_file(id.0, read.range.clone(), size_bytes)
        {
            let (number, own) = id.split();
            match allocated_in(
                &AsOf { rows: self.catalog(), number },
                own,
                ahead.clone(),
                self.limits().window_extents,
            ) {
                Ok((pieces, _)) => read_ahead.fetch(pieces.iter().map(|it| it.extent.span)),
                Err(error) => log::debug!("not reading ahead: {error}"),
            }
            self.note_use(id, size_bytes, ahead);
        }
    }
}
