//! Bytes that files and snapshots have in common.
//!
//! A *share* is the only owner of such bytes, and counts the extents that refer to its aliases. So
//! moving the bytes changes the share and no extent, however many there are.
//!
//! - Shares never overlap, and each alias that an extent holds lies in a share.
//! - Aliases are never reused, because addresses are not.
//! - Shares are split where an extent that refers to them ends, so deleting an extent adds no row.
//!   Elsewhere they are merged again.
//! - Every version of an extent holds aliases.
//! - One extent can refer to any number of shares, so it is changed a batch of shares at a time.

use std::ops::Bound::Excluded;
use std::ops::Range;

use super::extents::{self, Extent, FIRST_ALIAS, MAX_EXTENT_BYTES};
use crate::catalog::{MAX_COUNT, Rows, Version};
use crate::fs::tables::{Extents, Owners, Shares};
use crate::fs::{Error, FsTransaction, InodeId, Result};
use crate::store::{Address, Span};

/// Stands for the shares in `Owners`, as if their aliases were the offsets of a file.
pub(crate) const SHARES: InodeId = InodeId(0);

/// How many extents refer to each alias of a share.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct References {
    pub in_files: u64,
    /// References from the versions of extents.
    pub in_snapshots: u64,
}

#[derive(Clone, Copy)]
pub(crate) struct Share {
    /// Its inode is [`SHARES`], and its offset is the first alias.
    pub extent: Extent,
    pub references: References,
}

impl Share {
    pub fn from_row(row: (u64, (Address, u64, u64, u64))) -> Self {
        let (alias, (start, len, in_files, in_snapshots)) = row;
        let extent = Extent { inode: SHARES, offset: alias, span: Span { start, len } };
        Self { extent, references: References { in_files, in_snapshots } }
    }

    pub fn is_plausible(&self) -> bool {
        let Span { start, len } = self.extent.span;
        let references = self.references.in_files.saturating_add(self.references.in_snapshots);
        start < Address::LIMIT
            && (1..=MAX_EXTENT_BYTES).contains(&len)
            && (1..=MAX_COUNT).contains(&references)
    }

    /// What the share adds to the `ShareTotals`.
    pub fn totals(&self) -> [u64; 2] {
        let (len, in_files) = (self.extent.span.len, self.references.in_files);
        [len.saturating_mul(in_files.saturating_sub(1)), if in_files == 0 { len } else { 0 }]
    }

    fn within(self, aliases: Range<u64>) -> Option<Self> {
        Some(Self { extent: self.extent.within(aliases)?, ..self })
    }

    fn put(self, txn: &mut FsTransaction) {
        let Extent { offset: alias, span: Span { start, len }, .. } = self.extent;
        txn.put::<Shares>(
            &alias,
            &(start, len, self.references.in_files, self.references.in_snapshots),
        );
        txn.put::<Owners>(&(start, SHARES, alias), &len);
        self.count(txn, i64::wrapping_add_unsigned);
    }

    /// Removes `aliases` from the share's rows.
    fn remove_range(self, aliases: Range<u64>, txn: &mut FsTransaction) {
        txn.delete::<Shares>(&self.extent.offset);
        txn.delete::<Owners>(&(self.extent.span.start, SHARES, self.extent.offset));
        self.count(txn, i64::wrapping_sub_unsigned);
        let sides = [self.within(0..aliases.start), self.within(aliases.end..u64::MAX)];
        sides.into_iter().flatten().for_each(|side| side.put(txn));
    }

    fn count(self, txn: &mut FsTransaction, change: fn(i64, u64) -> i64) {
        let growths = txn.share_growth.iter_mut().zip(self.totals());
        growths.for_each(|(growth, bytes)| *growth = change(*growth, bytes));
    }
}

/// The aliases that the bytes at `span` get if they are first shared at that address.
pub(crate) fn aliases_for(span: Span) -> Span {
    Span { start: FIRST_ALIAS + span.start.0, ..span }
}

