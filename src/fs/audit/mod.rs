//! Checks the tree's rows against each other and against the store, in bounded memory.

mod sharing;

use super::data::extents::{self, Extent};
use super::data::shares::SHARES;
use super::namespace::xattr;
use super::tables::{Entries, Entry, Extents, Flags, HardLinks, Inode, Inodes, Listing};
use super::tables::{ListingKey, Orphans, Owners, Shares, Targets, Trims, Xattrs, for_each_row};
use super::tables::{hard_links_of, is_directory};
use super::{Error, FileFlags, Filesystem, InodeId, Kind, Result};
use crate::catalog::{AsOf, Catalog, Rows};
use crate::store::{Address, Segment, Span};

/// More findings than this would tell a reader nothing new.
const MAX_FINDINGS: usize = 1000;

impl Filesystem {
    /// Describes each contradiction among references, link counts and live-byte counts. The
    /// filesystem must be synced, and must not change meanwhile.
    pub(crate) fn audit(&self) -> Result<Vec<String>> {
        let catalog = self.catalog();
        let mut audit = Audit { filesystem: self, catalog, findings: Vec::new() };
        // During a rollback the live rows are not a valid tree, and nothing reads them as one.
        if !self.is_rolling_back() {
            audit.tree()?;
        }
        let stored_bytes = audit.extents()?;
        audit.sharing()?;
        audit.segments(stored_bytes)?;
        Ok(audit.findings)
    }
}

struct Audit<'a> {
    filesystem: &'a Filesystem,
    catalog: &'a Catalog,
    findings: Vec<String>,
}

