//! Seals a segment that ended unsealed: moves its checksums from the catalog into its columns.
//!
//! The rows are deleted only once every copy of the table is synced.

use std::sync::Arc;

use crate::pool::{Fault, Link, wait_for_all};
use crate::store::base::{Segment, checksum_table, column};
use crate::store::facade::Store;

impl Store {
    /// The segment stays unsealed while a backend that would hold the table is missing.
    pub(crate) fn seal(&self, segment: &Segment) -> Result<(), Fault> {
        let (_pin, present) = self.pin([segment])?;
        let Some(segment) = present.first().filter(|segment| !segment.is_sealed()) else {
            return Ok(());
        };
        let Some(links) = self.table_links(segment)? else {
            return Ok(());
        };
        let checksums = self.reader.checksums.of(segment, 0..segment.blocks())?;
        let checksums = checksums.ok_or_else(|| Fault::damaged("a segment's checksums"))?;
        let table = Arc::new(checksum_table::encode(&checksums));
        let write = |(column, link): &(usize, Link)| {
            column::write_table(link, segment, *column, &table, true)
        };
        wait_for_all(links.iter().map(write))?;
        let mut sealed = Segment::clone(segment);
        sealed.record.table = checksum_table::page_hashes(&table);
        self.writer.lock().segments().accounting.swap_segment(segment, &sealed).map(drop)
    }

    /// The columns that are to hold the table, if all of them can take it.
    fn table_links(&self, segment: &Segment) -> Result<Option<Vec<(usize, Link)>>, Fault> {
        let link_to = |column| {
            Some((column, column::link(self.pool(), segment, column).filter(Link::is_healthy)?))
        };
        let links: Option<Vec<_>> = segment.table_columns().into_iter().map(link_to).collect();
        let Some(links) = links else {
            return Ok(None);
        };
        // A missing column file is no reason to take its backend offline, and a truncated file must
        // not be made to look complete.
        let is_there = |(column, link): &(usize, Link)| {
            let (file, expected_bytes) = (segment.file(*column), segment.column_bytes(*column));
            link.read(move |backend| Ok(backend.len(&file)? >= Some(expected_bytes))).wait()
        };
        if links.iter().map(is_there).collect::<Result<Vec<_>, _>>()?.contains(&false) {
            self.context.suspects.add(segment);
            return Ok(None);
        }
        Ok(Some(links))
    }
}
