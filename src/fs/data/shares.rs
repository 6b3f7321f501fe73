//! Bytes that files and snapshots have in common.
//!
//! A *share* is the one owner of such bytes, and counts the extents that hold their aliases. So moving
//! the bytes changes the share and no extent, however many there are.
//!
//! - Shares never overlap, and each alias that an extent holds lies in one.
//! - An alias is never used for other bytes, since an address is not.
//! - Shares are split where an extent that holds them ends, so deleting one adds no row. Elsewhere
//!   they are joined again.
//! - Every version of an extent holds aliases.
//! - One extent can hold any number of shares, so it is changed a batch of them at a time.

use std::ops::Bound::Excluded;
use std::ops::Range;

use super::extents;
use super::extents::{Extent, FIRST_ALIAS, MAX_EXTENT_BYTES};
use crate::catalog::{MAX_COUNT, Rows, Version};
use crate::fs::base::tables::{Extents, Owners, Shares};
use crate::fs::base::transaction::Transaction;
use crate::fs::{Error, InodeId, Result};
use crate::store::{Address, Span};

/// Stands for the shares in `Owners`, as if their aliases were the offsets of a file.
pub(crate) const SHARES: InodeId = InodeId(0);

/// How many extents hold each alias of a share.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct References {
    pub in_files: u64,
    /// Versions that are kept for snapshots.
    pub kept: u64,
}

#[derive(Clone, Copy)]
pub(crate) struct Share {
    /// Of [`SHARES`].
    pub extent: Extent,
    pub references: References,
}

impl Share {
    pub fn from_row(row: (u64, (Address, u64, u64, u64))) -> Self {
        let (alias, (start, len, in_files, kept)) = row;
        let extent = Extent { inode: SHARES, offset: alias, span: Span { start, len } };
        Self { extent, references: References { in_files, kept } }
    }

    pub fn is_plausible(&self) -> bool {
        let Span { start, len } = self.extent.span;
        let references = self.references.in_files.saturating_add(self.references.kept);
        start < Address::LIMIT
            && (1..=MAX_EXTENT_BYTES).contains(&len)
            && (1..=MAX_COUNT).contains(&references)
    }

    /// What it adds to the `ShareTotals`.
    pub fn totals(&self) -> [u64; 2] {
        let (len, in_files) = (self.extent.span.len, self.references.in_files);
        [len.saturating_mul(in_files.saturating_sub(1)), if in_files == 0 { len } else { 0 }]
    }

    fn within(self, aliases: Range<u64>) -> Option<Self> {
        Some(Self { extent: self.extent.within(aliases)?, ..self })
    }

    fn put(self, txn: &mut Transaction) {
        let Extent { offset: alias, span: Span { start, len }, .. } = self.extent;
        txn.put::<Shares>(&alias, &(start, len, self.references.in_files, self.references.kept));
        txn.put::<Owners>(&(start, SHARES, alias), &len);
        self.count(txn, i64::wrapping_add_unsigned);
    }

    /// Leaves of its rows only what lies outside `aliases`.
    fn cut_out(self, aliases: Range<u64>, txn: &mut Transaction) {
        txn.delete::<Shares>(&self.extent.offset);
        txn.delete::<Owners>(&(self.extent.span.start, SHARES, self.extent.offset));
        self.count(txn, i64::wrapping_sub_unsigned);
        let sides = [self.within(0..aliases.start), self.within(aliases.end..u64::MAX)];
        sides.into_iter().flatten().for_each(|side| side.put(txn));
    }

    fn count(self, txn: &mut Transaction, change: fn(i64, u64) -> i64) {
        let growths = txn.share_growth.iter_mut().zip(self.totals());
        growths.for_each(|(growth, bytes)| *growth = change(*growth, bytes));
    }
}

/// The aliases that the bytes at `span` get if they are first shared while they lie there.
pub(crate) fn aliases_for(span: Span) -> Span {
    Span { start: FIRST_ALIAS + span.start.0, ..span }
}

pub(crate) fn numbers(aliases: Span) -> Range<u64> {
    aliases.start.0..aliases.end().0
}

/// The first `limit` shares that have any of `aliases`, whole.
pub(crate) fn find(rows: &impl Rows, aliases: Range<u64>, limit: usize) -> Result<Vec<Share>> {
    let earliest = aliases.start.saturating_sub(MAX_EXTENT_BYTES);
    let first = rows.last::<Shares>(earliest..=aliases.start)?.map(Share::from_row);
    let mut shares = Vec::from_iter(first.filter(|it| it.extent.end() > aliases.start));
    if shares.first().is_none_or(|first| first.extent.end() < aliases.end) {
        let later = (Excluded(aliases.start), Excluded(aliases.end));
        let later = rows.scan::<Shares>(later, limit.saturating_sub(shares.len()))?;
        shares.extend(later.into_iter().map(Share::from_row));
    }
    let is_healthy = shares.iter().all(Share::is_plausible)
        && shares.is_sorted_by(|first, next| first.extent.end() <= next.extent.offset);
    if is_healthy { Ok(shares) } else { Err(Error::Inconsistent(SHARES)) }
}

