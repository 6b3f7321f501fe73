//! Names, creates, syncs and removes column files.
//!
//! A new column never takes the name of an old file, so removing the old file cannot harm the new.

use std::collections::BTreeMap;
use std::io::{self, IoSlice};
use std::sync::Arc;

use super::segment::{Column, Fixed64, Segment};
use crate::backend::{Backend, Buffer, FileName, SEGMENTS_DIRECTORY};
use crate::pool::{Freeing, Link, MemberId, Pool, Request, settle};

/// Few enough that removing them stays well within a request's deadline.
const FILES_PER_REQUEST: usize = 8;

/// Gives a name to a column that has not been written yet.
pub(crate) fn allocate(pool: &Pool, member: MemberId) -> Column {
    Column { member, serial: Fixed64(pool.host().random()) }
}

/// The link to a column's backend, unless the backend is missing.
pub(crate) fn link(pool: &Pool, segment: &Segment, column: usize) -> Option<Link> {
    pool.member(segment.record.columns[column].member)?.link()
}

pub(crate) fn create(backend: &dyn Backend, file: &FileName) -> io::Result<()> {
    backend.make_directory(file.directory())?;
    backend.create(file)
}

/// Starts writing the checksum table after the cells of a column, and syncs the file if asked to.
pub(crate) fn write_table(
    link: &Link,
    segment: &Segment,
    column: usize,
    table: &Arc<Buffer>,
    sync: bool,
) -> Request<()> {
    let (file, end, table) =
        (segment.file(column), segment.column_bytes(column), Arc::clone(table));
    link.write_data(move |backend| {
        backend.write(&file, end, &[IoSlice::new(&table)])?;
        if sync { backend.sync(&file) } else { Ok(()) }
    })
}

/// Makes a column durable, and the directory entries that lead to it.
pub(crate) fn sync_new(backend: &dyn Backend, file: &FileName) -> io::Result<()> {
    backend.sync(file)?;
    backend.sync_directory(file.directory())?;
    backend.sync_directory(SEGMENTS_DIRECTORY)
}

/// Removes the columns of `segment` that `successor` does not keep. The catalog must never have
/// referred to them.
pub(crate) fn discard(pool: &Pool, segment: &Segment, successor: Option<&Segment>) {
    let freeing = |(member, file, _)| Some(Freeing::new(pool.member(member)?, file, 0));
    remove(segment.files_dropped_by(successor).filter_map(freeing));
}

/// Files on a missing backend, or whose removal a crash undoes, are left to the next sweep.
pub(crate) fn remove(files: impl IntoIterator<Item = Freeing>) {
    let mut by_member = BTreeMap::<_, Vec<_>>::new();
    files.into_iter().for_each(|file| by_member.entry(file.member().id()).or_default().push(file));
    while !by_member.is_empty() {
        settle(by_member.values_mut().filter_map(|files| {
            let batch = files.split_off(files.len().saturating_sub(FILES_PER_REQUEST));
            let link = batch.first()?.member().link()?;
            Some(link.write_data(move |backend| Freeing::carry_out(batch, backend)))
        }));
        by_member.retain(|_, files| !files.is_empty());
    }
}
