//! Reading pages from the replicas.
//!
//! All reads go to one preferred replica, on a metadata backend if there is one, and give a disk the
//! time to spin up. So browsing spins up one disk at most.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::cipher::PageCipher;
use super::read_ahead::ReadAhead;
use super::tree::{Node, Page, Pointer, ZEROS};
use super::writer::PageWriter;
use crate::backend::BLOCK_BYTES;
use crate::pool::{FAST_RESPONSE, Fault, Link, MemberId, Pool, Request};

/// A disk that has not been read for this long may be in standby.
const STANDBY_AFTER: Duration = Duration::from_secs(60);
/// How long a read waits before it asks another disk: if the first may be in standby, and if not.
const TIMEOUTS: (Duration, Duration) = (Duration::from_secs(15), Duration::from_secs(5));

type PageRequest = Request<Vec<Option<Arc<Page>>>>;

pub(super) struct PageReader {
    pool: Arc<Pool>,
    pub(super) cipher: PageCipher,
    /// The members that have every page, a draft's too. It changes only while no page is being read.
    replicas: Mutex<Vec<MemberId>>,
    last_read: Mutex<LastRead>,
    read_ahead: Arc<ReadAhead>,
}

#[derive(Clone, Copy)]
struct LastRead {
    at: Duration,
    was_fast: bool,
}

impl PageReader {
    pub(super) fn new(pool: Arc<Pool>) -> Self {
        let last_read = Mutex::new(LastRead { at: pool.host().uptime(), was_fast: true });
        let cipher = PageCipher::new(pool.key());
        let read_ahead = Arc::new(ReadAhead::new(cipher.clone()));
        Self { replicas: Mutex::new(pool.replicas()), last_read, read_ahead, cipher, pool }
    }

    pub(super) fn set_replicas(&self, replicas: &[MemberId]) {
        replicas.clone_into(&mut self.replicas.lock());
    }

    /// Whether a page that is wrong on this member is damage.
    pub(super) fn is_current_replica(&self, link: &Link) -> bool {
        link.member().is_online() && self.replicas.lock().contains(&link.member().id())
    }

    /// The members that may have a page, best first.
    pub(super) fn sources(&self) -> Vec<Link> {
        let replicas = self.replicas.lock().clone();
        let has_replica = |link: &Link| replicas.contains(&link.member().id());
        let mut links = self.pool.readable();
        links.retain(|link| has_replica(link) || link.member().anchor().is_some());
        links.sort_by_cached_key(|link| {
            let member = link.member();
            (!has_replica(link), member.is_late(), !member.role().is_metadata())
        });
        links
    }

    /// Reads a page from the first member that has it right. With `repair`, it is rewritten on the
    /// replicas that were asked before and had it wrong.
    ///
    /// [`Fault::Damaged`] means that every member answered, and none had it.
    pub(super) fn read(
        &self,
        node: Node,
        pointer: Pointer,
        repair: bool,
    ) -> Result<Arc<Page>, Fault> {
        if let Some(page) = self.read_ahead.find(node, pointer) {
            return Ok(page);
        }
        let mut unasked = self.sources().into_iter();
        let (mut slow, mut wrong) = (Vec::new(), Vec::new());
        let mut failure = Fault::damaged("a page of the catalog");
        loop {
            let (link, request) = match unasked.next() {
                Some(link) => (link.clone(), self.ask(&link, node, pointer)),
                None => slow.pop().ok_or_else(|| failure.clone())?,
            };
            if unasked.as_slice().first().is_some_and(|next| !self.awaits(&request, next)) {
                link.member().mark_late();
                slow.push((link, request));
                continue;
            }
            match request.wait().map(|mut pages| pages.pop().flatten()) {
                Ok(Some(page)) => {
                    if repair && !wrong.is_empty() {
                        rewrite(&wrong, node, pointer, &page);
                    }
                    return Ok(page);
                }
                Ok(None) if self.is_current_replica(&link) => {
                    link.member().count_checksum_errors(1)
                }
                Ok(None) => {}
                Err(fault) => failure = fault,
            }
            if self.is_current_replica(&link) {
                wrong.push(link);
            }
        }
    }

    /// Reads pages from one member. Pages that do not match their pointers come back as `None`.
    pub(super) fn read_from(&self, link: &Link, wanted: Vec<(Node, Pointer)>) -> PageRequest {
        let cipher = self.cipher.clone();
        link.read(move |backend| {
            let read_one = |(node, pointer): (Node, Pointer)| {
                let mut page = ZEROS;
                let len =
                    backend.read(&node.kind.file(), node.offset(pointer.side()), &mut page)?;
                Ok((len == BLOCK_BYTES && cipher.accepts(node, pointer, &page))
                    .then(|| Arc::new(page)))
            };
            wanted.into_iter().map(read_one).collect()
        })
    }

    fn ask(&self, link: &Link, node: Node, pointer: Pointer) -> PageRequest {
        self.read_ahead.read(link, node, pointer).unwrap_or_else(|| {
            let request = self.read_from(link, vec![(node, pointer)]);
            // A simulated disk takes no time.
            if self.pool.host().is_threaded() && request.answers_within(FAST_RESPONSE) {
                self.read_ahead.note(request.took(), self.pool.limits());
            }
            request
        })
    }

    /// Waits for an answer for as long as that is better than asking `next`, and says whether it
    /// came. One late answer is a disk spinning up; two in a row are a slow disk.
    fn awaits(&self, request: &PageRequest, next: &Link) -> bool {
        let was_fast = request.answers_within(FAST_RESPONSE);
        let at = self.pool.host().uptime();
        let last = std::mem::replace(&mut *self.last_read.lock(), LastRead { at, was_fast });
        let timeout = if at > last.at + STANDBY_AFTER { TIMEOUTS.0 } else { TIMEOUTS.1 };
        // Readers that wait together for one spin-up are not late one after another.
        let is_repeated =
            !last.was_fast && at > last.at + FAST_RESPONSE && at < last.at + STANDBY_AFTER;
        was_fast
            || (!is_repeated
                && !next.member().role().is_metadata()
                && request.answers_within(timeout))
    }
}

fn rewrite(links: &[Link], node: Node, pointer: Pointer, page: &Arc<Page>) {
    let mut writer = PageWriter::new(links);
    if let Err(fault) =
        writer.put(node, pointer, Arc::clone(page), false).and_then(|()| writer.sync())
    {
        log::warn!("a page of the catalog is left for a scrub to repair: {fault}");
    }
}