impl Audit<'_> {
    fn report(&mut self, finding: String) {
        if self.findings.len() < MAX_FINDINGS {
            self.findings.push(finding);
        }
    }

    fn expect(&mut self, is_true: bool, id: InodeId, otherwise: &str) {
        if !is_true {
            self.report(format!("inode {id} {otherwise}"));
        }
    }

    fn tree(&mut self) -> Result<()> {
        let catalog = self.catalog;
        self.expect(is_directory(catalog, InodeId::ROOT)?, InodeId::ROOT, "is missing");
        for_each_row::<Inodes>(catalog, .., |id, inode| self.inode(id, &inode))?;
        self.names()?;
        self.dependents()?;
        self.flags()
    }

    /// Checks an inode against the rows that belong to it.
    fn inode(&mut self, id: InodeId, inode: &Inode) -> Result<()> {
        let is_orphan = self.catalog.get::<Orphans>(&id)?.is_some();
        let is_named = inode.primary_name.is_some() || id == InodeId::ROOT;
        self.expect(is_named != is_orphan, id, "disagrees with the list of orphans");
        let links = self.count_links(id, inode)?;
        self.expect(links == u64::from(inode.links), id, "has the wrong link count");

        let has_target = self.catalog.get::<Targets>(&id)?.is_some();
        self.expect(has_target == (inode.kind == Kind::Symlink), id, "has the wrong link target");
        let xattr_count = xattr::count(self.catalog, id)?;
        self.expect(xattr_count == usize::from(inode.xattr_count), id, "miscounts its attributes");
        self.contents(id, inode)
    }

    fn count_links(&mut self, id: InodeId, inode: &Inode) -> Result<u64> {
        let mut links = u64::from(id == InodeId::ROOT);
        if let Some(primary_name) = inode.primary_name {
            self.name_leads_to(primary_name, id)?;
            links += 1;
        }
        for_each_row::<HardLinks>(self.catalog, hard_links_of(id), |key, ()| {
            links += 1;
            self.name_leads_to((key.1, key.2), id)
        })?;
        if !inode.is_directory() || links == 0 {
            return Ok(links);
        }
        self.expect(links == 1, id, "is a directory with several names");
        let is_reachable = match self.filesystem.path_of(id) {
            Err(Error::Inconsistent(_)) => false,
            path => path?.is_some(),
        };
        self.expect(is_reachable, id, "cannot be reached from the root");
        for_each_row::<Listing>(self.catalog, (id, 0)..=(id, u64::MAX), |_, (child, _)| {
            links += u64::from(is_directory(self.catalog, child)?);
            Ok(())
        })?;
        Ok(links + 1)
    }

    fn name_leads_to(&mut self, listing_key: ListingKey, id: InodeId) -> Result<()> {
        let listed = self.catalog.get::<Listing>(&listing_key)?;
        self.expect(listed.is_some_and(|(child, _)| child == id), id, "claims a name it lacks");
        Ok(())
    }

    fn contents(&mut self, id: InodeId, inode: &Inode) -> Result<()> {
        let (mut end, mut stored_bytes) = (0, 0u64);
        for_each_row::<Extents>(self.catalog, (id, 0)..=(id, u64::MAX), |key, value| {
            let extent = Extent::from_row((key, value));
            let is_valid = extent.offset >= end && extent.span.len > 0;
            self.expect(is_valid, id, "has an empty or overlapping extent");
            end = extent.end();
            stored_bytes = stored_bytes.saturating_add(extent.span.len);
            Ok(())
        })?;
        self.expect(stored_bytes == inode.stored_bytes, id, "miscounts its bytes");
        self.expect(end == 0 || inode.kind == Kind::File, id, "has extents but is not a file");
        let is_bounded = end <= inode.size_bytes || self.catalog.get::<Trims>(&id)?.is_some();
        self.expect(is_bounded, id, "has extents beyond its end");
        Ok(())
    }

    /// Checks that both tables of names agree, and that each name's inode refers back to it.
    fn names(&mut self) -> Result<()> {
        let catalog = self.catalog;
        for_each_row::<Entries>(catalog, .., |(parent, name), entry| {
            let listed = catalog.get::<Listing>(&(parent, entry.cookie))?;
            self.expect(listed == Some((entry.inode, name)), parent, "has an unlisted entry");
            Ok(())
        })?;
        for_each_row::<Listing>(catalog, .., |(parent, cookie), (id, name)| {
            let entry = catalog.get::<Entries>(&(parent, name))?;
            self.expect(entry == Some(Entry { inode: id, cookie }), parent, "lists a stray name");
            let is_valid_parent = catalog.get::<Inodes>(&parent)?.is_some_and(|directory| {
                directory.is_directory() && directory.links > 0 && cookie <= directory.last_cookie
            });
            self.expect(is_valid_parent, parent, "has an entry that it cannot have");
            let primary_name = catalog.get::<Inodes>(&id)?.and_then(|inode| inode.primary_name);
            let is_known = primary_name == Some((parent, cookie))
                || catalog.get::<HardLinks>(&(id, parent, cookie))?.is_some();
            self.expect(is_known, id, "is missing, or does not know one of its names");
            Ok(())
        })
    }

    /// Checks that no row outlived its inode.
    fn dependents(&mut self) -> Result<()> {
        let catalog = self.catalog;
        let mut exists = |id, otherwise| {
            self.expect(catalog.get::<Inodes>(&id)?.is_some(), id, otherwise);
            Ok(())
        };
        for_each_row::<Orphans>(catalog, .., |id, ()| exists(id, "is a missing orphan"))?;
        for_each_row::<Targets>(catalog, .., |id, _| exists(id, "left a link target"))?;
        for_each_row::<Xattrs>(catalog, .., |key, _| exists(key.0, "left an attribute"))?;
        for_each_row::<HardLinks>(catalog, .., |key, ()| exists(key.0, "left a link"))
    }

    fn flags(&mut self) -> Result<()> {
        let catalog = self.catalog;
        for_each_row::<Flags>(catalog, .., |id, flags| {
            let kind = catalog.get::<Inodes>(&id)?.map(|inode| inode.kind);
            let supports_flags = matches!(kind, Some(Kind::File | Kind::Directory));
            self.expect(supports_flags, id, "has flags but is not a file or directory");
            let are_known =
                flags != FileFlags::NONE && FileFlags::from_bits(flags.bits()).is_some();
            self.expect(are_known, id, "has flags that mean nothing");
            Ok(())
        })
    }

    /// Checks the extents against their reverse index, and returns how many bytes have owners.
    fn extents(&mut self) -> Result<u64> {
        let catalog = self.catalog;
        let mut previous = None;
        for_each_row::<Extents>(catalog, .., |(id, offset), (address, len)| {
            let indexed = catalog.get::<Owners>(&(address, id, offset))?;
            self.expect(indexed == Some(len), id, "has an extent that is not indexed");
            if previous.replace(id) != Some(id) && !self.filesystem.is_rolling_back() {
                let is_owned =
                    catalog.get::<Inodes>(&id)?.is_some() || catalog.get::<Trims>(&id)?.is_some();
                self.expect(is_owned, id, "left extents");
            }
            Ok(())
        })?;
        let (mut end, mut stored_bytes) = (0, 0u64);
        for_each_row::<Owners>(catalog, .., |(address, id, offset), len| {
            let owned = match id.split() {
                (None, SHARES) => catalog.get::<Shares>(&offset)?.map(|row| (row.0, row.1)),
                (number, live_id) => {
                    AsOf { rows: catalog, number }.get::<Extents>(&(live_id, offset))?
                }
            };
            self.expect(owned == Some((address, len)), id, "is indexed for bytes it lacks");
            if Extent::from_owner(((address, id, offset), len)).is_aliased() {
                return Ok(());
            }
            self.expect(address.0 >= end, id, "owns bytes that have another owner");
            end = address.0.saturating_add(len);
            stored_bytes = stored_bytes.saturating_add(len);
            Ok(())
        })?;
        Ok(stored_bytes)
    }

    /// Checks that the store holds, and counts as live, exactly the bytes that files point to.
    fn segments(&mut self, stored_bytes: u64) -> Result<()> {
        let store = self.filesystem.store();
        let (mut from, mut covered_bytes) = (Address(0), self.owned_bytes(None)?);
        let batch_rows = self.catalog.limits().batch_rows;
        while let segments @ [.., last] = &store.index().segments(from, batch_rows)?[..] {
            for segment in segments {
                covered_bytes += self.owned_bytes(Some(segment))?;
            }
            from = last.span().end();
        }
        if covered_bytes != stored_bytes {
            self.report(format!(
                "files have {stored_bytes} bytes, but segments hold {covered_bytes}"
            ));
        }
        Ok(())
    }

    /// The bytes that files have in `segment`, or else beyond all segments. They are checked against
    /// what the last full commit counted.
    fn owned_bytes(&mut self, segment: Option<&Segment>) -> Result<u64> {
        let store = self.filesystem.store();
        let span = segment.map_or_else(|| store.unstored(), Segment::span);
        let stored_size = |spans: Vec<Span>| {
            segment.map_or(Ok(0), |segment| store.index().frames.stored_bytes(segment, spans))
        };
        let (mut owned_bytes, mut owned_stored_bytes, mut rest) = (0, 0, span);
        let batch_rows = self.catalog.limits().batch_rows;
        while let batch @ [.., last] = &extents::owners_in(self.catalog, rest, batch_rows)?[..] {
            owned_bytes += batch.iter().map(|extent| extent.span.overlap(span).len).sum::<u64>();
            owned_stored_bytes += stored_size(batch.iter().map(|extent| extent.span).collect())?;
            rest = Span::between(last.span.end(), span.end());
        }
        let counted = segment.map(|it| store.index().live(it)).transpose()?.unwrap_or_default();
        let (start, uncounted) = (span.start.0, store.writer.uncounted_changes(span));
        let live_bytes = counted.bytes.saturating_add_signed(uncounted.growth());
        let stored_bytes = (counted.stored_bytes + stored_size(uncounted.added)?)
            .saturating_sub(stored_size(uncounted.released)?);
        if owned_bytes != live_bytes {
            self.report(format!(
                "the segment at {start:#x} counts {live_bytes} live bytes, but files have {owned_bytes} there"
            ));
        } else if owned_stored_bytes != stored_bytes {
            self.report(format!(
                "the segment at {start:#x} counts {stored_bytes} live bytes after compression, but its files take {owned_stored_bytes}"
            ));
        }
        Ok(owned_bytes)
    }
}
