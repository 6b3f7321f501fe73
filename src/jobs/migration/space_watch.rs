//! Says when to try again for data that is short of parity: whenever the free room has doubled.

use crate::pool::Fault;
use crate::store::Store;

#[derive(Default)]
pub(crate) struct SpaceWatch {
    awaited_bytes: Option<u64>,
    /// The least room since the last reset. A pass may have gone by some data at that moment.
    least_bytes: Option<u64>,
}

impl SpaceWatch {
    /// Waits for twice the least room that the last attempt had, if any data has less parity than the
    /// pool aims for, or too many columns on one disk.
    pub fn reset(&mut self, store: &Store) -> Result<(), Fault> {
        let parity = store.pool().settings().shape.parity();
        let (domains, failures) =
            (store.pool().failure_domains(), store.pool().free_space().best_tolerance(parity));
        let is_short = store.groups()?.iter().any(|group| {
            group.shape.parity() < parity
                || !domains.can_survive(&group.members, group.shape.parity(), failures)
        });
        let least_bytes = self.least_bytes.take().unwrap_or(u64::MAX);
        self.awaited_bytes = is_short.then(|| 2 * store.usage().ready_bytes.min(least_bytes) + 1);
        Ok(())
    }

    /// Whether the awaited room has come. It says so once.
    pub fn take_if_reached(&mut self, ready_bytes: u64) -> bool {
        self.least_bytes = Some(self.least_bytes.map_or(ready_bytes, |it| it.min(ready_bytes)));
        self.awaited_bytes.take_if(|awaited| ready_bytes >= *awaited).is_some()
    }
}
