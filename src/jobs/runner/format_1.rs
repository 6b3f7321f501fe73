//! Reads the job rows that only format 1 has.

use std::collections::BTreeMap;

use super::record::JobRecord;
use crate::catalog::{Rows, tables};
use crate::jobs::rows;
use crate::pool::Fault;
use crate::store::Store;

tables! {
    /// The table in which format 1 kept the jobs that defragment and that delete snapshots.
    Format1Jobs = 51: u64 => JobRecord;
}

/// Adds the jobs of that table to `records`. If the pool is writable, their rows move to the table
/// of all other jobs, in one transaction.
pub(super) fn upgrade_jobs(
    store: &Store,
    records: &mut BTreeMap<u64, JobRecord>,
) -> Result<(), Fault> {
    let old_rows = store.catalog().scan::<Format1Jobs>(.., usize::MAX)?;
    for (id, record) in &old_rows {
        records.entry(*id).or_insert_with(|| record.clone());
    }
    if old_rows.is_empty() || !store.pool().is_writable() {
        return Ok(());
    }
    rows::write(store, |rows| {
        for (id, _) in &old_rows {
            rows.delete::<Format1Jobs>(id);
            records[id].save(rows);
        }
    })
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::backend::LocalHost;
    use crate::catalog::read_log;
    use crate::code::{Code, Raid5Layout, Shape};
    use crate::jobs::kinds::JobKind;
    use crate::jobs::rows::JobId;
    use crate::jobs::runner::queue::JobQueue;
    use crate::pool::{Pool, Settings};

    #[test]
    fn a_job_of_format_1_resumes_in_its_turn_and_its_row_moves() {
        let root = tempfile::tempdir().unwrap();
        let paths = ["a", "b"].map(|name| root.path().join(name));
        let shape = Shape::new(Code::Code56, Raid5Layout::default(), 2, 1).unwrap();
        let settings = Settings { shape, element_bytes: None };
        let pool = Pool::create(Arc::new(LocalHost), &paths, &[], settings, read_log).unwrap();
        let store = Store::open(pool, 32 << 20).unwrap();
        rows::write(&store, |rows| {
            rows.put::<Format1Jobs>(&1, &JobRecord::new(JobId(1), JobKind::Defragment, settings));
            JobRecord::new(JobId(2), JobKind::Scrub, settings).save(rows);
        })
        .unwrap();

        for _ in 0..2 {
            let queue = JobQueue::load(Arc::clone(&store)).unwrap();
            let kinds: Vec<_> = queue.jobs.iter().map(|job| job.record.kind).collect();
            assert_eq!(kinds, [JobKind::Defragment, JobKind::Scrub]);
            assert!(store.catalog().scan::<Format1Jobs>(.., 1).unwrap().is_empty());
        }
    }
}
