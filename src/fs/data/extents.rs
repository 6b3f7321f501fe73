//! The map between file offsets and addresses, a row at a time.
//!
//! Each extent is one row in `Extents` and one in `Owners`. The extent of a delayed write gets its
//! row in `Owners` when its address is allocated. An extent that has been copied holds an *alias*
//! in place of an address, which `shares` translates.

use std::ops::Range;

use crate::catalog::{self, Rows};
use crate::fs::tables::{Extents, Owners};
use crate::fs::{Error, InodeId, Result};
use crate::store::{Address, FilePosition, MAX_RUN_BYTES, Span};

/// Extents are merged up to this length. It bounds how far back from an alias the search for its
/// owners has to start.
pub(crate) const MAX_EXTENT_BYTES: u64 = 16 << 20;
const _: () = assert!(MAX_RUN_BYTES <= MAX_EXTENT_BYTES, "a run of delayed bytes is one extent");

/// The alias of a byte is this plus the address that the byte had when it was first shared.
pub(crate) const FIRST_ALIAS: Address = Address::LIMIT;

/// A range of a file whose bytes are contiguous in the store.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Extent {
    pub inode: InodeId,
    /// Its offset in the file.
    pub offset: u64,
    pub span: Span,
}

impl Extent {
    pub fn from_row(((inode, offset), (start, len)): ((InodeId, u64), (Address, u64))) -> Self {
        Self { inode, offset, span: Span { start, len } }
    }

    pub fn from_owner(((start, inode, offset), len): ((Address, InodeId, u64), u64)) -> Self {
        Self { inode, offset, span: Span { start, len } }
    }

    pub fn is_plausible(&self) -> bool {
        let start = self.span.start;
        self.span.len <= MAX_EXTENT_BYTES
            && (start < Address::LIMIT || self.is_aliased() || start.is_provisional())
    }

    pub fn is_aliased(&self) -> bool {
        (FIRST_ALIAS..FIRST_ALIAS + Address::LIMIT.0).contains(&self.span.start)
    }

    /// The offset just past the extent's last byte.
    pub fn end(self) -> u64 {
        self.offset.saturating_add(self.span.len)
    }

    pub fn range(self) -> Range<u64> {
        self.offset..self.end()
    }

    /// The part that lies within these offsets of the file, if any.
    pub fn within(self, range: Range<u64>) -> Option<Self> {
        let (offset, end) = (self.offset.max(range.start), self.end().min(range.end));
        (offset < end).then(|| {
            let start = self.span.start + (offset - self.offset);
            Self { offset, span: Span { start, len: end - offset }, ..self }
        })
    }

    /// The part whose bytes lie within `span`, if any.
    pub fn stored_in(self, span: Span) -> Option<Self> {
        let offset_of = |address| self.offset.saturating_add(address - self.span.start);
        self.within(offset_of(span.start)..offset_of(span.end()))
    }

    /// The merged extent, if `next` directly follows this one both in the file and in the store.
    pub fn merged_with(self, next: Self) -> Option<Self> {
        let span = Span::between(self.span.start, next.span.end());
        let is_contiguous = (self.inode, self.end()) == (next.inode, next.offset)
            && self.span.end() == next.span.start;
        (is_contiguous && span.len <= MAX_EXTENT_BYTES).then_some(Self { span, ..self })
    }

    pub fn put(self, rows: &mut catalog::Transaction) {
        rows.put::<Extents>(&(self.inode, self.offset), &(self.span.start, self.span.len));
        if !self.span.start.is_provisional() {
            rows.put::<Owners>(&(self.span.start, self.inode, self.offset), &self.span.len);
        }
    }

    /// Removes `range` from the extent's rows.
    pub fn remove_range(self, range: Range<u64>, rows: &mut catalog::Transaction) {
        match self.within(0..range.start) {
            Some(head) => head.put(rows),
            None => self.delete(rows),
        }
        if let Some(tail) = self.within(range.end..u64::MAX) {
            tail.put(rows);
        }
    }

    fn delete(self, rows: &mut catalog::Transaction) {
        rows.delete::<Extents>(&(self.inode, self.offset));
        if !self.span.start.is_provisional() {
            rows.delete::<Owners>(&(self.span.start, self.inode, self.offset));
        }
    }
}

/// Gives the extents of delayed writes their allocated addresses, and merges those that are now
/// contiguous. It reads nothing, so that a commit cannot fail here.
pub(crate) fn repoint(rows: &mut catalog::Transaction, allocated: &[(FilePosition, Span)]) {
    let mut last: Option<Extent> = None;
    for &(FilePosition { file, offset }, span) in allocated {
        let extent = Extent { inode: InodeId(file), offset, span };
        match last.and_then(|last| last.merged_with(extent)) {
            Some(joined) => {
                rows.delete::<Extents>(&(extent.inode, offset));
                last = Some(joined);
            }
            None => last.replace(extent).into_iter().for_each(|whole| whole.put(rows)),
        }
    }
    last.into_iter().for_each(|whole| whole.put(rows));
}

/// Up to `limit` whole extents and shares that have bytes in `span`, by address.
pub(crate) fn owners_in(rows: &impl Rows, span: Span, limit: usize) -> Result<Vec<Extent>> {
    // Bytes have one owner, so at most one of the owners starts before the span.
    let earliest = Address(span.start.0.saturating_sub(MAX_EXTENT_BYTES));
    let earlier = rows.last::<Owners>(first_key(earliest)..first_key(span.start))?;
    let inside = rows.scan::<Owners>(first_key(span.start)..first_key(span.end()), limit)?;
    let extents: Vec<_> = earlier.into_iter().chain(inside).map(Extent::from_owner).collect();
    if let Some(invalid) = extents.iter().find(|extent| !extent.is_plausible()) {
        return Err(Error::Inconsistent(invalid.inode));
    }
    Ok(extents.into_iter().filter(|extent| extent.stored_in(span).is_some()).take(limit).collect())
}

pub(crate) fn any_begins_at(rows: &impl Rows, alias: Address) -> Result<bool> {
    Ok(!rows.scan::<Owners>(first_key(alias)..first_key(alias + 1), 1)?.is_empty())
}

/// The lowest key of `Owners` for an address or alias.
pub(crate) fn first_key(address: Address) -> (Address, InodeId, u64) {
    (address, InodeId(0), 0)
}
