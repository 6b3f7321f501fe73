//! Salvaging what files hold: extents, shares, link targets and extended attributes.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Bound::{Excluded, Unbounded};

use super::loss::{LossKind, Losses};
use super::names::update_inodes;
use crate::catalog::{Rows, Salvage};
use crate::fs::data::extents::{Extent, FIRST_ALIAS, first_key};
use crate::fs::data::shares::{References, SHARES, Share};
use crate::fs::namespace::xattr;
use crate::fs::tables::{Extents, Inode, Owners, ShareTotals, Shares, Targets, Trims, Xattrs};
use crate::fs::{ACCESS_ACL, InodeId, Kind, Result};
use crate::pool::Fault;
use crate::store::{Address, SalvagedStore, Span, push_joined};

/// Gives each extent and share its row in `Owners`, and each row there its extent or share.
pub(super) fn restore_row_pairs(rows: &Salvage) -> Result<(), Fault> {
    rows.retain::<Owners>(.., |(start, inode, offset), len| {
        if inode.is_in_snapshot() {
            return Ok(true);
        }
        let stored = match inode {
            SHARES => rows.get::<Shares>(&offset)?.map(|row| (row.0, row.1)),
            _ => rows.get::<Extents>(&(inode, offset))?,
        };
        match (stored, inode) {
            (Some(stored), _) => return Ok(stored == (start, len)),
            // Its references are counted later.
            (None, SHARES) => rows.put::<Shares>(&offset, &(start, len, 1, 0))?,
            (None, _) => rows.put::<Extents>(&(inode, offset), &(start, len))?,
        }
        Ok(true)
    })?;
    rows.visit::<Extents>(.., |(inode, offset), (start, len)| {
        rows.put::<Owners>(&(start, inode, offset), &len)
    })?;
    rows.visit::<Shares>(.., |alias, (start, len, ..)| {
        rows.put::<Owners>(&(start, SHARES, alias), &len)
    })
}

/// Drops the extents and shares whose bytes are not stored, or have another owner.
pub(super) fn drop_unstored(
    rows: &Salvage,
    store: &SalvagedStore<'_>,
    losses: &mut Losses,
) -> Result<(), Fault> {
    let mut owned_to = Address(0);
    // Addresses sort before aliases, so the shares are checked before the extents that refer to
    // them.
    rows.retain::<Owners>(.., |key, len| {
        let extent @ Extent { inode, offset, span } = Extent::from_owner((key, len));
        let is_kept = match extent.is_aliased() {
            _ if !extent.is_plausible() || span.start.is_provisional() || len == 0 => false,
            true => inode != SHARES && is_shared(rows, span)?,
            false => span.start >= owned_to && store.holds(span)?,
        };
        match inode {
            _ if is_kept && extent.is_aliased() => {}
            _ if is_kept => owned_to = span.end(),
            SHARES => rows.delete::<Shares>(&offset)?,
            _ => {
                losses.note(inode, LossKind::Bytes);
                rows.delete::<Extents>(&(inode, offset))?;
            }
        }
        Ok(is_kept)
    })
}

/// Whether each of `aliases` lies in a share.
fn is_shared(rows: &Salvage, aliases: Span) -> Result<bool, Fault> {
    let mut next = aliases.start.0;
    while next < aliases.end().0 {
        match rows.last::<Shares>(..=next)?.map(|row| Share::from_row(row).extent.end()) {
            Some(end) if end > next => next = end,
            _ => return Ok(false),
        }
    }
    Ok(true)
}

/// Makes each inode agree with its extents and extended attributes.
pub(super) fn reconcile_inodes(rows: &Salvage, losses: &mut Losses) -> Result<(), Fault> {
    update_inodes(rows, |id, inode| {
        reconcile_extents(rows, id, inode, losses)?;
        reconcile_xattrs(rows, id, inode, losses)?;
        if inode.kind != Kind::Symlink {
            rows.delete::<Targets>(&id)?;
        } else if rows.get::<Targets>(&id)?.is_none() {
            (inode.kind, inode.size_bytes, inode.permissions) = (Kind::File, 0, 0o600);
            losses.note(id, LossKind::Bytes);
        }
        Ok(())
    })
}

fn reconcile_extents(
    rows: &Salvage,
    id: InodeId,
    inode: &mut Inode,
    losses: &mut Losses,
) -> Result<(), Fault> {
    let is_being_trimmed = rows.get::<Trims>(&id)?.is_some();
    let (mut end, mut found_bytes, mut kept_bytes) = (0, 0, 0);
    rows.retain::<Extents>((id, 0)..=(id, u64::MAX), |key, value| {
        let extent = Extent::from_row((key, value));
        let is_valid = extent.offset >= end && inode.kind == Kind::File;
        let is_kept = is_valid && (extent.end() <= inode.size_bytes || is_being_trimmed);
        found_bytes += extent.span.len;
        if is_kept {
            (end, kept_bytes) = (extent.end(), kept_bytes + extent.span.len);
            return Ok(true);
        }
        // Extents beyond the end are only left over from a truncation.
        if extent.offset < inode.size_bytes {
            losses.note(id, LossKind::Bytes);
        }
        rows.delete::<Owners>(&(extent.span.start, id, extent.offset)).map(|()| false)
    })?;
    // A recreated inode does not record how many bytes the file had.
    let lacks_bytes = match losses.has(id, LossKind::Attributes) {
        true => inode.kind == Kind::File && rows.may_lack::<Extents>() && rows.may_lack::<Owners>(),
        false => found_bytes != inode.stored_bytes,
    };
    if lacks_bytes {
        losses.note(id, LossKind::Bytes);
    }
    inode.stored_bytes = kept_bytes;
    Ok(())
}

