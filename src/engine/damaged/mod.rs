//! Listing every file that is recorded as damaged.

#[cfg(test)]
mod tests;

use std::ops::ControlFlow;

use super::Engine;
use crate::backend::RawPath;
use crate::jobs::{damage, for_each_damaged_file};
use crate::pool::Fault;

/// A page ends once its paths are this long, which keeps it well within one message.
const PAGE_BYTES: usize = 64 << 10;

impl Engine {
    /// Gives `visit` the paths a page at a time, until it returns `Break`. This waits for no job.
    pub fn damaged_files(
        &self,
        mut visit: impl FnMut(Vec<RawPath>) -> ControlFlow<()>,
    ) -> Result<(), Fault> {
        let (mut page, mut page_bytes) = (Vec::new(), 0);
        let add = |path: RawPath| {
            page_bytes += path.as_os_str().len();
            page.push(path);
            if page_bytes < PAGE_BYTES {
                return ControlFlow::Continue(());
            }
            page_bytes = 0;
            visit(std::mem::take(&mut page))
        };
        for_each_damaged_file(self.filesystem(), || damage::all(self.store()), add)?;
        if !page.is_empty() {
            _ = visit(page);
        }
        Ok(())
    }
}
