//! The changed rows that are in memory, by how far they have got towards the database.

use std::sync::Arc;

use crate::catalog::changes::Changes;

#[derive(Default)]
pub(crate) struct Layers {
    /// Applied since the last cut.
    pub active: Changes,
    /// Part of the commit that is under way.
    pub staged: Changes,
    /// In the intent log.
    pub logged: Changes,
    /// In the intent log, and being written to the database by a checkpoint.
    pub frozen: Arc<Changes>,
    /// How often the frozen rows have been dropped. A reader that has read the database since this
    /// last rose finds all newer rows here.
    pub checkpoints: u64,
}

impl Layers {
    /// The order in which a read looks through them.
    pub fn newest_first(&self) -> [&Changes; 4] {
        [&self.active, &self.staged, &self.logged, &self.frozen]
    }

    /// The size of the rows that a checkpoint will have to insert or replace.
    pub fn put_bytes(&self) -> u64 {
        self.newest_first().iter().map(|layer| layer.put_bytes()).sum()
    }

    /// How many rows a checkpoint will have to insert, replace or delete.
    pub fn changed_rows(&self) -> u64 {
        self.newest_first().iter().map(|layer| layer.len()).sum()
    }

    /// Whether a mount after a crash would have anything to replay.
    pub fn has_logged(&self) -> bool {
        !self.logged.is_empty() || !self.frozen.is_empty()
    }

    pub fn stage(&mut self) {
        self.staged.absorb(std::mem::take(&mut self.active));
    }

    /// Drops the frozen rows, which the database now has. The caller frees them outside the lock.
    #[must_use]
    pub fn end_checkpoint(&mut self) -> Arc<Changes> {
        self.checkpoints += 1;
        std::mem::take(&mut self.frozen)
    }

    pub fn freeze(&mut self) {
        Arc::make_mut(&mut self.frozen).absorb(std::mem::take(&mut self.logged));
    }
}