/// The leading part of `aliases` that lies in one batch of shares.
pub(crate) fn first_batch(rows: &impl Rows, aliases: Span) -> Result<Span> {
    let batch_rows = rows.limits().batch_rows;
    let shares = find(rows, numbers(aliases), batch_rows + 1)?;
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

/// Hands the bytes of a whole extent to a share, unless it holds aliases already. No reader can tell,
/// of the file or of a snapshot.
pub(crate) fn give_aliases(txn: &mut Transaction, extent: Extent) -> Extent {
    if extent.is_aliased() {
        return extent;
    }
    let aliased = Extent { span: aliases_for(extent.span), ..extent };
    let owner = Extent { inode: SHARES, offset: aliased.span.start.0, ..extent };
    Share { extent: owner, references: References { in_files: 1, kept: 0 } }.put(txn);
    extent.cut_out(extent.range(), txn.rows());
    aliased.put(txn.rows());
    aliased
}

/// Keeps a version of a whole extent that is about to change, if a snapshot shows it. Returns the
/// extent as its row now has it.
pub(crate) fn keep(txn: &mut Transaction, extent: Extent) -> Result<Extent> {
    let key = (extent.inode, extent.offset);
    let Some(number) = txn.snapshot_needing_extent_version(key)? else {
        return Ok(extent);
    };
    let aliased @ Extent { span, .. } = give_aliases(txn, extent);
    txn.keep(Version::of::<Extents>(&key, number, &(span.start, span.len)));
    txn.put::<Owners>(&(span.start, extent.inode.in_snapshot(number), extent.offset), &span.len);
    recount(txn, span, |references| references.kept += 1)?;
    Ok(aliased)
}

/// Lets go of the last batch of shares that [`keep`] held for the version with `number`. Returns how
/// many that was, and the part of the extent that still holds others.
pub(crate) fn unkeep_some(
    txn: &mut Transaction,
    extent: Extent,
    number: u64,
) -> Result<(usize, Option<Extent>)> {
    let owner = (extent.span.start, extent.inode.in_snapshot(number), extent.offset);
    txn.delete::<Owners>(&owner);
    let aliases = last_batch(txn, extent.span)?;
    let count = recount(txn, aliases, |it| it.kept = it.kept.saturating_sub(1))?;
    join_at(txn, aliases.start)?;
    join_at(txn, aliases.end())?;
    let rest = extent.within(0..extent.end() - aliases.len);
    rest.inspect(|rest| txn.put::<Owners>(&owner, &rest.span.len));
    Ok((count, rest))
}

/// Counts one more extent of a file as holding `aliases`, and returns how many shares they are.
pub(crate) fn hold(txn: &mut Transaction, aliases: Span) -> Result<usize> {
    recount(txn, aliases, |references| references.in_files += 1)
}

/// Counts one fewer for the `part` that has been cut out of an extent that held `whole`.
pub(crate) fn let_go(txn: &mut Transaction, part: Span, whole: Span) -> Result<usize> {
    let count = recount(txn, part, |it| it.in_files = it.in_files.saturating_sub(1))?;
    // Where some of the extent is left, that ends.
    let ends = [(part.start, whole.start), (part.end(), whole.end())];
    ends.into_iter().filter(|(cut, end)| cut == end).try_for_each(|(cut, _)| join_at(txn, cut))?;
    Ok(count)
}

/// Releases the bytes that nothing holds afterwards. The caller sees to it that `aliases` lie in
/// about one batch of shares.
fn recount(txn: &mut Transaction, aliases: Span, change: fn(&mut References)) -> Result<usize> {
    let shares = find(txn, numbers(aliases), usize::MAX)?;
    for share in &shares {
        let Some(mut part) = share.within(numbers(aliases)) else { continue };
        share.cut_out(numbers(aliases), txn);
        change(&mut part.references);
        match part.references == References::default() {
            true => txn.release(part.extent.span),
            false => part.put(txn),
        }
    }
    Ok(shares.len())
}

/// Stores `bytes`, read from `old`, anew for the parts of shares that still point there.
pub(crate) fn remap(txn: &mut Transaction, old: Extent, bytes: &[u8]) -> Result<()> {
    for share in find(txn, old.range(), usize::MAX)? {
        let is_unmoved = |part: &Share| old.within(part.extent.range()) == Some(part.extent);
        let Some(mut part) = share.within(old.range()).filter(is_unmoved) else { continue };
        share.cut_out(old.range(), txn);
        txn.release(part.extent.span);
        let skipped = (part.extent.offset - old.offset) as usize;
        part.extent.span = txn.append(&bytes[skipped..][..part.extent.span.len as usize]);
        part.put(txn);
        join_at(txn, Address(part.extent.offset))?;
    }
    Ok(())
}

/// Makes one of the shares on either side of `alias`, if nothing sets them apart.
fn join_at(txn: &mut Transaction, alias: Address) -> Result<()> {
    let Some(later) = txn.get::<Shares>(&alias.0)?.map(|row| Share::from_row((alias.0, row)))
    else {
        return Ok(());
    };
    // With as many references on both sides, an extent ends here only if another begins.
    if !extents::any_begins_at(txn, alias)?
        && let Some(earlier) = find(txn, alias.0.saturating_sub(1)..alias.0, 1)?.pop()
        && earlier.references == later.references
        && let Some(extent) = earlier.extent.joined_to(later.extent)
    {
        [earlier, later].into_iter().for_each(|share| share.cut_out(share.extent.range(), txn));
        Share { extent, ..later }.put(txn);
    }
    Ok(())
}
