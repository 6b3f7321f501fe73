//! The state that reading, writing and repairing share.

use std::sync::Arc;

use super::index::SegmentIndex;
use super::pending_frees::PendingFrees;
use super::suspects::Suspects;
use crate::catalog::Catalog;
use crate::pool::{Fault, Pool};
use crate::store::frames::Framer;

pub(crate) struct Context {
    pub(crate) pool: Arc<Pool>,
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) framer: Arc<Framer>,
    pub(crate) index: SegmentIndex,
    pub(crate) pending_frees: PendingFrees,
    pub(crate) suspects: Suspects,
}

impl Context {
    pub(crate) fn open(pool: Arc<Pool>) -> Result<Arc<Self>, Fault> {
        let catalog = Catalog::open(Arc::clone(&pool))?;
        let index = SegmentIndex::open(&catalog)?;
        let (pending_frees, suspects) = Default::default();
        Ok(Arc::new(Self {
            framer: Framer::new(pool.host()),
            pool,
            catalog,
            index,
            pending_frees,
            suspects,
        }))
    }
}