pub(crate) fn alias_range(aliases: Span) -> Range<u64> {
    aliases.start.0..aliases.end().0
}

/// The first `limit` whole shares that overlap `aliases`.
pub(crate) fn find(rows: &impl Rows, aliases: Range<u64>, limit: usize) -> Result<Vec<Share>> {
    let earliest = aliases.start.saturating_sub(MAX_EXTENT_BYTES);
    let first = rows.last::<Shares>(earliest..=aliases.start)?.map(Share::from_row);
    let mut shares = Vec::from_iter(first.filter(|first| first.extent.end() > aliases.start));
    if shares.first().is_none_or(|first| first.extent.end() < aliases.end) {
        let later = (Excluded(aliases.start), Excluded(aliases.end));
        let later = rows.scan::<Shares>(later, limit.saturating_sub(shares.len()))?;
        shares.extend(later.into_iter().map(Share::from_row));
    }
    let is_valid = shares.iter().all(Share::is_plausible)
        && shares.is_sorted_by(|first, next| first.extent.end() <= next.extent.offset);
    if is_valid { Ok(shares) } else { Err(Error::Inconsistent(SHARES)) }
}

/// The leading part of `aliases` that lies in one batch of shares.
pub(crate) fn first_batch(rows: &impl Rows, aliases: Span) -> Result<Span> {
    let batch_rows = rows.limits().batch_rows;
    let shares = find(rows, alias_range(aliases), batch_rows + 1)?;
    let end = shares.get(batch_rows).map_or(aliases.end(), |next| Address(next.extent.offset));
    Ok(Span::between(aliases.start, end))
}

/// The trailing part of `aliases` that lies in one batch of shares.
pub(crate) fn last_batch(rows: &impl Rows, aliases: Span) -> Result<Span> {
    if first_batch(rows, aliases)?.end() == aliases.end() {
        return Ok(aliases);
    }
    let mut start = aliases.end().0;
    for _ in 0..rows.limits().batch_rows {
        start = rows.last::<Shares>(aliases.start.0..start)?.map_or(start, |(alias, _)| alias);
    }
    Ok(Span::between(Address(start), aliases.end()))
}

/// Transfers the bytes of a whole extent to a new share, unless the extent already holds aliases.
/// Readers of the file and of snapshots see no change.
pub(crate) fn assign_aliases(txn: &mut FsTransaction, extent: Extent) -> Extent {
    if extent.is_aliased() {
        return extent;
    }
    let aliased = Extent { span: aliases_for(extent.span), ..extent };
    let owner = Extent { inode: SHARES, offset: aliased.span.start.0, ..extent };
    Share { extent: owner, references: References { in_files: 1, in_snapshots: 0 } }.put(txn);
    extent.remove_range(extent.range(), txn.rows());
    aliased.put(txn.rows());
    aliased
}

/// Saves a version of a whole extent that is about to change, if a snapshot shows it. Returns the
/// extent as its row now has it.
pub(crate) fn preserve(txn: &mut FsTransaction, extent: Extent) -> Result<Extent> {
    let key = (extent.inode, extent.offset);
    let Some(number) = txn.snapshot_needing_extent_version(key)? else {
        return Ok(extent);
    };
    let aliased @ Extent { span, .. } = assign_aliases(txn, extent);
    txn.save_version(Version::of::<Extents>(&key, number, &(span.start, span.len)));
    txn.put::<Owners>(&(span.start, extent.inode.in_snapshot(number), extent.offset), &span.len);
    recount(txn, span, |references| references.in_snapshots += 1)?;
    Ok(aliased)
}

