//! How much of each backend the catalog takes, as last measured.

use std::collections::BTreeMap;
use std::io;

use parking_lot::Mutex;

use crate::backend::Backend;
use crate::catalog::log;
use crate::catalog::mirror::TreeKind;
use crate::pool::{Link, MemberId, reserve};

/// Its lock is not held across I/O.
#[derive(Default)]
pub(crate) struct Footprints(Mutex<BTreeMap<MemberId, Footprint>>);

#[derive(Clone, Copy, Default)]
pub(crate) struct Footprint {
    pub pages_bytes: u64,
    pub log_bytes: u64,
    pub reserve_bytes: u64,
}

impl Footprints {
    pub(crate) fn of(&self, member: MemberId) -> Footprint {
        self.0.lock().get(&member).copied().unwrap_or_default()
    }

    /// The size of a complete replica, going by the largest page file and the largest log among
    /// `replicas`. A smaller replica has holes left to fill, or a log that has not grown yet.
    pub(crate) fn of_complete_replica(&self, replicas: &[MemberId]) -> Footprint {
        let footprints = || replicas.iter().map(|member| self.of(*member));
        Footprint {
            pages_bytes: footprints().map(|footprint| footprint.pages_bytes).max().unwrap_or(0),
            log_bytes: footprints().map(|footprint| footprint.log_bytes).max().unwrap_or(0),
            reserve_bytes: 0,
        }
    }

    /// How much more space `member` needs to have as much as the largest of `replicas`.
    pub(crate) fn missing_bytes(&self, member: MemberId, replicas: &[MemberId]) -> u64 {
        let (complete, own) = (self.of_complete_replica(replicas), self.of(member));
        complete.pages_bytes.saturating_sub(own.pages_bytes)
            + complete.log_bytes.saturating_sub(own.log_bytes)
    }

    pub(crate) fn measure(&self, links: &[Link]) {
        let requests: Vec<_> = links.iter().map(|link| (link, link.read(measure))).collect();
        for (link, request) in requests {
            match request.wait() {
                Ok(footprint) => _ = self.0.lock().insert(link.member().id(), footprint),
                Err(fault) => ::log::debug!("going by an earlier size of the catalog: {fault}"),
            }
        }
    }

    pub(crate) fn forget(&self, member: MemberId) {
        self.0.lock().remove(&member);
    }
}

fn measure(backend: &dyn Backend) -> io::Result<Footprint> {
    let pages_bytes = |kind: TreeKind| backend.allocated_bytes(&kind.file());
    let log_bytes = |second| backend.allocated_bytes(&log::file(second));
    Ok(Footprint {
        pages_bytes: pages_bytes(TreeKind::Plain)?
            .saturating_add(pages_bytes(TreeKind::Encrypted)?),
        log_bytes: log_bytes(false)?.saturating_add(log_bytes(true)?),
        reserve_bytes: reserve::len_bytes(backend)?,
    })
}
