//! Where a checkpoint puts its rows when the disks have no room for their pages.
//!
//! Rows take a fraction of the room of the pages that they change, and the reserves cover that
//! much. So a full pool can still be mounted and go on logging, until deleting has made room.
//!
//! The labels list some records, in the log's format, that hold every change since the pages. A
//! checkpoint adds one with what is new, or begins the other of two files with one that has it all.

use std::io::IoSlice;
use std::slice;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::changes::Changes;
use super::log::{self, Start};
use crate::backend::{Backend, Buffer, FileName};
use crate::pool::{
    CATALOG_DIRECTORY, Fault, Link, Pool, Reserve, settle, settle_unless_full, write_using_reserve,
};

const MOST_RECORDS: usize = 16;

/// One record of an overflow. Each has a nonce of its own.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Record {
    at: Start,
    offset: u32,
}

pub(super) fn files() -> [FileName; 2] {
    [false, true].map(file)
}

fn file(second: bool) -> FileName {
    FileName::direct(if second { "catalog/overflow.1" } else { "catalog/overflow.0" })
}

/// Makes `changes` durable on those of `links` that stay sound, and returns the records that hold
/// them. They include all that the `earlier` records hold, which stay whole.
pub(super) fn write(
    pool: &Pool,
    links: &[Link],
    earlier: &[Record],
    changes: &Changes,
) -> Result<Vec<Record>, Fault> {
    let start = |in_second_file| Start::new(pool.host().random(), in_second_file);
    // Records that can no longer be read are replaced.
    if let Some(last) = earlier.last()
        && let Ok((known, end)) = read(pool, earlier)
    {
        let mut new = Changes::default();
        for (key, value) in changes.iter().filter(|(key, value)| known.get(key) != Some(*value)) {
            new.set(key.to_vec(), value.map(<[u8]>::to_vec));
        }
        let is_short =
            earlier.len() < MOST_RECORDS && new.weight_bytes() < changes.weight_bytes() / 2;
        if let Ok(offset) = end.try_into()
            && (is_short || new.is_empty())
        {
            links.iter().try_for_each(|link| supply(pool, link, earlier))?;
            let next =
                (!new.is_empty()).then(|| Record { at: start(last.at.in_second_file), offset });
            next.iter().try_for_each(|next| write_record(links, *next, &new))?;
            return Ok(earlier.iter().copied().chain(next).collect());
        }
    }
    let at = start(earlier.last().is_some_and(|last| !last.at.in_second_file));
    let whole = Record { at, offset: 0 };
    write_record(links, whole, changes).map(|()| vec![whole])
}

/// Gives a holder those of `records` that it lacks.
pub(super) fn supply(pool: &Pool, link: &Link, records: &[Record]) -> Result<(), Fault> {
    for record in records.iter().filter(|record| !matches!(read_from(link, **record), Ok(Some(_))))
    {
        write_record(slice::from_ref(link), *record, &read(pool, slice::from_ref(record))?.0)?;
    }
    Ok(())
}

/// The changes in `records`, each from any member that has it whole, and where the last one ends.
pub(super) fn read(pool: &Pool, records: &[Record]) -> Result<(Changes, u64), Fault> {
    let (mut all, mut end) = (Changes::default(), 0);
    for record in records {
        let mut failure = Fault::damaged("the catalog's overflow");
        let try_one = |link: &Link| read_from(link, *record).map_err(|it| failure = it).ok()?;
        let (changes, len_bytes) =
            pool.catalog_sources().iter().find_map(try_one).ok_or(failure)?;
        all.absorb(changes);
        end = u64::from(record.offset) + len_bytes;
    }
    Ok((all, end))
}

fn read_from(link: &Link, Record { at, offset }: Record) -> Result<Option<(Changes, u64)>, Fault> {
    let file = file(at.in_second_file);
    link.read(move |backend| match backend.exists(file.as_str())? {
        true => log::read_record(backend, &file, at, offset.into()),
        false => Ok(None),
    })
    .wait()
}

fn write_record(links: &[Link], record: Record, changes: &Changes) -> Result<(), Fault> {
    let (Record { at, offset }, body) = (record, changes.encode());
    if body.len() > log::MAX_BODY_BYTES {
        return Err(Fault::NoSpace);
    }
    let bytes = Arc::new(Buffer::padded(&log::frame(at, &body)));
    let written = settle_unless_full(links.iter().map(|link| {
        let bytes = Arc::clone(&bytes);
        link.write_catalog(move |backend| {
            let file = file(at.in_second_file);
            if !backend.exists(file.as_str())? {
                backend.create(&file)?;
            }
            let parts = [IoSlice::new(&bytes)];
            write_using_reserve(backend, Reserve::FOR_RECORDS, &file, offset.into(), &parts)?;
            backend.sync(&file)?;
            backend.sync_directory(CATALOG_DIRECTORY)
        })
    }));
    if written.is_err() && offset == 0 {
        let remove = move |backend: &dyn Backend| backend.remove(file(at.in_second_file).as_str());
        settle(links.iter().map(|link| link.write_data(remove)));
    }
    written
}
