//! Verifies a pool that is not mounted, writing nothing.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;

use super::open_pool::{Engine, Options};
use super::spool::Spool;
use crate::backend::{Host, RawPath};
use crate::fs::Filesystem;
use crate::jobs::{Condition, Status, for_each_damaged_file};
use crate::pool::{Fault, Refusal};
use crate::store::{Address, Span};

/// What [`check`] found.
#[derive(Debug)]
pub(crate) struct Audit {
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

impl Audit {
    pub fn condition(&self) -> Condition {
        if !self.damaged_files.is_empty() {
            Condition::Damaged
        } else if self.bad_blocks + self.bad_metadata > 0 {
            self.status.condition().max(Condition::Reduced)
        } else {
            self.status.condition()
        }
    }
}

/// Reads everything that the pool holds. `progress` is told the bytes done and the total.
pub(crate) fn check(
    host: Arc<dyn Host>,
    directories: &[PathBuf],
    options: &Options,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<Audit, Refusal> {
    let engine = Engine::open(host, directories, &options.read_only())?;
    let audit = audit(&engine, progress)?;
    engine.close()?;
    Ok(audit)
}

fn audit(engine: &Engine, progress: &mut dyn FnMut(u64, u64)) -> Result<Audit, Fault> {
    let catalog = engine.store().catalog();
    engine.finish_inventory();
    let mut audit = Audit {
        status: engine.status(),
        checked_bytes: 0,
        bad_blocks: 0,
        bad_metadata: catalog.verify(false)?.found,
        inconsistencies: catalog.find_corruption()?.describe(),
        leaked_files: Vec::new(),
        damaged_files: Spool::default(),
    };
    match examine(engine, &mut audit, progress) {
        // A mount would hit that row too, sooner or later.
        Err(fault @ Fault::Damaged { .. }) => audit.inconsistencies.push(fault.to_string()),
        examined => examined?,
    }
    Ok(Audit { status: engine.status(), ..audit })
}

/// Checks the rows against each other, and the columns against the rows.
fn examine(
    engine: &Engine,
    audit: &mut Audit,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<(), Fault> {
    let (fs, store, pool) = (engine.filesystem(), engine.store(), engine.pool());
    audit.inconsistencies.extend(store.audit()?);
    audit.inconsistencies.extend(fs.audit()?);
    for member in pool.members().iter().filter(|member| member.is_online()) {
        let names = store.sweep(member.id(), false)?;
        audit.leaked_files.extend(names.iter().map(|name| RawPath(member.path().join(name))));
    }
    let total_bytes = store.groups()?.iter().map(|group| group.data_bytes).sum();
    let (mut lost, mut from) = (Spool::default(), Address(0));
    while let Some(segment) = store.segments(from, 1)?.pop() {
        let findings = store.scrub(&segment, false)?;
        audit.bad_blocks += findings.bad_blocks;
        findings.lost.into_iter().for_each(|span| lost.push(span));
        audit.checked_bytes += segment.span().len;
        progress(audit.checked_bytes, total_bytes);
        from = segment.span().end();
    }
    audit.damaged_files = name_files(fs, &lost)?;
    Ok(())
}

/// The paths of all files that have bytes in `lost`.
fn name_files(fs: &Filesystem, lost: &Spool<Span>) -> Result<Spool<RawPath>, Fault> {
    let unreadable = |error| Fault::damaged(format!("the temporary list of lost bytes ({error})"));
    let mut paths = Spool::default();
    let add = |path| {
        paths.push(path);
        ControlFlow::Continue(())
    };
    for_each_damaged_file(fs, || lost.chunks().map(|spans| spans.map_err(unreadable)), add)?;
    Ok(paths)
}