/// Drops the references of the version `number` to the last batch of its shares. Returns how many
/// shares changed, and the part of the extent that still has references.
pub(crate) fn drop_version_references(
    txn: &mut FsTransaction,
    extent: Extent,
    number: u64,
) -> Result<(usize, Option<Extent>)> {
    let owner = (extent.span.start, extent.inode.in_snapshot(number), extent.offset);
    txn.delete::<Owners>(&owner);
    let aliases = last_batch(txn, extent.span)?;
    let count = recount(txn, aliases, |counts| {
        counts.in_snapshots = counts.in_snapshots.saturating_sub(1)
    })?;
    merge_at(txn, aliases.start)?;
    merge_at(txn, aliases.end())?;
    let rest = extent.within(0..extent.end() - aliases.len);
    rest.inspect(|rest| txn.put::<Owners>(&owner, &rest.span.len));
    Ok((count, rest))
}

/// Adds a file's reference to `aliases`, and returns how many shares changed.
pub(crate) fn add_reference(txn: &mut FsTransaction, aliases: Span) -> Result<usize> {
    recount(txn, aliases, |references| references.in_files += 1)
}

/// Drops a file's reference to `part`, which has been removed from an extent that held `whole`.
/// Returns how many shares changed.
pub(crate) fn drop_reference(txn: &mut FsTransaction, part: Span, whole: Span) -> Result<usize> {
    let count = recount(txn, part, |counts| counts.in_files = counts.in_files.saturating_sub(1))?;
    // Shares stay split where a remainder of the extent ends.
    let ends = [(part.start, whole.start), (part.end(), whole.end())];
    ends.into_iter().filter(|(cut, end)| cut == end).try_for_each(|(cut, _)| merge_at(txn, cut))?;
    Ok(count)
}

/// Changes the references to `aliases`, and releases the bytes that have none left. The caller
/// ensures that `aliases` cover about one batch of shares at most.
fn recount(txn: &mut FsTransaction, aliases: Span, change: fn(&mut References)) -> Result<usize> {
    let shares = find(txn, alias_range(aliases), usize::MAX)?;
    for share in &shares {
        let Some(mut part) = share.within(alias_range(aliases)) else { continue };
        share.remove_range(alias_range(aliases), txn);
        change(&mut part.references);
        match part.references == References::default() {
            true => txn.release(part.extent.span),
            false => part.put(txn),
        }
    }
    Ok(shares.len())
}

/// Writes `bytes`, which were read from `old`, to a new address for the parts of shares that still
/// point to `old`.
pub(crate) fn remap(txn: &mut FsTransaction, old: Extent, bytes: &[u8]) -> Result<()> {
    for share in find(txn, old.range(), usize::MAX)? {
        let is_unmoved = |part: &Share| old.within(part.extent.range()) == Some(part.extent);
        let Some(mut part) = share.within(old.range()).filter(is_unmoved) else { continue };
        share.remove_range(old.range(), txn);
        txn.release(part.extent.span);
        let skipped = (part.extent.offset - old.offset) as usize;
        part.extent.span = txn.append(&bytes[skipped..][..part.extent.span.len as usize]);
        part.put(txn);
        merge_at(txn, Address(part.extent.offset))?;
    }
    Ok(())
}

/// Merges the shares on both sides of `alias`, if they are contiguous, have the same references,
/// and no extent ends there.
fn merge_at(txn: &mut FsTransaction, alias: Address) -> Result<()> {
    let Some(later) = txn.get::<Shares>(&alias.0)?.map(|row| Share::from_row((alias.0, row)))
    else {
        return Ok(());
    };
    // With equal references on both sides, an extent ends here only if another begins.
    if !extents::any_begins_at(txn, alias)?
        && let Some(earlier) = find(txn, alias.0.saturating_sub(1)..alias.0, 1)?.pop()
        && earlier.references == later.references
        && let Some(extent) = earlier.extent.merged_with(later.extent)
    {
        [earlier, later]
            .into_iter()
            .for_each(|share| share.remove_range(share.extent.range(), txn));
        Share { extent, ..later }.put(txn);
    }
    Ok(())
}
