//! Lists the files that hold bytes beyond repair: the first thousand for `status`, or all of them.
//!
//! Memory use does not grow with the number of files or snapshots.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use super::damage;
use crate::backend::RawPath;
use crate::fs::{Filesystem, InodeId, Owner, OwnerSearch};
use crate::pool::Fault;
use crate::store::{Address, Span};

/// The most files that `status` lists.
const LISTED_FILES: usize = 1000;

/// An incremental search for the first damaged files.
#[derive(Default)]
pub(crate) struct FirstDamagedFiles {
    next_segment: Address,
    search: Option<OwnerSearch>,
    files: BTreeSet<InodeId>,
    owners: BTreeSet<Owner>,
}

impl FirstDamagedFiles {
    /// Searches a bounded number of rows, and says whether the search is complete. Deletes the
    /// damage records that no file refers to any more.
    pub fn advance(&mut self, fs: &Filesystem) -> Result<bool, Fault> {
        let limits = fs.store().pool().limits();
        let mut rows = 0;
        while rows < limits.naming_step_rows {
            let Some(search) = &mut self.search else {
                if !self.start_next_segment(fs)? {
                    return Ok(true);
                }
                rows += 1;
                continue;
            };
            let Some(extents) = search.next_batch(fs)? else {
                self.search = None;
                continue;
            };
            rows += extents.len().max(limits.batch_rows / 8).max(1);
            for extent in extents {
                fs.owners_of(extent)?.try_for_each(|owner| self.add(fs, owner))?;
                if self.files.len() >= LISTED_FILES {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// Returns whether there was another segment with a damage record.
    fn start_next_segment(&mut self, fs: &Filesystem) -> Result<bool, Fault> {
        let store = fs.store();
        let Some((segment, lost)) = damage::next(store, self.next_segment)? else {
            return Ok(false);
        };
        self.next_segment = segment + 1;
        for span in &lost {
            if fs.has_live_bytes(*span)? {
                self.search = Some(OwnerSearch::new(lost));
                return Ok(true);
            }
        }
        if store.pool().is_writable() {
            damage::set(store, segment, Vec::new())?;
        }
        Ok(true)
    }

    fn add(&mut self, fs: &Filesystem, owner: Owner) -> Result<(), Fault> {
        let is_wanted = match self.files.contains(&owner.file) {
            // Each owner has at least one path, and the live tree's are never left out.
            true => self.owners.len() < 2 * LISTED_FILES || !owner.newest().is_in_snapshot(),
            false => fs.path_of(owner.newest())?.is_some(),
        };
        if is_wanted {
            self.files.insert(owner.file);
            self.owners.insert(owner);
        }
        Ok(())
    }

    /// How many files have been found so far. Each counts once for all its snapshots.
    pub fn count(&self) -> usize {
        self.files.len()
    }

    /// The paths of the files found so far, sorted, with those in snapshots last. Every file gets one
    /// path before any gets a second.
    pub fn paths(&self, fs: &Filesystem) -> Result<Vec<RawPath>, Fault> {
        let (mut paths, mut named) = (BTreeSet::new(), None);
        let mut add = |inode: InodeId| -> Result<usize, Fault> {
            paths.extend(fs.path_of(inode)?.map(|path| (inode.is_in_snapshot(), RawPath(path))));
            Ok(paths.len())
        };
        let mut count = 0;
        for owner in
            self.owners.iter().filter(|owner| named.replace(owner.file) != Some(owner.file))
        {
            count = add(owner.newest())?;
        }
        let mut last = None;
        for inode in self.owners.iter().flat_map(|owner| fs.inodes_of(*owner, &mut last)) {
            if count >= LISTED_FILES {
                break;
            }
            count = add(inode)?;
        }
        Ok(paths.into_iter().map(|(_, path)| path).collect())
    }
}

/// Visits one path of every file that has bytes in the spans that `lost` yields, and one for each
/// snapshot that has such a file. The files come oldest first, each followed by its snapshots.
///
/// The spans are searched once for each page of files that fits in memory, so `lost` may be called
/// several times.
pub(crate) fn for_each_damaged_file<Lost: Iterator<Item = Result<Vec<Span>, Fault>>>(
    fs: &Filesystem,
    lost: impl Fn() -> Lost,
    mut visit: impl FnMut(RawPath) -> ControlFlow<()>,
) -> Result<(), Fault> {
    let page_owners = fs.store().pool().limits().search_items;
    let (mut after, mut last) = (None, None);
    loop {
        let page = first_owners(fs, lost(), after, page_owners)?;
        for inode in page.iter().flat_map(|owner| fs.inodes_of(*owner, &mut last)) {
            if fs.path_of(inode)?.is_some_and(|path| visit(RawPath(path)).is_break()) {
                return Ok(());
            }
        }
        if page.len() < page_owners {
            return Ok(());
        }
        after = page.last().copied();
    }
}

/// The lowest `limit` owners of `lost` among those that sort above `after`.
fn first_owners(
    fs: &Filesystem,
    lost: impl Iterator<Item = Result<Vec<Span>, Fault>>,
    after: Option<Owner>,
    limit: usize,
) -> Result<BTreeSet<Owner>, Fault> {
    let mut page = BTreeSet::<Owner>::new();
    for spans in lost {
        let mut search = OwnerSearch::new(spans?);
        while let Some(extents) = search.next_batch(fs)? {
            for extent in extents {
                let file = extent.inode.live_id();
                let is_on_earlier_page = after.is_some_and(|after| file < after.file);
                let is_on_later_page =
                    page.len() == limit && page.last().is_some_and(|last| file > last.file);
                if is_on_earlier_page || is_on_later_page {
                    continue;
                }
                page.extend(fs.owners_of(extent)?.filter(|owner| Some(*owner) > after));
                while page.len() > limit {
                    page.pop_last();
                }
            }
        }
    }
    Ok(page)
}
