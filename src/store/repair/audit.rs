//! Checks the store's rows against each other.
//!
//! The audit changes nothing, and keeps the rows from changing meanwhile.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};

use crate::catalog::{Catalog, Rows, Table};
use crate::pool::{Fault, MemberId, Pool};
use crate::store::base::{Address, Segment};
use crate::store::facade::Store;
use crate::store::space::rows::{
    BlockChecksums, ColumnBytes, Frames, GroupKey, GroupSize, Groups, Live, LiveBytes, Sparse,
    Totals, sparse_key,
};
use crate::store::space::{Context, SegmentIndex};

const ROWS_PER_SCAN: usize = 256;
/// Beyond this many, further problems would tell a reader nothing new.
const MAX_SEGMENT_PROBLEMS: usize = 1000;

impl Store {
    /// Recomputes the store's summaries from the segments, and describes each difference from the
    /// stored rows.
    pub(crate) fn audit(&self) -> Result<Vec<String>, Fault> {
        let _writer = self.writer.lock();
        let Context { pool, catalog, index, .. } = &*self.context;
        let mut audit = Audit { pool, catalog, index, frame_rows: 0, problems: Vec::new() };
        let (mut expected, mut next) = (SummaryRows::default(), Address(0));
        while let batch = index.segments(next, ROWS_PER_SCAN)?
            && !batch.is_empty()
        {
            for segment in batch {
                let live = index.live(&segment)?;
                audit.check_segment(&segment, live, expected.totals.end)?;
                audit.problems.truncate(MAX_SEGMENT_PROBLEMS);
                expected.add(&segment, live);
                next = segment.start + 1;
            }
        }
        audit.check_totals(index.totals(), expected.totals);
        audit.check_summaries(&expected)?;
        audit.check_tables(&expected)?;
        Ok(audit.problems)
    }
}

/// The summary rows, as computed from the segments.
#[derive(Default)]
pub(super) struct SummaryRows {
    pub totals: Totals,
    pub groups: BTreeMap<Vec<u8>, GroupSize>,
    pub column_bytes: BTreeMap<u64, u64>,
    sparse: u64,
    checksums: u64,
}

impl SummaryRows {
    pub(super) fn add(&mut self, segment: &Segment, live: LiveBytes) {
        self.totals.end = segment.span().end();
        self.totals.live = self.totals.live.combine(live, u64::saturating_add);
        self.totals.cost_bytes += segment.cost_bytes();
        self.sparse += u64::from(sparse_key(segment, live).is_some());
        self.checksums += if segment.is_sealed() { 0 } else { segment.blocks() as u64 };
        let group = self.groups.entry(GroupKey::of(segment).encode()).or_default();
        group.segments += 1;
        group.data_bytes += segment.data_bytes();
        for (column, member) in segment.members().into_iter().enumerate() {
            let bytes = segment.column_bytes(column);
            if bytes > 0 {
                *self.column_bytes.entry(member.0).or_default() += bytes;
            }
        }
    }
}

struct Audit<'a> {
    pool: &'a Pool,
    catalog: &'a Catalog,
    index: &'a SegmentIndex,
    /// The rows of the frame index that belong to the segments so far.
    frame_rows: u64,
    problems: Vec<String>,
}

