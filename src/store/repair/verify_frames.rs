//! Decodes every frame of a segment. A scrub does not, since it works on the stored blocks.

use std::sync::Arc;

use crate::pool::Fault;
use crate::store::base::{Segment, Span, push_joined};
use crate::store::facade::Store;
use crate::store::read::ReadPriority;
use crate::store::space::Location;

const STEP_BYTES: u64 = 8 << 20;

impl Store {
    /// Returns the addresses of `segment` whose frames cannot be read, are malformed, or are forged.
    pub(crate) fn verify_frames(&self, segment: &Arc<Segment>) -> Result<Vec<Span>, Fault> {
        let (mut lost, mut next) = (Vec::new(), segment.plain_span().end());
        while next < segment.span().end() {
            let step = Span { start: next, len: STEP_BYTES }.overlap(segment.span());
            let location = self.index().frames.locate(Arc::clone(segment), step)?;
            let step = location.widen(step);
            self.bisect(&location, step, &mut lost)?;
            next = step.end();
        }
        Ok(lost)
    }

    /// Adds the smallest parts of `span` that cannot be read to `lost`. It consists of whole frames.
    fn bisect(&self, location: &Location, span: Span, lost: &mut Vec<Span>) -> Result<(), Fault> {
        if location.frames(span).all(|frame| frame.is_plain()) {
            return Ok(());
        }
        match self.reader.load(location, span, ReadPriority::Background) {
            Err(Fault::Damaged { .. }) => {}
            outcome => return outcome.map(drop),
        }
        let middle = Span { start: span.start + span.len / 2, len: 1 };
        let middle = location.widen(middle);
        if middle == span {
            push_joined(lost, span);
            return Ok(());
        }
        let halves =
            [Span::between(span.start, middle.start), Span::between(middle.end(), span.end())];
        [halves[0], middle, halves[1]]
            .into_iter()
            .filter(|part| part.len > 0)
            .try_for_each(|part| self.bisect(location, part, lost))
    }
}
