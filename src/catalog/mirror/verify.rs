//! Holding every copy of every page against the tree.

use std::collections::BTreeMap;
use std::{io, slice};

use super::committed::Mirror;
use super::tree::{FANOUT, Node, Pointer, RUN_PAGES, TOP_LEVEL, file};
use super::writer::PageWriter;
use crate::backend::{BLOCK_BYTES, Backend, Buffer, FileName};
use crate::pool::{Fault, Link, Request};

/// How many copies of pages or labels were wrong.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct BadCopies {
    pub(crate) found: u64,
    /// Those of them whose page no backend has.
    pub(crate) beyond_repair: u64,
}

impl Mirror {
    /// Reads every holder's copy of every page from its disk, past the operating system's cache.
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
            online.iter().map(|link| verify_on_disk(link, wanted.to_vec())).collect();
        for (link, request) in online.iter().zip(requests) {
            let copies = request.wait();
            // A failed read has been counted as an I/O error, and vouches for none of its pages.
            let is_wrong = |at: &usize| !copies.as_ref().is_ok_and(|it| it[*at]);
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

/// Says for each of `wanted` whether the member's disk has it right.
fn verify_on_disk(link: &Link, wanted: Vec<(Node, Pointer)>) -> Request<Vec<bool>> {
    link.read(move |backend| {
        let block_of =
            |(node, pointer): &(Node, Pointer)| node.offset(pointer.side()) / BLOCK_BYTES as u64;
        // The kernel reads nothing ahead for a direct file, so pages are read a run at a time.
        let mut runs = BTreeMap::<_, Vec<_>>::new();
        for (at, block) in wanted.iter().map(block_of).enumerate() {
            runs.entry(block / RUN_PAGES).or_default().push((block, at));
        }
        let mut are_right = vec![false; wanted.len()];
        let mut verify = |pages: &[(u64, usize)]| -> io::Result<()> {
            let (first, last) = (pages[0].0, pages[pages.len() - 1].0);
            let (blocks, len_bytes) = read_direct(backend, first, last - first + 1)?;
            for (block, at) in pages {
                let page = blocks[..len_bytes].as_chunks().0.get((block - first) as usize);
                are_right[*at] = page.is_some_and(|page| wanted[*at].1.matches(page));
            }
            Ok(())
        };
        for pages in runs.values_mut() {
            pages.sort_unstable();
            // A bad sector may lie between the pages that are in use.
            verify(pages).or_else(|_| pages.chunks(1).try_for_each(&mut verify))?;
        }
        Ok(are_right)
    })
}

/// Returns `count` blocks of the catalog's file from block `first` on, and how many bytes it had.
fn read_direct(backend: &dyn Backend, first: u64, count: u64) -> io::Result<(Buffer, usize)> {
    let (file, mut blocks) = (FileName::direct(file().as_str()), Buffer::scratch(count as usize));
    let len_bytes = backend.read(&file, first * BLOCK_BYTES as u64, &mut blocks)?;
    Ok((blocks, len_bytes))
}
