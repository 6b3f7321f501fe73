//! Reading files back from the backends, with no byte from dirty memory or from an earlier read.
//!
//! The cache is only ever filled from the backends. So the files are first evicted from the cache,
//! and then fetched through it, one batch of windows ahead of the reading.

use std::iter;
use std::ops::Range;

use super::overlap::{Overlap, allocated_in};
use super::read::LocatedRange;
use crate::backend::BLOCK_BYTES;
use crate::fs::{Error, Filesystem, InodeId, Result};
use crate::store::{Bytes, Span};

const WINDOW_BYTES: u64 = 1 << 20;
/// How many commits one window may need, when it keeps being written or moved, before its read
/// fails.
const MAX_COMMITS: usize = 8;

/// A part of a file that starts on a block boundary, and where its bytes were when it was found.
struct ReadWindow {
    range: Range<u64>,
    spans: Vec<Span>,
}

/// The offset of a window with its bytes, or `None` at the end of the file.
type WindowResult<'a> = Result<Option<(u64, &'a [u8])>>;

impl Filesystem {
    /// Passes the contents of `files` to `visit` in order, skipping long holes, until `visit`
    /// returns false. Each file ends with `None` or an error. Dirty bytes are committed first.
    pub(crate) fn read_back(
        &self,
        files: &[InodeId],
        mut visit: impl FnMut(InodeId, WindowResult) -> bool,
    ) {
        let windows =
            || files.iter().flat_map(|&id| self.windows(id).map(move |found| (id, found)));
        let spans_of = |found: &Result<Option<ReadWindow>>| match found {
            Ok(Some(window)) => window.spans.clone(),
            _ => Vec::new(),
        };
        windows()
            .flat_map(|(_, found)| spans_of(&found))
            .for_each(|span| self.store.reader.cache.forget(span));

        let reader = &self.store.reader;
        let batch_bytes = (reader.read_ahead_limit_bytes() / 2).max(1);
        let mut upcoming = windows();
        let mut fetch_batch = || {
            let (mut batch, mut spans, mut bytes) = (Vec::new(), Vec::new(), 0);
            while bytes < batch_bytes
                && let Some((id, found)) = upcoming.next()
            {
                let window_spans = spans_of(&found);
                bytes += window_spans.iter().map(|span| span.len).sum::<u64>().max(1);
                spans.extend(window_spans);
                batch.push((id, found));
            }
            reader.read_ahead(spans);
            batch
        };

        let (mut buffer, mut failed) = (vec![0; WINDOW_BYTES as usize], None);
        let mut next = fetch_batch();
        while !next.is_empty() {
            for (id, found) in std::mem::replace(&mut next, fetch_batch()) {
                if failed == Some(id) {
                    continue;
                }
                let found = match found {
                    Ok(Some(ReadWindow { range, .. })) => {
                        let out = &mut buffer[..(range.end - range.start) as usize];
                        self.read_stored(id, range.start, out).map(|()| Some((range.start, &*out)))
                    }
                    end => end.map(|_| None),
                };
                failed = found.is_err().then_some(id);
                if !visit(id, found) {
                    return;
                }
            }
        }
    }

    /// The windows of a file, and then `None` or an error.
    fn windows(&self, id: InodeId) -> impl Iterator<Item = Result<Option<ReadWindow>>> {
        let mut from = Some(0);
        iter::from_fn(move || {
            let found = self.window_after(id, from.take()?);
            from = found.iter().flatten().map(|window| window.range.end).next();
            Some(found)
        })
    }

    fn window_after(&self, id: InodeId, from: u64) -> Result<Option<ReadWindow>> {
        if id.is_in_snapshot() {
            return Err(Error::InSnapshot);
        }
        let Some(data) = self.seek_data(id, from)? else {
            return Ok(None);
        };
        let start = from.max(data - data % BLOCK_BYTES as u64);
        let range = start..(start + WINDOW_BYTES).min(self.attributes(id)?.size_bytes);
        let (pieces, _) =
            self.catalog().with_view(|view| allocated_in(&view, id, range.clone(), usize::MAX))?;
        let spans = pieces.iter().map(|piece| piece.extent.span).collect();
        Ok((!range.is_empty()).then_some(ReadWindow { range, spans }))
    }

    /// Fills `out` from segments, and with zeros where the file has no bytes.
    fn read_stored(&self, id: InodeId, offset: u64, mut out: &mut [u8]) -> Result<()> {
        let (end, mut position, mut commits) = (offset + out.len() as u64, offset, 0);
        while position < end {
            let (located, overlap) = self.catalog().with_view(|view| {
                let overlap = Overlap::find(&view, id, position..end)?;
                LocatedRange::new(&self.store, &overlap).map(|located| (located, overlap))
            })?;

            if !located.is_stored() {
                drop(located);
                commits += 1;
                if commits > MAX_COMMITS {
                    return Err(Error::Invalid("it keeps being written to"));
                }
                self.store.commit()?;
                continue;
            }
            let take = &mut |bytes: Bytes| bytes.copy_to(&mut out);
            located.read(|piece, take| piece.read_once(take), take)?;
            position = overlap.range.end;
        }
        Ok(())
    }
}
