//! The segments in which reads have found damage, until read repair takes them.
//!
//! The list is only a hint, so it is bounded and not stored.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::index::SegmentIndex;
use crate::pool::Fault;
use crate::store::base::{Address, Segment};

/// Any further segments are found again by later reads, or by a scrub of the pool.
const MAX_SUSPECTS: usize = 4096;

#[derive(Default)]
pub(crate) struct Suspects {
    /// Guards the starts of the segments.
    starts: Mutex<BTreeSet<Address>>,
}

impl Suspects {
    pub(crate) fn add(&self, segment: &Segment) {
        let mut starts = self.starts.lock();
        if starts.len() < MAX_SUSPECTS {
            starts.insert(segment.start);
        }
    }

    pub(crate) fn remove(&self, segment: &Segment) {
        self.starts.lock().remove(&segment.start);
    }

    /// Takes the segments that have been added since the last call and still exist.
    pub(crate) fn take(&self, index: &SegmentIndex) -> Vec<Arc<Segment>> {
        let starts = std::mem::take(&mut *self.starts.lock());
        let warn =
            |fault: &Fault| log::warn!("a repair is left to the next read or scrub: {fault}");
        let look_up = |start| index.segment_at(start).inspect_err(warn).ok()?;
        starts.into_iter().filter_map(look_up).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{Code, Raid5Layout, Shape};
    use crate::store::base::Framing;

    #[test]
    fn the_number_of_suspects_is_bounded() {
        let shape = Shape::new(Code::Code56, Raid5Layout::default(), 2, 1).unwrap();
        let suspects = Suspects::default();
        for start in 0..=MAX_SUSPECTS as u64 {
            suspects.add(&Segment::empty(Address(start), shape, Vec::new(), Framing::NONE));
        }
        assert_eq!(suspects.starts.lock().len(), MAX_SUSPECTS);
    }
}
