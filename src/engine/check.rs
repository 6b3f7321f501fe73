//! Verifies a pool that is not mounted, writing nothing.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;

use super::open_pool::{Engine, Options};
use super::spool::Spool;
use crate::backend::{Host, RawPath};
use crate::jobs::{DataHealth, Status, for_each_damaged_file};
use crate::pool::{Fault, Refusal};
use crate::store::{Address, merge_spans};

/// What [`check`] found.
#[derive(Debug)]
pub(crate) struct CheckReport {
    pub status: Status,
    pub checked_bytes: u64,
    /// Blocks of data or parity that are wrong. A scrub repairs all but those of `damaged_files`.
    pub bad_blocks: u64,
    /// Labels and replicas of catalog pages that are wrong. A scrub repairs each from a good
    /// replica, if there is one.
    pub bad_metadata: u64,
    /// Where the catalog cannot be read or contradicts itself. A [`Repair`](super::Repair) fixes
    /// these.
    pub inconsistencies: Vec<String>,
    /// Files that no segment names. A crash leaves these, and the next mount removes them.
    pub leaked_files: Vec<RawPath>,
    pub damaged_files: Spool<RawPath>,
}

impl CheckReport {
    pub fn data_health(&self) -> DataHealth {
        if !self.damaged_files.is_empty() {
            DataHealth::Damaged
        } else if self.bad_blocks + self.bad_metadata > 0 {
            self.status.data_health().max(DataHealth::Degraded)
        } else {
            self.status.data_health()
        }
    }
}

/// Reads everything that the pool holds. `progress` is told the bytes done and the total.
pub(crate) fn check(
    host: Arc<dyn Host>,
    directories: &[PathBuf],
    options: &Options,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<CheckReport, Refusal> {
    let engine = Engine::open(host, directories, &options.read_only())?;
    let catalog = engine.store().catalog();
    engine.finish_inventory();
    let mut report = CheckReport {
        status: engine.status(),
        checked_bytes: 0,
        bad_blocks: 0,
        bad_metadata: catalog.verify(false)?.found,
        inconsistencies: catalog.find_corruption()?.describe(),
        leaked_files: Vec::new(),
        damaged_files: Spool::default(),
    };
    match examine(&engine, &mut report, progress) {
        // A mount would hit that row too, sooner or later.
        Err(fault @ Fault::Damaged { .. }) => report.inconsistencies.push(fault.to_string()),
        examined => examined?,
    }
    report.status = engine.status();
    engine.close()?;
    Ok(report)
}

/// Checks the rows against each other, and the columns against the rows.
fn examine(
    engine: &Engine,
    report: &mut CheckReport,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<(), Fault> {
    let (fs, store, pool) = (engine.filesystem(), engine.store(), engine.pool());
    report.inconsistencies.extend(store.audit()?);
    report.inconsistencies.extend(fs.audit()?);
    for member in pool.members().iter().filter(|member| member.is_online()) {
        let names = store.sweep(member.id(), false)?;
        report.leaked_files.extend(names.iter().map(|name| RawPath(member.path().join(name))));
    }
    let total_bytes = store.index().groups()?.iter().map(|group| group.data_bytes).sum();
    let (mut lost, mut from) = (Spool::default(), Address(0));
    while let Some(segment) = store.index().segments(from, 1)?.pop() {
        let findings = store.scrub(&segment, false)?;
        report.bad_blocks += findings.bad_blocks;
        let spans = [findings.lost, store.verify_frames(&segment)?].concat();
        merge_spans(spans, 0).into_iter().for_each(|span| lost.push(span));
        report.checked_bytes += segment.data_bytes();
        progress(report.checked_bytes, total_bytes);
        from = segment.span().end();
    }
    let unreadable = |error| Fault::damaged(format!("the temporary list of lost bytes ({error})"));
    let add = |path| {
        report.damaged_files.push(path);
        ControlFlow::Continue(())
    };
    for_each_damaged_file(fs, || lost.chunks().map(|spans| spans.map_err(unreadable)), add)
}
