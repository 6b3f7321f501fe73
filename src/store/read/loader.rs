//! Loads a run of a segment's data.
//!
//! A load returns all of its blocks or fails. Either way, it reports the damage that it finds.

use std::sync::Arc;

use super::blocks::Blocks;
use super::checksums::Checksums;
use super::column_read::ReadPriority;
use super::fetch::Fetch;
use super::suspects::Suspects;
use crate::pool::{Fault, Pool};
use crate::store::base::{Segment, Span};

pub(crate) struct Loader {
    pool: Arc<Pool>,
    checksums: Arc<Checksums>,
    suspects: Arc<Suspects>,
}

impl Loader {
    pub(crate) fn new(
        pool: &Arc<Pool>,
        checksums: &Arc<Checksums>,
        suspects: &Arc<Suspects>,
    ) -> Arc<Self> {
        Arc::new(Self {
            pool: Arc::clone(pool),
            checksums: Arc::clone(checksums),
            suspects: Arc::clone(suspects),
        })
    }

    /// `span` is whole blocks of `segment`.
    pub(super) fn load(
        &self,
        segment: &Segment,
        span: Span,
        priority: ReadPriority,
    ) -> Result<Blocks, Fault> {
        let blocks = span.blocks_from(segment.start);
        let mut fetch = Fetch::new(&self.pool, segment, blocks.clone(), priority);
        let ids = fetch.data_block_ids(blocks);
        fetch.begin(ids.iter().copied(), &self.checksums)?;
        fetch.collect();
        if fetch.met_damage() {
            self.suspects.add(segment);
        }
        fetch.into_blocks(&ids).ok_or_else(|| Fault::damaged("a block of data"))
    }
}
