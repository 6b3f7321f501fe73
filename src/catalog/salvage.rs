//! Rebuilding a catalog from the rows that can be read.
//!
//! The layers above use a [`Salvage`] to make the rows agree with each other again. Their changes stay
//! in memory until [`Salvage::commit`] writes a new database, so a repair is atomic.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ops::RangeBounds;
use std::sync::Arc;

use super::changes::{Direction, next_key};
use super::database::{KeyRange, Mode};
use super::tables::encoding::{decode_row, encode_key, encode_range, encode_value};
use super::{Catalog, Rows, Source, Table};
use crate::pool::{Fault, Pool};

const ROWS_PER_SCAN: usize = 256;

/// A catalog in which the rows that cannot be read count as deleted.
pub(crate) struct Salvage {
    catalog: Arc<Catalog>,
    lost: Arc<BTreeSet<KeyRange>>,
    /// The tags of the tables that have had a malformed row.
    malformed: RefCell<BTreeSet<u8>>,
}

impl Salvage {
    /// Reads the whole catalog, and writes nothing.
    pub(crate) fn open(pool: Arc<Pool>) -> Result<Self, Fault> {
        let catalog = Catalog::load(pool, Mode::Salvage)?;
        let lost = catalog.database.skip_lost_ranges()?;
        Ok(Self { lost, catalog, malformed: RefCell::default() })
    }

    pub(crate) fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    /// Whether any row has been found to be unreadable.
    pub(crate) fn has_lost_rows(&self) -> bool {
        !self.lost.is_empty() || !self.malformed.borrow().is_empty()
    }

    /// Whether rows of `T` may be missing. It knows of malformed rows once they have been visited.
    pub(crate) fn may_lack<T: Table>(&self) -> bool {
        self.lost.iter().any(|range| range.reaches_table(T::TAG))
            || self.malformed.borrow().contains(&T::TAG)
    }

    pub(crate) fn put<T: Table>(&self, key: &T::Key, value: &T::Value) -> Result<(), Fault> {
        self.set(encode_key::<T>(key), Some(encode_value::<T>(value)))
    }

    pub(crate) fn delete<T: Table>(&self, key: &T::Key) -> Result<(), Fault> {
        self.set(encode_key::<T>(key), None)
    }

    /// Deletes the rows of `range` that are malformed, or that `keep` rejects. It may change
    /// the row that it is given, and any of other tables.
    pub(crate) fn retain<T: Table>(
        &self,
        range: impl RangeBounds<T::Key>,
        mut keep: impl FnMut(T::Key, T::Value) -> Result<bool, Fault>,
    ) -> Result<(), Fault> {
        let mut rest = encode_range::<T>(&range);
        loop {
            let rows = self.source().scan_bytes(&rest, Direction::Ascending, ROWS_PER_SCAN)?;
            let Some((last, _)) = rows.last() else { return Ok(()) };
            rest.start = next_key(last);
            for (encoded_key, value) in rows {
                let is_kept = match decode_row::<T>((encoded_key.clone(), value)) {
                    Ok((key, value)) => keep(key, value)?,
                    Err(_) => {
                        self.malformed.borrow_mut().insert(T::TAG);
                        false
                    }
                };
                if !is_kept {
                    self.set(encoded_key, None)?;
                }
            }
        }
    }

    /// Like [`Self::retain`], but keeps every row that is not malformed.
    pub(crate) fn visit<T: Table>(
        &self,
        range: impl RangeBounds<T::Key>,
        mut visit: impl FnMut(T::Key, T::Value) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        self.retain::<T>(range, |key, value| visit(key, value).map(|()| true))
    }

    pub(crate) fn drop_malformed<T: Table>(&self) -> Result<(), Fault> {
        self.retain::<T>(.., |_, _| Ok(true))
    }

    pub(crate) fn clear<T: Table>(&self) -> Result<(), Fault> {
        self.retain::<T>(.., |_, _| Ok(false))
    }

    /// Durably replaces the database with one of the rows as they are now.
    pub(crate) fn commit(&self) -> Result<(), Fault> {
        self.catalog.start_commit().checkpoint()
    }

    /// Stores the value only if it differs, so that memory grows with the damage and not with the catalog.
    fn set(&self, key: Vec<u8>, value: Option<Vec<u8>>) -> Result<(), Fault> {
        if self.source().get(&key, <[u8]>::to_vec)? != value {
            self.catalog.layers.write().logged.set(key, value);
        }
        Ok(())
    }
}

impl Rows for Salvage {
    fn source(&self) -> Source<'_> {
        self.catalog.source()
    }
}
