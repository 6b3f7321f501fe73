//! Reading what only pools of format 1 have: their anchors, and their overflow files.
//!
//! When its disks had no space for pages, release 0.2 wrote a checkpoint's rows to an overflow file, in
//! the format of the log. The first checkpoint of a later release moves those rows into the pages.

use std::io;

use serde::Deserialize;

use super::changes::Changes;
use super::database::Weight;
use super::files;
use super::log::{self, Position};
use super::mirror::Root;
use crate::backend::{Backend, FileName};
use crate::pool::{Fault, Link, Pool};

const OVERFLOW_FILES: [&str; 2] = ["catalog/overflow.0", "catalog/overflow.1"];

#[derive(Clone, Copy, Deserialize)]
pub(super) struct OverflowRecord {
    position: Position,
    offset: u32,
}

pub(super) struct Anchor {
    pub root: Root,
    pub log: Position,
    pub weight: Option<Weight>,
    pub overflow: Vec<OverflowRecord>,
}

impl Anchor {
    /// The anchors of release 0.1 end after `log`.
    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let ((root, log), rest) = postcard::take_from_bytes(bytes).ok()?;
        let (weight, overflow) =
            if rest.is_empty() { Default::default() } else { postcard::from_bytes(rest).ok()? };
        Some(Self { root, log, weight, overflow })
    }
}

/// Returns the changes in `records`, taking each record from any member that has it intact.
pub(super) fn read_overflow(pool: &Pool, records: &[OverflowRecord]) -> Result<Changes, Fault> {
    let mut changes = Changes::default();
    for record in records {
        let mut failure = Fault::damaged("the catalog's overflow");
        let read = |link: &Link| record.read(link).map_err(|fault| failure = fault).ok()?;
        changes.absorb(pool.catalog_sources().iter().find_map(read).ok_or(failure)?);
    }
    Ok(changes)
}

/// Call this only once the backend's label names no overflow.
pub(super) fn remove_overflow(backend: &dyn Backend) -> io::Result<()> {
    files::remove(backend, OVERFLOW_FILES.map(FileName::direct))
}

impl OverflowRecord {
    fn read(self, link: &Link) -> Result<Option<Changes>, Fault> {
        let file = FileName::direct(OVERFLOW_FILES[usize::from(self.position.in_second_file)]);
        let request = link.read(move |backend| match backend.exists(file.as_str())? {
            true => log::read_record(backend, &file, self.position, self.offset.into()),
            false => Ok(None),
        });
        Ok(request.wait()?.and_then(|record| log::parse(&record, self.position, None)))
    }
}
