//! How much space deleting snapshots would free.
//!
//! Snapshots hold data only through versions of extents, which refer to shares. A share is freed
//! once no file refers to it, and every snapshot that shows one of its versions is gone. The
//! versions of snapshots that are deleted already count as gone, even if they have not been freed.
//!
//! A forecast is made in steps, so it is exact only if the pool does not change meanwhile.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::ops::Range;

use super::version_walk::VersionWalk;
use crate::catalog::{Rows, Table, Version, View};
use crate::fs::data::extents::Extent;
use crate::fs::data::shares;
use crate::fs::tables::{DeletedSnapshots, Extents};
use crate::fs::{Filesystem, InodeId, Result, Snapshot};
use crate::store::Span;

/// What deleting a snapshot would free, after compression.
pub(crate) struct Forecast {
    pub snapshot: Snapshot,
    /// If only this snapshot is deleted.
    pub exclusive_bytes: u64,
    /// If all older snapshots are deleted too.
    pub freed_with_older_bytes: u64,
}

impl Filesystem {
    /// The file data that deleting only this snapshot would free, before compression. It takes time
    /// in proportion to the extents that changed between this snapshot and the next, and to those of
    /// deleted snapshots that are still being freed.
    pub fn exclusive_bytes(&self, name: &OsStr) -> Result<u64> {
        self.freed_by(&[name], Size::Uncompressed)
    }

    /// The space that deleting all these snapshots would free, after compression.
    pub(crate) fn stored_bytes_freed_by(&self, names: &[impl AsRef<OsStr>]) -> Result<u64> {
        self.freed_by(names, Size::Stored)
    }

    /// The forecasts for all snapshots, oldest first.
    pub(crate) fn forecasts(&self) -> Result<Vec<Forecast>> {
        let (numbers, snapshots): (_, Vec<_>) = self.snapshots.read().from(0).unzip();
        let search = ShareSearch::new(self, &numbers, Size::Stored)?;
        // For each snapshot, the bytes that it alone holds, and those that no newer one holds.
        let mut held = BTreeMap::<u64, (u64, u64)>::new();
        search.for_each(|Holders { oldest, newest }, bytes| {
            let (exclusive_bytes, last_held_bytes) = held.entry(newest).or_default();
            *last_held_bytes = last_held_bytes.saturating_add(bytes);
            if oldest == newest {
                *exclusive_bytes = exclusive_bytes.saturating_add(bytes);
            }
        })?;
        let mut freed_with_older_bytes = 0u64;
        let forecast = |(number, snapshot)| {
            let (exclusive_bytes, last_held_bytes) = held.remove(number).unwrap_or_default();
            freed_with_older_bytes = freed_with_older_bytes.saturating_add(last_held_bytes);
            Forecast { snapshot, exclusive_bytes, freed_with_older_bytes }
        };
        Ok(numbers.iter().zip(snapshots).map(forecast).collect())
    }

    fn freed_by(&self, names: &[impl AsRef<OsStr>], size: Size) -> Result<u64> {
        let (numbers, mut freed_bytes) = (self.snapshots.read().numbers_of(names)?, 0u64);
        ShareSearch::new(self, &numbers, size)?
            .for_each(|_, bytes| freed_bytes = freed_bytes.saturating_add(bytes))?;
        Ok(freed_bytes)
    }
}

/// Which size of a share is counted.
#[derive(Clone, Copy)]
enum Size {
    Uncompressed,
    Stored,
}

/// The numbers of the oldest and the newest snapshot that show a version or a share.
#[derive(Clone, Copy)]
struct Holders {
    oldest: u64,
    newest: u64,
}

impl Holders {
    fn joined_with(self, other: Self) -> Self {
        Self { oldest: self.oldest.min(other.oldest), newest: self.newest.max(other.newest) }
    }
}

/// A version of an extent that no snapshot shows once the chosen ones are deleted.
struct FreedVersion {
    aliases: Span,
    /// `None` if only deleted snapshots have shown it.
    holders: Option<Holders>,
}

/// A share that no file refers to, and those of its versions that have been found so far.
#[derive(Clone, Copy)]
struct Tally {
    bytes: u64,
    references_left: u64,
    holders: Option<Holders>,
}

impl Tally {
    fn count(&mut self, version: &FreedVersion) {
        self.references_left = self.references_left.saturating_sub(1);
        self.holders = self.holders.into_iter().chain(version.holders).reduce(Holders::joined_with);
    }
}

/// A snapshot that is chosen for deletion.
struct Chosen {
    number: u64,
    first_new_inode: InodeId,
    /// The newest of the older snapshots that are not chosen, and its first new inode.
    kept_before: Option<(u64, InodeId)>,
}

/// A search for the shares that only some chosen snapshots hold.
struct ShareSearch<'a> {
    fs: &'a Filesystem,
    size: Size,
    /// Oldest first.
    chosen: Vec<Chosen>,
    /// The numbers of the versions that follow a chosen or a deleted snapshot. They do not overlap.
    version_numbers: Vec<Range<u64>>,
}

