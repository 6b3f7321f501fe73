//! Checking the store's rows against each other, and the backends' files against the rows.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::io::ErrorKind;

use super::ledger::{Census, Held, Ledger, Live, Sparse, Tally, Totals, census_key, sparse_key};
use super::sums::Sums;
use super::{Address, Segment, Store};
use crate::backend::FileName;
use crate::catalog::{Rows, Table};
use crate::pool::{Fault, Link, MemberId, SEGMENTS_DIRECTORY};

const ROWS_PER_SCAN: usize = 256;

impl Store {
    /// Finds a member's column files that no segment names, and with `remove` gets rid of them.
    /// A crash leaves such files, and so does a member's absence.
    pub(crate) fn sweep(&self, member: MemberId, remove: bool) -> Result<Vec<String>, Fault> {
        let Some(link) = self.pool.member(member).and_then(|member| member.link()) else {
            return Ok(Vec::new());
        };
        let mut leaks = Vec::new();
        for shelf in list(&link, SEGMENTS_DIRECTORY.to_owned())? {
            let directory = format!("{SEGMENTS_DIRECTORY}/{shelf}");
            for name in list(&link, directory.clone())? {
                let Some(start) = Segment::start_named_by(&name) else {
                    continue;
                };
                let file = FileName::direct(&format!("{directory}/{name}"));
                let names_it =
                    |segment: &Segment| {
                        segment.members().iter().enumerate().any(|(column, holder)| {
                            *holder == member && segment.file(column) == file
                        })
                    };
                let is_recorded = || {
                    Ok::<_, Fault>(
                        self.segment_at(start)?.is_some_and(|segment| names_it(&segment)),
                    )
                };
                if is_recorded()? {
                    continue;
                }
                // Only under the writer's lock is a file surely either open, recorded or neither.
                let writer = self.writer.lock();
                if writer.open.as_ref().is_some_and(|open| names_it(&open.segment))
                    || is_recorded()?
                    || self.graves.holds(&file)
                {
                    continue;
                }
                leaks.push(file.to_string());
                if remove {
                    let mut ledger = Ledger::new(self);
                    ledger.remains.files.push((member, file));
                    ledger.apply();
                }
            }
        }
        if remove && !leaks.is_empty() {
            self.commit()?;
        }
        Ok(leaks)
    }

    /// Works out afresh what the store's summaries should say, and describes each difference.
    pub(crate) fn audit(&self) -> Result<Vec<String>, Fault> {
        let _writer = self.writer.lock();
        let mut audit = Audit::default();
        while let batch = self.segments(audit.next, ROWS_PER_SCAN)?
            && !batch.is_empty()
        {
            batch.iter().try_for_each(|segment| audit.visit(self, segment))?;
        }
        let stored = *self.totals.lock();
        let expected = Totals { end: stored.end.max(audit.totals.end), ..audit.totals };
        audit.compare("the pool's totals", &stored, &expected);
        let census: BTreeMap<_, _> =
            self.catalog.scan::<Census>(.., usize::MAX)?.into_iter().collect();
        audit.compare("the census", &census, &audit.census.clone());
        let held: BTreeMap<_, _> = self.catalog.scan::<Held>(.., usize::MAX)?.into_iter().collect();
        audit.held.retain(|_, bytes| *bytes > 0);
        audit.compare("the bytes on each backend", &held, &audit.held.clone());
        audit.compare(
            "the number of segments to clean",
            &self.count::<Sparse>(|()| 1)?,
            &audit.sparse.clone(),
        );
        audit.compare("the live bytes", &self.count::<Live>(|bytes| *bytes)?, &expected.live_bytes);
        audit.compare(
            "the number of checksums in the catalog",
            &self.count::<Sums>(|row| row.len() as u64)?,
            &audit.sums.clone(),
        );
        Ok(audit.problems)
    }

    fn count<T: Table>(&self, weigh: impl Fn(&T::Value) -> u64) -> Result<u64, Fault> {
        use std::ops::Bound::{Excluded, Unbounded};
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
}

fn list(link: &Link, directory: String) -> Result<Vec<String>, Fault> {
    let request = link.read(move |backend| match backend.list(&directory) {
        // Not ours, then, and no column can be in it.
        Err(error) if matches!(error.kind(), ErrorKind::NotADirectory | ErrorKind::NotFound) => {
            Ok(Vec::new())
        }
        other => other,
    });
    request.wait()
}

#[derive(Default)]
struct Audit {
    next: Address,
    totals: Totals,
    census: BTreeMap<Vec<u8>, Tally>,
    held: BTreeMap<u64, u64>,
    sparse: u64,
    sums: u64,
    problems: Vec<String>,
}

impl Audit {
    fn visit(&mut self, store: &Store, segment: &Segment) -> Result<(), Fault> {
        let (span, live_bytes) = (segment.span(), store.live_bytes(segment)?);
        let sparse = sparse_key(segment, live_bytes);
        let is_unlisted =
            sparse.map(|key| store.catalog.get::<Sparse>(&key)).transpose()? == Some(None);
        let flaws = [
            (span.start < self.totals.end, "overlaps the one before"),
            (live_bytes > span.len, "has more live bytes than it holds"),
            (is_unlisted, "is not listed for cleaning"),
            (
                segment.members().iter().any(|member| store.pool.member(*member).is_none()),
                "names a backend that is no member",
            ),
            (
                !segment.is_sealed() && store.sums(segment, 0..segment.blocks())?.is_none(),
                "lacks checksums",
            ),
        ];
        let found = flaws.iter().filter(|(is_so, _)| *is_so);
        self.problems
            .extend(found.map(|(_, flaw)| format!("the segment at {} {flaw}", span.start.0)));

        self.next = span.start + 1;
        self.totals.end = span.end();
        self.totals.live_bytes = self.totals.live_bytes.saturating_add(live_bytes);
        self.totals.cost_bytes += segment.cost_bytes();
        self.sparse += u64::from(sparse.is_some());
        self.sums += if segment.is_sealed() { 0 } else { segment.blocks() as u64 };
        let tally = self.census.entry(census_key(segment)).or_default();
        (tally.segments, tally.data_bytes) = (tally.segments + 1, tally.data_bytes + span.len);
        for (column, member) in segment.members().into_iter().enumerate() {
            *self.held.entry(member.0).or_default() += segment.column_bytes(column);
        }
        Ok(())
    }

    fn compare<T: Debug + PartialEq>(&mut self, what: &str, stored: &T, expected: &T) {
        if stored != expected {
            self.problems.push(format!(
                "{what}: the catalog says {stored:?}, and the segments make it {expected:?}"
            ));
        }
    }
}
