//! Decoding any row of the tree, for the fuzzer.

use std::time::SystemTime;

use super::InodeId;
use super::namespace::acl::Acl;
use super::tables::*;
use crate::catalog::{Changed, RowKey, Table, Version, Versions};

/// Decodes a row according to its tag, and requires that its key has only one encoding.
pub(crate) fn parse_row(row: &Version) {
    parse::<Inodes>(row).inspect(|inode| _ = inode.attributes(InodeId::ROOT));
    parse::<Snapshots>(row).inspect(|snapshot| _ = SystemTime::from(snapshot.created));
    _ = (parse::<Entries>(row), parse::<Listing>(row), parse::<HardLinks>(row));
    _ = (parse::<Extents>(row), parse::<Owners>(row), parse::<Shares>(row), parse::<Trims>(row));
    _ = (parse::<Targets>(row), parse::<Flags>(row), parse::<Schedules>(row));
    _ = parse::<ScheduleStates>(row);
    _ = (parse::<Versions>(row), parse::<Changed>(row), parse::<DeletedSnapshots>(row));
    if let Some(value) = parse::<Xattrs>(row)
        && let Some(mut acl) = Acl::decode(&value)
    {
        assert_eq!(acl.encode(), value);
        acl.set_permissions(0o642);
        assert_eq!(acl.permissions(), 0o642);
    }
}

fn parse<T: Table>(row: &Version) -> Option<T::Value> {
    let (key, value) = row.row::<T>().ok()??;
    assert_eq!(RowKey::of::<T>(&key), row.key);
    Some(value)
}
