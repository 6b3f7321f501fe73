//! The anchor: the part of a label that says where the catalog's pages and its log begin.

use serde::{Deserialize, Serialize};

use super::database::Weight;
use super::format_1::{self, OverflowRecord};
use super::log;
use super::mirror::Root;
use super::tables::encoding::version_header;
use crate::backend::Backend;
use crate::pool::LogRange;

/// A label carries an anchor of format 1 until the pool's first checkpoint in format 2.
const HEADER: [u8; 2] = version_header(2);

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Anchor {
    pub root: Root,
    pub log: log::Position,
    /// `None` until a checkpoint changes a database that release 0.1 wrote.
    pub weight: Option<Weight>,
    /// Whether the pages are known to be free of the damage that release 0.2 could do.
    pub is_trusted: bool,
    /// Rows that come between the pages and the log. Only an anchor of format 1 has any.
    #[serde(skip)]
    pub overflow: Vec<OverflowRecord>,
}

impl Anchor {
    /// A new pool's labels have an empty anchor.
    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let anchor = if bytes.is_empty() {
            Self { weight: Some(Weight::default()), ..Self::default() }
        } else if let Some(fields) = bytes.strip_prefix(&HEADER) {
            let (anchor, seal): (Self, _) = postcard::from_bytes(fields).ok()?;
            Self { root: anchor.root.with_seal(seal), ..anchor }
        } else {
            let format_1::Anchor { root, log, weight, overflow } = format_1::Anchor::decode(bytes)?;
            Self { root, log, weight, is_trusted: false, overflow }
        };
        anchor.root.is_plausible().then_some(anchor)
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        postcard::to_extend(&(self, self.root.seal()), HEADER.to_vec())
            .expect("an anchor is plain data")
    }
}

/// The records that a backend's own log holds from `anchor` on. The pool uses this to tell whether two
/// backends have diverged.
pub(crate) fn read_log(backend: &dyn Backend, anchor: &[u8]) -> LogRange {
    Anchor::decode(anchor).map(|anchor| log::own_range(backend, anchor.log)).unwrap_or_default()
}
