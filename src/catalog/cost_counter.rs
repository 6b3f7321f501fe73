//! Counts what the current thread does to the catalog, so that tests can check bounds without timing.

use std::cell::Cell;

/// What some operation cost, in rows.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Work {
    /// Rows that were looked up or scanned, including deleted rows that a scan stepped over.
    pub rows_read: u64,
    /// The most rows read between two acquisitions of the catalog's gate.
    pub longest_hold_rows: u64,
    /// The most rows that one transaction changed.
    pub largest_transaction_rows: u64,
    rows_read_since_gate: u64,
}

thread_local! {
    static WORK: Cell<Work> = Cell::default();
}

impl Work {
    pub(crate) fn of(operation: impl FnOnce()) -> Self {
        WORK.take();
        operation();
        WORK.take()
    }
}

fn update(change: impl FnOnce(&mut Work)) {
    let mut work = WORK.get();
    change(&mut work);
    WORK.set(work);
}

pub(super) fn count_read() {
    update(|work| {
        work.rows_read += 1;
        work.rows_read_since_gate += 1;
        work.longest_hold_rows = work.longest_hold_rows.max(work.rows_read_since_gate);
    });
}

pub(super) fn count_gate() {
    update(|work| work.rows_read_since_gate = 0);
}

pub(super) fn count_transaction(rows: usize) {
    update(|work| work.largest_transaction_rows = work.largest_transaction_rows.max(rows as u64));
}
