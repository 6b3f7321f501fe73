//! The parts of the store that scrubbing, sealing and column rewrites work with.

use crate::pool::Pool;
use crate::store::read::{Checksums, Suspects};
use crate::store::write::Writer;

#[derive(Clone, Copy)]
pub(crate) struct Repairer<'a> {
    pub(in crate::store) pool: &'a Pool,
    pub(in crate::store) checksums: &'a Checksums,
    pub(in crate::store) suspects: &'a Suspects,
    pub(in crate::store) writer: &'a Writer,
}
