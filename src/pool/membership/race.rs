//! Waiting for writes that several members do side by side, and noting who keeps the rest waiting.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::pool::{Fault, Member, Pool, Request};

impl Pool {
    /// Waits for `requests`, each of which is about as much work, and returns their results.
    pub(crate) fn race(&self, requests: Vec<Request<()>>) -> Vec<Result<(), Fault>> {
        let finishes: Vec<_> = requests.into_iter().map(Request::wait_timed).collect();
        // A disk is not held against an SSD, and a simulated one takes no time.
        for is_metadata in [false, true].into_iter().filter(|_| self.host.is_threaded()) {
            let mut peers: Vec<_> = finishes.iter().collect();
            peers.retain(|(member, _, result)| {
                result.is_ok() && member.role().is_metadata() == is_metadata
            });
            peers.sort_by_key(|(_, took, _)| *took);
            for (member, took, _) in &peers {
                self.note_pace(member, *took, peers[(peers.len() - 1) / 2].1);
            }
        }
        finishes.into_iter().map(|(.., result)| result).collect()
    }

    /// Notes that a write of `member` `took` so long beside the `usual`.
    pub(crate) fn note_pace(&self, member: &Member, took: Duration, usual: Duration) {
        if member.state.lock().lag.note(took, usual, self.host.uptime()) {
            self.revision.fetch_add(1, Relaxed);
        }
    }
}
