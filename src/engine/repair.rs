//! Rebuilds the catalog of a pool that is not mounted, from the rows that can be read.

use std::path::PathBuf;
use std::sync::Arc;

use crate::backend::Host;
use crate::catalog::{Salvage, read_log};
use crate::fs::{self, Loss};
use crate::pool::{Access, Pool, Refusal};

/// When a repair may change the pool.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Consent {
    Never,
    IfNothingIsLost,
    Always,
}

/// What [`repair`] found and did.
#[derive(Debug)]
pub(crate) struct Repair {
    pub is_done: bool,
    pub losses: Vec<Loss>,
    /// Whether a backend is absent, and so could not be asked for the rows that are lost.
    pub lacks_backends: bool,
}

/// A crash leaves the catalog either as it was or wholly rebuilt.
pub(crate) fn repair(
    host: Arc<dyn Host>,
    directories: &[PathBuf],
    consent: Consent,
) -> Result<Repair, Refusal> {
    let access = Access { read_only: consent == Consent::Never, ..Access::default() };
    let pool = Pool::open(host, directories, access, read_log)?;
    if consent != Consent::Never {
        pool.check_writable()?;
    }
    let rows = Salvage::open(Arc::clone(&pool))?;
    let losses = fs::salvage(&pool, &rows)?;
    let is_done =
        consent == Consent::Always || (consent == Consent::IfNothingIsLost && losses.is_empty());
    if is_done {
        rows.commit()?;
    }
    let lacks_backends = pool.members().iter().any(|member| !member.is_readable());
    pool.close();
    Ok(Repair { is_done, losses, lacks_backends })
}
