//! Verifying every copy of every page against the tree of checksums.

use std::io::{self, ErrorKind};
use std::slice;

use super::cipher::PageCipher;
use super::committed::Mirror;
use super::tree::{Node, Pointer, RUN_PAGES, Root};
use super::writer::PageWriter;
use crate::backend::{BLOCK_BYTES, Backend, Buffer, FileName};
use crate::pool::{Fault, Link};

/// How many copies of pages or labels were wrong.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct BadCopies {
    pub(crate) found: u64,
    /// How many of those were of a page that no backend has intact.
    pub(crate) beyond_repair: u64,
}

impl Mirror {
    /// Reads every replica's copy of every page from its disk, past the operating system's cache.
    pub(crate) fn verify(&self, repair: bool) -> Result<BadCopies, Fault> {
        let mut bad = BadCopies::default();
        for level in (0..=self.root().kind.top_level()).rev() {
            let Root { len_bytes, kind, .. } = self.root();
            let fanout = kind.fanout();
            let count = len_bytes.div_ceil(BLOCK_BYTES as u64).div_ceil(fanout.pow(level));
            for first in (0..count).step_by(fanout as usize) {
                let nodes =
                    (first..count.min(first + fanout)).map(|index| Node { kind, level, index });
                self.verify_batch(nodes, repair, &mut bad)?;
            }
        }
        Ok(bad)
    }

    /// Reads the copies with no lock held, since a slow disk would otherwise block a checkpoint and
    /// all readers behind it. A checkpoint may thus overwrite a page first, so a mismatch is only a suspicion.
    fn verify_batch(
        &self,
        nodes: impl Iterator<Item = Node>,
        repair: bool,
        bad: &mut BadCopies,
    ) -> Result<(), Fault> {
        let wanted = self.pointers_in_use(&self.committed.read(), nodes, repair)?;
        let mut online = self.pool.present();
        online.retain(|link| self.reader.is_current_replica(link));
        let ask = |link: &Link| {
            let (wanted, cipher) = (wanted.clone(), self.reader.cipher.clone());
            link.read(move |backend| match mismatches(backend, &cipher, &wanted) {
                // A checkpoint may have taken this member's copy away.
                Err(error) if error.kind() == ErrorKind::NotFound => Ok(wanted),
                outcome => outcome,
            })
        };
        let requests: Vec<_> = online.iter().map(ask).collect();
        for (link, request) in online.iter().zip(requests) {
            // A failed read has been counted as an I/O error, and confirms none of its pages.
            let suspects = request.wait().unwrap_or_else(|_| wanted.clone());
            if !suspects.is_empty() {
                self.verify_suspects(link, suspects.into_iter().map(|it| it.0), repair, bad)?;
            }
        }
        Ok(())
    }

    /// Reads pages again while no checkpoint can change them, and counts and repairs the wrong ones.
    fn verify_suspects(
        &self,
        link: &Link,
        suspects: impl Iterator<Item = Node>,
        repair: bool,
        bad: &mut BadCopies,
    ) -> Result<(), Fault> {
        let root = self.committed.read();
        if !link.is_healthy() || !self.reader.is_current_replica(link) {
            return Ok(());
        }
        let wanted = self.pointers_in_use(&root, suspects, repair)?;
        let (asked, cipher) = (wanted.clone(), self.reader.cipher.clone());
        let (wrong, is_corrupt) =
            match link.read(move |backend| mismatches(backend, &cipher, &asked)).wait() {
                Ok(wrong) => (wrong, true),
                Err(fault) => (wanted, fault.is_not_found()),
            };
        if wrong.is_empty() || !link.is_healthy() {
            return Ok(());
        }
        if is_corrupt {
            link.member().count_checksum_errors(wrong.len() as u64);
        }
        bad.found += wrong.len() as u64;
        let mut writer = PageWriter::new(if repair { slice::from_ref(link) } else { &[] });
        for (node, pointer) in wrong {
            match self.unless_lost(self.page(node, pointer, false), repair)? {
                Some(page) => writer.put(node, pointer, page, false)?,
                None => bad.beyond_repair += 1,
            }
        }
        writer.sync()
    }

    /// The `siblings` that `root`'s tree has a page for, with their pointers.
    fn pointers_in_use(
        &self,
        root: &Root,
        siblings: impl Iterator<Item = Node>,
        repair: bool,
    ) -> Result<Vec<(Node, Pointer)>, Fault> {
        let pointers: Result<Vec<_>, _> =
            siblings.map(|node| Ok((node, self.pointer(root, node)?))).collect();
        // Their parent was counted on the level above if it is lost.
        let mut pointers = self.unless_lost(pointers, repair)?.unwrap_or_default();
        pointers.retain(|(_, pointer)| !pointer.is_null());
        Ok(pointers)
    }

    /// A page that no backend has may be one that redb has freed, and is no reason to neglect the
    /// others. But a repair waits for a backend that is missing, which may have it.
    fn unless_lost<T>(&self, read: Result<T, Fault>, repair: bool) -> Result<Option<T>, Fault> {
        let is_any_missing = || self.pool.members().iter().any(|member| !member.is_readable());
        match read {
            Err(fault @ Fault::Damaged { .. }) if !(repair && is_any_missing()) => {
                log::error!("{fault}");
                Ok(None)
            }
            read => read.map(Some),
        }
    }
}

/// The pages among `wanted` that are wrong on the backend's disk.
fn mismatches(
    backend: &dyn Backend,
    cipher: &PageCipher,
    wanted: &[(Node, Pointer)],
) -> io::Result<Vec<(Node, Pointer)>> {
    let block_of =
        |(node, pointer): &(Node, Pointer)| node.offset(pointer.side()) / BLOCK_BYTES as u64;
    let mut wrong = Vec::new();
    let mut verify = |pages: &[(Node, Pointer)]| -> io::Result<()> {
        let (first, last) = (block_of(&pages[0]), block_of(&pages[pages.len() - 1]));
        let file = FileName::direct(pages[0].0.kind.file().as_str());
        let mut buffer = Buffer::scratch((last - first + 1) as usize);
        let len_bytes = backend.read(&file, first * BLOCK_BYTES as u64, &mut buffer)?;
        let (blocks, _) = buffer[..len_bytes].as_chunks();
        wrong.extend(pages.iter().filter(|page| {
            !blocks
                .get((block_of(page) - first) as usize)
                .is_some_and(|block| cipher.accepts(page.0, page.1, block))
        }));
        Ok(())
    };
    // The kernel reads nothing ahead in a direct file, so pages are read a run at a time.
    let mut in_order = wanted.to_vec();
    in_order.sort_unstable_by_key(block_of);
    for run in
        in_order.chunk_by(|page, next| block_of(page) / RUN_PAGES == block_of(next) / RUN_PAGES)
    {
        // A bad sector may lie between the pages that are in use.
        verify(run).or_else(|_| run.chunks(1).try_for_each(&mut verify))?;
    }
    Ok(wrong)
}
