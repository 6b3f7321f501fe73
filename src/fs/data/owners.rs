//! Finding the files that refer to given bytes, in the live tree and in snapshots.
//!
//! Any number of files can share the same bytes, and any number of snapshots can show each file. So
//! the search runs a batch at a time, and returns the snapshots as ranges.

use std::collections::VecDeque;
use std::ops::Range;

use super::extents::{self, Extent, MAX_EXTENT_BYTES, first_key};
use super::shares::SHARES;
use crate::catalog::{RowKey, Rows};
use crate::fs::tables::{Extents, Owners, Trims};
use crate::fs::{Error, Filesystem, InodeId, Result};
use crate::store::{Address, Span, push_joined};

/// A file in the live tree, or in consecutive snapshots. Owners sort by file, with the live file
/// first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Owner {
    /// Its number in the live tree.
    pub file: InodeId,
    /// The numbers of the first and the last snapshot, or `None` for the live tree.
    snapshots: Option<(u64, u64)>,
}

impl Owner {
    /// The file's number in the newest of its trees.
    pub(crate) fn newest(self) -> InodeId {
        self.snapshots.map_or(self.file, |(_, last)| self.file.in_snapshot(last))
    }
}

/// A search for the extents, and versions of extents, that have bytes in some spans.
pub(crate) struct OwnerSearch {
    /// The addresses that remain to be searched.
    spans: VecDeque<Span>,
    /// The aliases of the shares found so far. The search for an alias has to start well before
    /// that alias, so many are gathered and then searched together.
    gathered: Vec<Span>,
    /// The aliases that are being searched, in order.
    aliases: VecDeque<Span>,
    /// The key of `Owners` at which the search for aliases resumes.
    next_key: (Address, InodeId, u64),
}

impl OwnerSearch {
    pub(crate) fn new(spans: Vec<Span>) -> Self {
        let (gathered, aliases) = Default::default();
        Self { spans: spans.into(), gathered, aliases, next_key: first_key(Address(0)) }
    }

    /// Reads a batch of rows, and returns the whole extents found among them, or `None` at the end.
    /// An extent may be found more than once.
    pub(crate) fn next_batch(&mut self, fs: &Filesystem) -> Result<Option<Vec<Extent>>> {
        let is_gathered = self.spans.is_empty() || self.gathered.len() >= fs.limits().search_items;
        if self.aliases.is_empty() && is_gathered {
            self.gathered.sort();
            self.aliases = std::mem::take(&mut self.gathered).into();
            self.next_key = first_key(extents::FIRST_ALIAS);
        }
        if let (Some(first), Some(last)) = (self.aliases.front(), self.aliases.back()) {
            let bounds = first.start..last.end();
            return fs
                .catalog()
                .with_view(|view| self.search_aliases(&view, bounds.clone()))
                .map(Some);
        }
        let Some(span) = self.spans.pop_front() else { return Ok(None) };
        fs.catalog().with_view(|view| self.search_addresses(&view, span)).map(Some)
    }

    fn search_addresses(&mut self, rows: &impl Rows, span: Span) -> Result<Vec<Extent>> {
        let mut found = extents::owners_in(rows, span, rows.limits().batch_rows)?;
        if let Some(last) = found.get(rows.limits().batch_rows - 1) {
            self.spans.push_front(Span::between(last.span.end(), span.end()));
        }
        for share in found
            .extract_if(.., |owner| owner.inode == SHARES)
            .filter_map(|owner| owner.stored_in(span))
        {
            push_joined(&mut self.gathered, Span { start: Address(share.offset), ..share.span });
        }
        Ok(found)
    }

    /// `bounds` extend from the first to the last of the aliases that are being searched.
    fn search_aliases(&mut self, rows: &impl Rows, bounds: Range<Address>) -> Result<Vec<Extent>> {
        let earliest = first_key(Address(bounds.start.0.saturating_sub(MAX_EXTENT_BYTES)));
        let keys = self.next_key.max(earliest)..first_key(bounds.end);
        let batch = rows.scan::<Owners>(keys, rows.limits().batch_rows)?;
        let Some(&((alias, inode, offset), _)) = batch.last() else {
            self.aliases.clear();
            return Ok(Vec::new());
        };
        self.next_key = match offset.checked_add(1) {
            Some(offset) => (alias, inode, offset),
            None => return Err(Error::Inconsistent(inode)),
        };
        let mut found = Vec::new();
        for extent in batch.into_iter().map(Extent::from_owner) {
            while self.aliases.pop_front_if(|span| span.end() <= extent.span.start).is_some() {}
            let is_wanted = self.aliases.front().is_some_and(|span| span.start < extent.span.end());
            found.extend(is_wanted.then_some(extent));
        }
        Ok(found)
    }
}

impl Filesystem {
    /// Whether any file or snapshot has bytes in `span`.
    pub(crate) fn has_live_bytes(&self, span: Span) -> Result<bool> {
        Ok(!self.catalog().with_view(|view| extents::owners_in(&view, span, 1))?.is_empty())
    }

    /// The trees that show an extent which an [`OwnerSearch`] has found. The live tree does not
    /// show a truncated extent that is waiting to be freed.
    pub(crate) fn owners_of(&self, extent: Extent) -> Result<impl Iterator<Item = Owner> + use<>> {
        let (version, file) = extent.inode.split();
        let key = RowKey::of::<Extents>(&(file, extent.offset));
        self.catalog().with_view(|view| {
            let showing = self.snapshots.read().showing(&view, &key, version)?;
            let is_live = version.is_none()
                && view.get::<Trims>(&file)?.is_none_or(|trim_from| extent.offset < trim_from);
            let live = is_live.then_some(Owner { file, snapshots: None });
            let in_snapshots = showing
                .map(|alias_range| Owner { file, snapshots: Some(alias_range.into_inner()) });
            Ok(live.into_iter().chain(in_snapshots))
        })
    }

    /// The file's numbers in the owner's trees, ascending. Call this for owners in order, with
    /// `last` to remember the last number. Each is then returned once, even if owners overlap.
    pub(crate) fn inodes_of(&self, owner: Owner, last: &mut Option<InodeId>) -> Vec<InodeId> {
        let after = last.filter(|last| last.live_id() == owner.file);
        let snapshots = self.snapshots.read();
        let mut inodes: Vec<_> = match owner.snapshots {
            None => Vec::from_iter(Some(owner.file).filter(|_| after.is_none())),
            Some((first, last)) => snapshots
                .with_inode(owner.file, last)
                .take_while(|number| *number >= first)
                .map(|number| owner.file.in_snapshot(number))
                .take_while(|inode| Some(*inode) > after)
                .collect(),
        };
        inodes.reverse();
        *last = inodes.last().copied().or(*last);
        inodes
    }
}
