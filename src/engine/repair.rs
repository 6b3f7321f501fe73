//! Rebuilds the catalog of a pool that is not mounted, from the rows that can be read.

use std::path::PathBuf;
use std::sync::Arc;

use crate::backend::Host;
use crate::catalog::{Salvage, read_log};
use crate::fs::{self, Loss};
use crate::pool::{Access, Credential, Fault, Pool, Refusal};

/// A repair that has been prepared in memory. The pool is locked until this is dropped.
pub(crate) struct Repair {
    pool: Arc<Pool>,
    rows: Salvage,
    pub losses: Vec<Loss>,
}

impl Repair {
    /// Reads the whole catalog. A dry run writes nothing, and cannot be committed.
    pub fn prepare(
        host: Arc<dyn Host>,
        directories: &[PathBuf],
        credential: Option<&Credential>,
        is_dry_run: bool,
    ) -> Result<Self, Refusal> {
        let access = Access { read_only: is_dry_run, ..Access::default() };
        let pool = Pool::open(host, directories, access, credential, read_log)?;
        if !is_dry_run {
            pool.check_writable()?;
        }
        let rows = Salvage::open(Arc::clone(&pool))?;
        Ok(Self { losses: fs::salvage(&pool, &rows)?, pool, rows })
    }

    /// Whether a backend is missing, so that its replica could not be searched for the lost rows.
    pub fn lacks_backends(&self) -> bool {
        self.pool.members().iter().any(|member| !member.is_readable())
    }

    /// A crash leaves the catalog either as it was or wholly rebuilt.
    pub fn commit(self) -> Result<(), Fault> {
        self.rows.commit()
    }
}

impl Drop for Repair {
    fn drop(&mut self) {
        self.pool.close();
    }
}
