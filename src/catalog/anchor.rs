//! Where a backend's copy of the catalog lies, and the point in it that a label leads to.

use serde::{Deserialize, Serialize};

use super::log;
use super::mirror::{self, Root};
use super::overflow::Record;
use super::weight::Weight;
use crate::backend::{Backend, FileName};
use crate::pool::LogRange;

/// What a label says of the catalog.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Anchor {
    pub root: Root,
    pub log: log::Start,
    /// Stored after the anchor proper. Release 0.1 neither writes nor keeps it.
    #[serde(skip)]
    pub weight: Option<Weight>,
    /// The records of any rows that lie between the pages and the log.
    #[serde(skip)]
    pub overflow: Vec<Record>,
    /// Whether the pages are free of the damage that release 0.2 could do. That release drops it.
    #[serde(skip)]
    pub is_trusted: bool,
}

impl Anchor {
    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        if bytes.is_empty() {
            return Some(Self { weight: Some(Weight::default()), ..Self::default() });
        }
        let (mut anchor, rest): (Self, _) = postcard::take_from_bytes(bytes).ok()?;
        if !rest.is_empty() {
            let flag;
            ((anchor.weight, anchor.overflow), flag) = postcard::take_from_bytes(rest).ok()?;
            anchor.is_trusted = flag.starts_with(&[1]);
        }
        anchor.root.is_plausible().then_some(anchor)
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        postcard::to_stdvec(&(self, self.weight, &self.overflow, self.is_trusted))
            .expect("an anchor is plain data")
    }
}

/// The files that hold one copy of the catalog.
pub(super) fn files() -> [FileName; 3] {
    [mirror::file(), log::file(false), log::file(true)]
}

/// What a backend's own log holds from `anchor` on. A pool needs this to tell histories apart.
pub(crate) fn read_log(backend: &dyn Backend, anchor: &[u8]) -> LogRange {
    Anchor::decode(anchor).map(|anchor| log::own_range(backend, anchor.log)).unwrap_or_default()
}
