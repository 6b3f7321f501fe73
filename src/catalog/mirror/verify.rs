//! Holding every copy of every page against the tree.

use std::slice;

use super::committed::Mirror;
use super::copies;
use super::tree::{FANOUT, Node, Pointer, TOP_LEVEL};
use super::writer::PageWriter;
use crate::backend::BLOCK_BYTES;
use crate::pool::Fault;

/// How many copies of pages or labels were wrong.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct BadCopies {
    pub(crate) found: u64,
    /// Those of them whose page no backend has.
    pub(crate) beyond_repair: u64,
}

impl Mirror {
    /// Reads every holder's copy of every page.
    pub(in crate::catalog) fn verify(&self, repair: bool) -> Result<BadCopies, Fault> {
        let mut bad = BadCopies::default();
        for level in (0..=TOP_LEVEL).rev() {
            let count =
                self.root().len_bytes.div_ceil(BLOCK_BYTES as u64).div_ceil(FANOUT.pow(level));
            for first in (0..count).step_by(FANOUT as usize) {
                // Checkpoints get their turn between batches.
                let root = self.committed.read();
                let nodes = (first..count.min(first + FANOUT)).map(|index| Node { level, index });
                let wanted: Result<Vec<_>, _> =
                    nodes.map(|node| Ok((node, self.pointer(&root, node)?))).collect();
                // They have one parent, which was counted on the level above if it is lost.
                let mut wanted = self.unless_lost(wanted, repair)?.unwrap_or_default();
                wanted.retain(|(_, pointer)| !pointer.is_null());
                self.verify_batch(&wanted, repair, &mut bad)?;
            }
        }
        Ok(bad)
    }

    fn verify_batch(
        &self,
        wanted: &[(Node, Pointer)],
        repair: bool,
        bad: &mut BadCopies,
    ) -> Result<(), Fault> {
        let mut online = self.pool.present();
        online.retain(|link| self.copies.is_counted_on(link));
        let requests: Vec<_> =
            online.iter().map(|link| copies::read_from(link, wanted.to_vec())).collect();
        for (link, request) in online.iter().zip(requests) {
            let copies = request.wait();
            // A failed read has been counted as an I/O error, and vouches for none of its pages.
            let is_wrong = |at: &usize| !copies.as_ref().is_ok_and(|it| it[*at].is_some());
            let wrong: Vec<_> = (0..wanted.len()).filter(is_wrong).map(|at| wanted[at]).collect();
            if wrong.is_empty() || !link.is_sound() {
                continue;
            }
            if !copies.is_err_and(|fault| !fault.is_not_found()) {
                link.member().count_checksum_errors(wrong.len() as u64);
            }
            bad.found += wrong.len() as u64;
            let mut writer = PageWriter::new(if repair { slice::from_ref(link) } else { &[] });
            for (node, pointer) in wrong {
                match self.unless_lost(self.page(node, pointer, false), repair)? {
                    Some(page) => writer.put(node, pointer, page)?,
                    None => bad.beyond_repair += 1,
                }
            }
            writer.sync()?;
        }
        Ok(())
    }

    /// A page that no backend has may be one that redb has freed, and is no reason to neglect the
    /// others. But a repair waits for a backend that is away, which may have it.
    fn unless_lost<T>(&self, read: Result<T, Fault>, repair: bool) -> Result<Option<T>, Fault> {
        let is_anyone_away = || self.pool.members().iter().any(|member| !member.is_readable());
        match read {
            Err(fault @ Fault::Damaged { .. }) if !(repair && is_anyone_away()) => {
                log::error!("{fault}");
                Ok(None)
            }
            read => read.map(Some),
        }
    }
}
