//! A range of a file whose bytes have been found, and can be read with no lock held.

use super::extents::Extent;
use super::overlap::Overlap;
use crate::fs::Result;
use crate::pool::Fault;
use crate::store::{Located, Store};

/// The pieces of an [`Overlap`], each pinned where it lies.
pub(crate) struct LocatedRange<'a> {
    /// The offset in the file at which the range starts.
    offset: u64,
    pieces: Vec<(Extent, Located<'a>)>,
}

impl<'a> LocatedRange<'a> {
    /// Call it within the view that gave `overlap`.
    pub fn new(store: &'a Store, overlap: &Overlap) -> Result<Self> {
        let pieces = overlap.pieces().map(|piece| Ok((piece, store.locate(piece.span)?)));
        Ok(Self { offset: overlap.range.start, pieces: pieces.collect::<Result<_>>()? })
    }

    /// Whether all of it is in segments, and none waits in memory.
    pub fn is_stored(&self) -> bool {
        self.pieces.iter().all(|(_, located)| located.is_stored())
    }

    /// Fills `out`, which is as long as the range: each piece by `read`, and the holes with zeros.
    pub fn fill(
        self,
        out: &mut [u8],
        read: impl Fn(&Located<'a>, &mut [u8]) -> Result<(), Fault>,
    ) -> Result<()> {
        let index = |position: u64| (position - self.offset) as usize;
        let mut filled = 0;
        for (piece, located) in self.pieces {
            let (start, end) = (index(piece.offset), index(piece.end()));
            out[filled..start].fill(0);
            read(&located, &mut out[start..end])?;
            filled = end;
        }
        out[filled..].fill(0);
        Ok(())
    }
}
