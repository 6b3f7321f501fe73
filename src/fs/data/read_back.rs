//! Reading files as the backends have them, with no byte from dirty memory or an earlier read.
//!
//! The cache is only ever filled from the backends. So what it holds of the files is dropped first,
//! and they are then fetched through it, one turn ahead of the reading.

use std::iter;
use std::ops::Range;

use super::located::LocatedRange;
use super::overlap::{Overlap, allocated_in};
use crate::backend::BLOCK_BYTES;
use crate::fs::{Error, Filesystem, InodeId, Result};
use crate::store::{Located, Span};

const WINDOW_BYTES: u64 = 1 << 20;
/// How often a window may be found to have been written or moved since the last commit.
const MOST_COMMITS: usize = 8;

/// A part of a file that starts on a block boundary, and where its bytes were when it was found.
struct Window {
    range: Range<u64>,
    spans: Vec<Span>,
}

/// The offset of a window with its bytes, or `None` at the end of the file.
type Found<'a> = Result<Option<(u64, &'a [u8])>>;

impl Filesystem {
    /// Shows `visit` all of `files` but their longer holes, in order, for as long as it says to go
    /// on. Each file ends with `None` or an error. What is not durable yet is committed.
    pub(crate) fn read_back(
        &self,
        files: &[InodeId],
        mut visit: impl FnMut(InodeId, Found) -> bool,
    ) {
        let windows = || files.iter().flat_map(|&id| self.windows(id).map(move |it| (id, it)));
        let spans_of = |found: &Result<Option<Window>>| match found {
            Ok(Some(window)) => window.spans.clone(),
            _ => Vec::new(),
        };
        windows().flat_map(|(_, it)| spans_of(&it)).for_each(|span| self.store.forget_cached(span));

        let read_ahead = self.store.read_ahead();
        let window_bytes = (read_ahead.capacity_bytes() / 2).max(1);
        let mut upcoming = windows();
        let mut fetch_window = || {
            let (mut turn, mut spans, mut bytes) = (Vec::new(), Vec::new(), 0);
            while bytes < window_bytes
                && let Some((id, found)) = upcoming.next()
            {
                let own = spans_of(&found);
                bytes += own.iter().map(|span| span.len).sum::<u64>().max(1);
                spans.extend(own);
                turn.push((id, found));
            }
            read_ahead.fetch(spans);
            turn
        };

        let (mut buffer, mut failed) = (vec![0; WINDOW_BYTES as usize], None);
        let mut next = fetch_window();
        while !next.is_empty() {
            for (id, found) in std::mem::replace(&mut next, fetch_window()) {
                if failed == Some(id) {
                    continue;
                }
                let found = match found {
                    Ok(Some(Window { range, .. })) => {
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
    fn windows(&self, id: InodeId) -> impl Iterator<Item = Result<Option<Window>>> {
        let mut from = Some(0);
        iter::from_fn(move || {
            let found = self.window_after(id, from.take()?);
            from = found.iter().flatten().map(|window| window.range.end).next();
            Some(found)
        })
    }

    fn window_after(&self, id: InodeId, from: u64) -> Result<Option<Window>> {
        if id.is_in_snapshot() {
            return Err(Error::InSnapshot);
        }
        let Some(data) = self.seek_data(id, from)? else {
            return Ok(None);
        };
        let start = from.max(data - data % BLOCK_BYTES as u64);
        let range = start..(start + WINDOW_BYTES).min(self.attributes(id)?.size_bytes);
        let (pieces, _) = allocated_in(&self.catalog().view(), id, range.clone(), usize::MAX)?;
        let spans = pieces.iter().map(|piece| piece.extent.span).collect();
        Ok((!range.is_empty()).then_some(Window { range, spans }))
    }

    /// Fills `out` from segments, and with zeros where the file has no bytes.
    fn read_stored(&self, id: InodeId, offset: u64, out: &mut [u8]) -> Result<()> {
        let (end, mut position, mut commits) = (offset + out.len() as u64, offset, 0);
        let index = |position: u64| (position - offset) as usize;
        while position < end {
            let view = self.catalog().view();
            let overlap = Overlap::find(&view, id, position..end)?;
            let located = LocatedRange::new(&self.store, &overlap)?;
            drop(view);

            if !located.is_stored() {
                drop(located);
                commits += 1;
                if commits > MOST_COMMITS {
                    return Err(Error::Invalid("it keeps being written to"));
                }
                self.store.commit()?;
                continue;
            }
            located
                .fill(&mut out[index(position)..index(overlap.range.end)], Located::read_once)?;
            position = overlap.range.end;
        }
        Ok(())
    }
}
