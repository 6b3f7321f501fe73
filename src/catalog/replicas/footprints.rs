//! How much of each backend the catalog takes, as last measured.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use parking_lot::Mutex;

use crate::backend::Backend;
use crate::backend::{Backoff, RetryTimer};
use crate::catalog::{log, mirror};
use crate::pool::{Link, MemberId};

/// How long a backend is given no copy after one that failed or was not kept. That doubles each time.
const BARRED_FOR: Backoff =
    Backoff::exponential(Duration::from_secs(30), Duration::from_secs(3600));

/// Its lock is not held across I/O.
#[derive(Default)]
pub(in crate::catalog) struct Footprints(Mutex<BTreeMap<MemberId, Footprint>>);

#[derive(Clone, Copy, Default)]
pub(in crate::catalog) struct Footprint {
    pub pages_bytes: u64,
    pub log_bytes: u64,
    /// While it is given no copy, since the last did not fit, failed or was not kept.
    pub barred: RetryTimer,
}

impl Footprints {
    pub(in crate::catalog) fn of(&self, member: MemberId) -> Footprint {
        self.0.lock().get(&member).copied().unwrap_or_default()
    }

    /// The largest pages and the largest log among `members`, so that one more member never makes it
    /// less. A smaller copy is one that has holes left to fill, or a log yet to grow.
    pub(in crate::catalog) fn largest(&self, members: &[MemberId]) -> Footprint {
        let footprints = members.iter().map(|member| self.of(*member));
        footprints.fold(Footprint::default(), |largest, it| Footprint {
            pages_bytes: largest.pages_bytes.max(it.pages_bytes),
            log_bytes: largest.log_bytes.max(it.log_bytes),
            ..largest
        })
    }

    pub(in crate::catalog) fn measure(&self, links: &[Link]) {
        let requests: Vec<_> = links.iter().map(|link| (link, link.read(measure))).collect();
        for (link, request) in requests {
            match request.wait() {
                Ok(sizes) => self.set(link.member().id(), sizes),
                Err(fault) => ::log::debug!("going by an earlier size of the catalog: {fault}"),
            }
        }
    }

    pub(in crate::catalog) fn set(&self, member: MemberId, (pages_bytes, log_bytes): (u64, u64)) {
        let mut footprints = self.0.lock();
        let footprint = footprints.entry(member).or_default();
        *footprint = Footprint { pages_bytes, log_bytes, ..*footprint };
    }

    pub(in crate::catalog) fn bar(&self, member: MemberId, now: Duration) {
        self.0.lock().entry(member).or_default().barred.back_off(now, BARRED_FOR);
    }
}

fn measure(backend: &dyn Backend) -> io::Result<(u64, u64)> {
    let log_bytes = |second| backend.allocated_bytes(&log::file(second));
    Ok((
        backend.allocated_bytes(&mirror::file())?,
        log_bytes(false)?.saturating_add(log_bytes(true)?),
    ))
}
