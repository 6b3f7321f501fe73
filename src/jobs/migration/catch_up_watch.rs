//! Decides when to try a catch-up again: when the free space has doubled, or when no backend is
//! slow any more.

use crate::pool::{Fault, Pool};
use crate::store::Store;

#[derive(Default)]
pub(crate) struct CatchUpWatch {
    awaited_bytes: Option<u64>,
    /// The least free space since the last reset, which a pass may have seen when it skipped a
    /// segment.
    least_bytes: Option<u64>,
    /// Whether new data was avoiding a slow backend at the last check.
    had_slow_members: bool,
}

impl CatchUpWatch {
    /// Starts waiting for twice the least free space of the last attempt, if any data has less
    /// parity than the pool's setting, or too many columns on one disk.
    pub fn reset(&mut self, store: &Store) -> Result<(), Fault> {
        let parity = store.pool().settings().shape.parity();
        let (domains, failures) =
            (store.pool().failure_domains(), store.pool().free_space().best_tolerance(parity));
        let lacks_redundancy = store.index().groups()?.iter().any(|group| {
            group.shape.parity() < parity
                || !domains.can_survive(&group.members, group.shape.parity(), failures)
        });
        let least_bytes = self.least_bytes.take().unwrap_or(u64::MAX);
        self.awaited_bytes =
            lacks_redundancy.then(|| 2 * store.usage().ready_bytes.min(least_bytes) + 1);
        Ok(())
    }

    /// Returns true once, when the awaited free space is there or the slow backends have recovered.
    pub fn take_if_due(&mut self, pool: &Pool, ready_bytes: u64) -> bool {
        self.least_bytes =
            Some(self.least_bytes.map_or(ready_bytes, |least| least.min(ready_bytes)));
        let has_slow_members = pool.members().iter().any(|member| member.is_slow());
        self.awaited_bytes.take_if(|awaited| ready_bytes >= *awaited).is_some()
            || (std::mem::replace(&mut self.had_slow_members, has_slow_members)
                && !has_slow_members)
    }
}
