//! Moving the checksums of a segment that ended unsealed out of the catalog, into its columns.
//!
//! The rows go only once every copy of the table is synced.

use std::io::IoSlice;
use std::sync::Arc;

use crate::pool::{Fault, Link, Pool, wait_for_all};
use crate::store::base::{Segment, checksum_table, column};
use crate::store::read::{Checksums, Suspects};
use crate::store::write::Writer;

pub(crate) struct Sealer<'a> {
    pool: &'a Pool,
    checksums: &'a Checksums,
    suspects: &'a Suspects,
    writer: &'a Writer,
}

impl<'a> Sealer<'a> {
    pub(crate) fn new(
        pool: &'a Pool,
        checksums: &'a Checksums,
        suspects: &'a Suspects,
        writer: &'a Writer,
    ) -> Self {
        Self { pool, checksums, suspects, writer }
    }

    /// The segment stays as it is while a backend that would hold the table is away.
    pub(crate) fn seal(&self, segment: &Segment) -> Result<(), Fault> {
        if segment.is_sealed() {
            return Ok(());
        }
        let Some(links) = self.table_links(segment)? else {
            return Ok(());
        };
        let sums = self.checksums.of(segment, 0..segment.blocks())?;
        let sums = sums.ok_or_else(|| Fault::damaged("a segment's checksums"))?;
        let table = Arc::new(checksum_table::encode(&sums));
        wait_for_all(links.iter().map(|(column, link)| {
            let (file, end, table) =
                (segment.file(*column), segment.column_bytes(*column), Arc::clone(&table));
            link.write_data(move |backend| {
                backend.write(&file, end, &[IoSlice::new(&table)])?;
                backend.sync(&file)
            })
        }))?;
        let mut sealed = segment.clone();
        sealed.record.table = checksum_table::page_hashes(&table);
        self.writer.lock().accounting().swap_segment(segment, &sealed).map(drop)
    }

    /// The columns that are to hold the table, if all of them can take it.
    fn table_links(&self, segment: &Segment) -> Result<Option<Vec<(usize, Link)>>, Fault> {
        let link_to = |column| {
            Some((column, column::link(self.pool, segment, column).filter(Link::is_healthy)?))
        };
        let Some(links) =
            segment.table_columns().into_iter().map(link_to).collect::<Option<Vec<_>>>()
        else {
            return Ok(None);
        };
        // A column that has gone missing is no reason to set its backend aside, and one that has
        // been cut short must not be made to look whole.
        let is_there = |(column, link): &(usize, Link)| {
            let (file, expected_bytes) = (segment.file(*column), segment.column_bytes(*column));
            link.read(move |backend| Ok(backend.len(&file)? >= Some(expected_bytes))).wait()
        };
        if links.iter().map(is_there).collect::<Result<Vec<_>, _>>()?.contains(&false) {
            self.suspects.add(segment);
            return Ok(None);
        }
        Ok(Some(links))
    }
}