impl<'a> ShareSearch<'a> {
    fn new(fs: &'a Filesystem, numbers: &BTreeSet<u64>, size: Size) -> Result<Self> {
        fs.catalog().with_view(|view| {
            let deleted = view.scan::<DeletedSnapshots>(.., usize::MAX)?;
            let snapshots = fs.snapshots.read();
            let (mut chosen, mut kept_before) = (Vec::new(), None);
            for (number, first_new_inode) in snapshots.first_new_inodes() {
                match numbers.contains(&number) {
                    true => chosen.push(Chosen { number, first_new_inode, kept_before }),
                    false => kept_before = Some((number, first_new_inode)),
                }
            }
            let starts = deleted.iter().map(|(number, _)| number).chain(numbers);
            let mut version_numbers: Vec<_> =
                starts.map(|start| snapshots.version_numbers_of(*start)).collect();
            // Ranges that overlap end at the same snapshot, so the first contains the others.
            version_numbers.sort_by_key(|numbers| numbers.start);
            version_numbers.dedup_by_key(|numbers| numbers.end);
            Ok(Self { fs, size, chosen, version_numbers })
        })
    }

    /// Visits the holders and the size of each share, once.
    ///
    /// A share with several versions is known to be freed only when all have been found. If there
    /// are too many such shares to tally in memory, each pass tallies a range of their aliases.
    fn for_each(&self, mut visit: impl FnMut(Holders, u64)) -> Result<()> {
        let mut report = |tally: Tally| {
            if let (0, Some(holders)) = (tally.references_left, tally.holders) {
                visit(holders, tally.bytes);
            }
        };
        let mut next_alias = Some(0);
        while let Some(first_alias) = next_alias.take() {
            let mut tallies = BTreeMap::new();
            self.for_each_reference(|alias, mut share, version| {
                let is_in_range =
                    alias >= first_alias && next_alias.is_none_or(|next| alias < next);
                if share.references_left == 1 && first_alias == 0 {
                    share.count(version);
                    report(share);
                } else if share.references_left > 1 && is_in_range {
                    tallies.entry(alias).or_insert(share).count(version);
                    if tallies.len() > self.fs.limits().search_items {
                        next_alias = tallies.pop_last().map(|(alias, _)| alias);
                    }
                }
            })?;
            tallies.into_values().for_each(&mut report);
        }
        Ok(())
    }

    /// Visits each reference from a freed version to a share that no file refers to, with the
    /// share's first alias and a new tally for it.
    fn for_each_reference(&self, mut visit: impl FnMut(u64, Tally, &FreedVersion)) -> Result<()> {
        let catalog = self.fs.catalog();
        for mut walk in self.version_numbers.iter().cloned().map(VersionWalk::during) {
            while let Some((versions, rest)) =
                catalog.with_view(|view| self.next_versions(&view, walk.clone()))?
            {
                walk = rest;
                for version in versions {
                    let mut aliases = shares::alias_range(version.aliases);
                    while !aliases.is_empty() {
                        let (found, end) =
                            catalog.with_view(|view| self.next_shares(&view, aliases.clone()))?;
                        aliases.start = end;
                        found.into_iter().for_each(|(alias, share)| visit(alias, share, &version));
                    }
                }
            }
        }
        Ok(())
    }

    /// The freed versions in the walk's next batch, and the rest of the walk. `None` at its end.
    fn next_versions(
        &self,
        view: &View,
        mut walk: VersionWalk,
    ) -> Result<Option<(Vec<FreedVersion>, VersionWalk)>> {
        let (snapshots, limit) = (self.fs.snapshots.read(), self.fs.limits().freeing_step_versions);
        let Some(batch) = walk.take_of(view, Extents::TAG, limit)? else { return Ok(None) };
        let mut freed = Vec::new();
        for (number, key) in batch {
            let row = Version::find(view, &key, number)?.map(|version| version.row::<Extents>());
            let Some(extent) = row.transpose()?.flatten().map(Extent::from_row) else { continue };
            let holders = match snapshots.showing(view, &key, Some(number))? {
                None => None,
                Some(numbers) => match self.chosen_holders(extent.inode, numbers.into_inner()) {
                    None => continue,
                    holders => holders,
                },
            };
            freed.push(FreedVersion { aliases: extent.span, holders });
        }
        Ok(Some((freed, walk)))
    }

    /// The snapshots from `first` to `newest` that `inode` is part of, if all of them are chosen.
    fn chosen_holders(&self, inode: InodeId, (first, newest): (u64, u64)) -> Option<Holders> {
        let is_too_old = |(number, first_new_inode)| number < first || first_new_inode <= inode;
        let last = self.chosen.binary_search_by_key(&newest, |chosen| chosen.number).ok()?;
        let oldest = self.chosen[..last]
            .partition_point(|chosen| is_too_old((chosen.number, chosen.first_new_inode)));
        let holders = Holders { oldest: self.chosen[oldest].number, newest };
        self.chosen[last].kept_before.is_none_or(is_too_old).then_some(holders)
    }

    /// The shares in the first batch of `aliases` that no file refers to, each with its first alias,
    /// and the end of that batch. They are measured in the view, while their bytes cannot move.
    fn next_shares(&self, view: &View, aliases: Range<u64>) -> Result<(Vec<(u64, Tally)>, u64)> {
        let batch = shares::find(view, aliases.clone(), self.fs.limits().batch_rows)?;
        let mut found = Vec::new();
        for share in batch.iter().filter(|share| share.references.in_files == 0) {
            let bytes = match self.size {
                Size::Uncompressed => share.extent.span.len,
                Size::Stored => self.fs.store.index().stored_bytes(share.extent.span)?,
            };
            let references_left = share.references.in_snapshots;
            found.push((share.extent.offset, Tally { bytes, references_left, holders: None }));
        }
        Ok((found, batch.last().map_or(aliases.end, |last| last.extent.end())))
    }
}