fn reconcile_xattrs(
    rows: &Salvage,
    id: InodeId,
    inode: &mut Inode,
    losses: &mut Losses,
) -> Result<(), Fault> {
    if xattr::count(rows, id)? < inode.xattr_count.into() {
        losses.note(id, LossKind::Xattrs);
        // The lost attribute may be an ACL that gave some user less access than the mode does.
        inode.permissions &= 0o700;
    }
    if losses.has(id, LossKind::Xattrs) || losses.has(id, LossKind::Attributes) {
        rows.delete::<Xattrs>(&(id, ACCESS_ACL.to_vec()))?;
    }
    inode.xattr_count = xattr::count(rows, id)?.try_into().unwrap_or(u16::MAX);
    Ok(())
}

/// Recounts the references to each share, and splits the share where an extent begins or ends.
pub(super) fn recount_shares(rows: &Salvage) -> Result<(), Fault> {
    let next = rows.scan::<Owners>(first_key(FIRST_ALIAS).., 1)?.pop().map(Extent::from_owner);
    let mut sweep = ReferenceSweep { next, ends: Default::default() };
    let (mut totals, mut from) = ([0_u64; 2], 0);
    while let Some(row) = rows.scan::<Shares>(from.., 1)?.pop() {
        let whole = Share::from_row(row).extent;
        let mut rest = Some(whole);
        while let Some(extent) = rest {
            let (references, end) = sweep.at(rows, extent.offset)?;
            let part @ Extent { offset: alias, span, .. } = extent.within(0..end).unwrap_or(extent);
            if references == References::default() {
                rows.delete::<Shares>(&alias)?;
                rows.delete::<Owners>(&(span.start, SHARES, alias))?;
            } else {
                let References { in_files, in_snapshots } = references;
                rows.put::<Shares>(&alias, &(span.start, span.len, in_files, in_snapshots))?;
                rows.put::<Owners>(&(span.start, SHARES, alias), &span.len)?;
                let growth = Share { extent: part, references }.totals();
                totals = [0, 1].map(|at| totals[at].saturating_add(growth[at]));
            }
            rest = extent.within(part.end()..u64::MAX);
        }
        let Some(next) = whole.offset.checked_add(whole.span.len) else { break };
        from = next;
    }
    rows.clear::<ShareTotals>()?;
    if totals == [0; 2] { Ok(()) } else { rows.put::<ShareTotals>(&(), &totals) }
}

/// A sweep over the extents that hold aliases, in alias order.
struct ReferenceSweep {
    /// The first extent that the sweep has not reached.
    next: Option<Extent>,
    /// The ends of the extents that cover the present alias: in files, and in versions.
    ends: [BinaryHeap<Reverse<u64>>; 2],
}

impl ReferenceSweep {
    /// Advances to `alias`. Returns its references, and the next alias at which they may change.
    fn at(&mut self, rows: &Salvage, alias: u64) -> Result<(References, u64), Fault> {
        while let Some(Extent { inode, offset, span }) =
            self.next.filter(|next| next.span.start.0 <= alias)
        {
            self.ends[usize::from(inode.is_in_snapshot())].push(Reverse(span.end().0));
            let later = (Excluded((span.start, inode, offset)), Unbounded);
            self.next = rows.scan::<Owners>(later, 1)?.pop().map(Extent::from_owner);
        }
        let mut next_change = self.next.map_or(u64::MAX, |next| next.span.start.0);
        for ends in &mut self.ends {
            while ends.peek().is_some_and(|end| end.0 <= alias) {
                ends.pop();
            }
            next_change = ends.peek().map_or(next_change, |end| end.0.min(next_change));
        }
        let [in_files, in_snapshots] = self.ends.each_ref().map(|ends| ends.len() as u64);
        Ok((References { in_files, in_snapshots }, next_change))
    }
}

/// The parts of `span` that an extent or a share owns.
pub(super) fn owned_within(rows: &Salvage, span: Span) -> Result<Vec<Span>, Fault> {
    let (first, end) = (first_key(span.start), first_key(span.end()));
    let mut owned = Vec::new();
    let mut add = |row| {
        let part = Extent::from_owner(row).span.overlap(span);
        if part.len > 0 {
            push_joined(&mut owned, part);
        }
    };
    rows.last::<Owners>(..first)?.into_iter().for_each(&mut add);
    rows.visit::<Owners>(first..end, |key, len| {
        add((key, len));
        Ok(())
    })?;
    Ok(owned)
}