impl Audit<'_> {
    fn check_segment(
        &mut self,
        segment: &Segment,
        live: LiveBytes,
        previous_end: Address,
    ) -> Result<(), Fault> {
        let span = segment.span();
        let listing = sparse_key(segment, live).map(|key| self.catalog.get::<Sparse>(&key));
        let frame_rows = self.index.frames.count_rows(segment)?;
        self.frame_rows += frame_rows.unwrap_or(0);
        let flaws = [
            (frame_rows.is_none(), "lacks a valid index of its frames"),
            (span.start < previous_end, "overlaps the one before"),
            (live.bytes > span.len, "has more live bytes than it holds"),
            (listing.transpose()? == Some(None), "is not listed for cleaning"),
            (
                segment.members().iter().any(|member| self.pool.member(*member).is_none()),
                "names a backend that is not in the pool",
            ),
            (
                !segment.is_sealed() && self.index.sums(segment, 0..segment.blocks())?.is_none(),
                "lacks checksums",
            ),
        ];
        let found = flaws.iter().filter(|(is_so, _)| *is_so);
        self.problems
            .extend(found.map(|(_, flaw)| format!("the segment at {} {flaw}", span.start.0)));
        Ok(())
    }

    fn check_totals(&mut self, stored: Totals, expected: Totals) {
        // The last segments may have been freed.
        self.compare("the end of the pool's data", stored.end.0, stored.end.max(expected.end).0);
        self.compare("the pool's total of live bytes", stored.live.bytes, expected.live.bytes);
        self.compare(
            "the size of the live bytes after compression",
            stored.live.stored_bytes,
            expected.live.stored_bytes,
        );
        self.compare("the pool's total of stored bytes", stored.cost_bytes, expected.cost_bytes);
    }

    fn check_summaries(&mut self, expected: &SummaryRows) -> Result<(), Fault> {
        let stored = self.catalog.scan::<Groups>(.., usize::MAX)?.into_iter().collect();
        let size =
            |group: &GroupSize| format!("{} with {} bytes", group.segments, group.data_bytes);
        for (key, stored, expected) in differences(&stored, &expected.groups, size) {
            self.report(&self.group_name(key), &stored, &expected);
        }

        let stored = self.catalog.scan::<ColumnBytes>(.., usize::MAX)?.into_iter().collect();
        for (member, stored, expected) in
            differences(&stored, &expected.column_bytes, u64::to_string)
        {
            let what = format!("the bytes on backend {}", self.backend_name(MemberId(*member)));
            self.report(&what, &stored, &expected);
        }
        Ok(())
    }

    /// Finds rows that belong to no segment.
    fn check_tables(&mut self, expected: &SummaryRows) -> Result<(), Fault> {
        let sparse = self.sum_over::<Sparse>(|()| 1)?;
        self.compare("the number of segments to clean", sparse, expected.sparse);
        let live_bytes = self.sum_over::<Live>(|live| live.bytes)?;
        self.compare("the live bytes", live_bytes, expected.totals.live.bytes);
        let frame_rows = self.sum_over::<Frames>(|_| 1)?;
        self.compare("the number of rows in the frame index", frame_rows, self.frame_rows);
        let checksums = self.sum_over::<BlockChecksums>(|row| row.len() as u64)?;
        self.compare("the number of checksums in the catalog", checksums, expected.checksums);
        Ok(())
    }

    fn sum_over<T: Table>(&self, weigh: impl Fn(&T::Value) -> u64) -> Result<u64, Fault> {
        let (mut total, mut after) = (0_u64, Unbounded);
        loop {
            let mut rows = self.catalog.scan::<T>((after, Unbounded), ROWS_PER_SCAN)?;
            total = rows.iter().fold(total, |total, (_, value)| total.saturating_add(weigh(value)));
            let Some((last, _)) = rows.pop() else {
                return Ok(total);
            };
            after = Excluded(last);
        }
    }

    fn group_name(&self, key: &[u8]) -> String {
        let Some(GroupKey { shape, members, sealed, .. }) = GroupKey::decode(key) else {
            return "the segments of an unknown shape".to_owned();
        };
        let backends: Vec<_> =
            members.into_iter().map(|member| self.backend_name(member)).collect();
        let state = if sealed { "sealed" } else { "unsealed" };
        format!("the {state} segments of {shape} on {}", backends.join(", "))
    }

    fn backend_name(&self, member: MemberId) -> String {
        self.pool
            .member(member)
            .map_or_else(|| member.to_string(), |member| member.path().display().to_string())
    }

    fn compare(&mut self, what: &str, stored: u64, expected: u64) {
        if stored != expected {
            self.report(what, &stored.to_string(), &expected.to_string());
        }
    }

    fn report(&mut self, what: &str, stored: &str, expected: &str) {
        self.problems.push(format!(
            "{what}: the catalog says {stored}, and the segments add up to {expected}"
        ));
    }
}

/// The keys on which two tables disagree, each with the stored and the expected value.
fn differences<'a, K: Ord, V: PartialEq>(
    stored: &'a BTreeMap<K, V>,
    expected: &'a BTreeMap<K, V>,
    describe: impl Fn(&V) -> String,
) -> Vec<(&'a K, String, String)> {
    let describe = |value: Option<&V>| value.map_or_else(|| "none".to_owned(), &describe);
    let keys: BTreeSet<_> = stored.keys().chain(expected.keys()).collect();
    let disputed = keys.into_iter().filter(|key| stored.get(key) != expected.get(key));
    disputed.map(|key| (key, describe(stored.get(key)), describe(expected.get(key)))).collect()
}
