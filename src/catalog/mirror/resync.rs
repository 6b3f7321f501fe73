//! Making a member's copy right: after it has been away, and when scrubbing.

use std::slice;
use std::sync::Arc;

use super::Mirror;
use super::copies::{self, Writer};
use super::tree::{FANOUT, Node, Page, Pointer, Root, TOP_LEVEL};
use crate::backend::BLOCK_BYTES;
use crate::pool::{Fault, Link};

impl Mirror {
    /// Gives a member what the committed tree has and its own tree lacks. Subtrees that are the
    /// same in both are not visited, so this costs in proportion to what the member missed.
    pub(in crate::catalog) fn catch_up(&self, link: &Link, own: Root) -> Result<(), Fault> {
        let root = self.committed.read();
        let own_top =
            if read_own(link, Node::TOP, own.top).is_some() { own.top } else { Pointer::default() };
        if root.top != own_top && !root.top.is_null() {
            let mut writer = Writer::new(slice::from_ref(link), 0);
            self.copy_subtree(link, &mut writer, Node::TOP, root.top, own_top)?;
            writer.sync();
        }
        Ok(())
    }

    fn copy_subtree(
        &self,
        link: &Link,
        writer: &mut Writer<'_>,
        node: Node,
        ours: Pointer,
        theirs: Pointer,
    ) -> Result<(), Fault> {
        let our_page = self.node(node, ours)?;
        let their_page = read_own(link, node, theirs).unwrap_or_else(|| Arc::new([0; BLOCK_BYTES]));
        let pointers = |child: Node| {
            (child, Pointer::load(&our_page, child.index), Pointer::load(&their_page, child.index))
        };
        let differing = node
            .children()
            .map(pointers)
            .filter(|(_, ours, theirs)| ours != theirs && !ours.is_null());
        if node.level > 1 {
            for (child, ours, theirs) in differing.filter(|_| link.is_sound()) {
                self.copy_subtree(link, writer, child, ours, theirs)?;
            }
        } else {
            self.copy_pages(writer, differing.map(|(child, ours, _)| (child, ours)).collect())?;
        }
        writer.put(node, ours, Arc::clone(&our_page));
        Ok(())
    }

    fn copy_pages(
        &self,
        writer: &mut Writer<'_>,
        wanted: Vec<(Node, Pointer)>,
    ) -> Result<(), Fault> {
        let source =
            self.pool.readable().into_iter().find(|link| self.pool.is_current(link.member()));
        let batch = source
            .and_then(|source| copies::read_from(&source, wanted.clone()).wait().ok())
            .unwrap_or_default();
        for (at, (node, pointer)) in wanted.into_iter().enumerate() {
            match batch
                .get(at)
                .cloned()
                .flatten()
                .map_or_else(|| self.page(node, pointer, true), Ok)
            {
                Ok(page) => writer.put(node, pointer, page),
                // Keeping the member out would not bring back a page that nobody has.
                Err(fault @ Fault::Damaged { .. }) if self.pool.has_all_current() => {
                    log::error!("{fault}")
                }
                Err(fault) => return Err(fault),
            }
        }
        Ok(())
    }

    /// Reads every current member's copy of every page, and returns how many were wrong.
    pub(in crate::catalog) fn verify(&self, repair: bool) -> Result<u64, Fault> {
        let mut wrong = 0;
        for level in (0..=TOP_LEVEL).rev() {
            let count =
                self.root().len_bytes.div_ceil(BLOCK_BYTES as u64).div_ceil(FANOUT.pow(level));
            for first in (0..count).step_by(FANOUT as usize) {
                // Checkpoints get their turn between batches.
                let root = self.committed.read();
                let nodes = (first..count.min(first + FANOUT)).map(|index| Node { level, index });
                let mut wanted = nodes
                    .map(|node| Ok((node, self.pointer(&root, node)?)))
                    .collect::<Result<Vec<_>, Fault>>()?;
                wanted.retain(|(_, pointer)| !pointer.is_null());
                wrong += self.verify_batch(&wanted, repair)?;
            }
        }
        Ok(wrong)
    }

    fn verify_batch(&self, wanted: &[(Node, Pointer)], repair: bool) -> Result<u64, Fault> {
        let online: Vec<_> =
            self.pool.present().into_iter().filter(|link| link.member().is_online()).collect();
        let requests: Vec<_> =
            online.iter().map(|link| copies::read_from(link, wanted.to_vec())).collect();
        let mut total = 0;
        for (link, request) in online.iter().zip(requests) {
            let copies = request.wait().unwrap_or_default();
            let is_wrong = |(at, _): &(usize, _)| copies.get(*at).is_none_or(Option::is_none);
            let wrong: Vec<_> =
                wanted.iter().copied().enumerate().filter(is_wrong).map(|(_, page)| page).collect();
            if wrong.is_empty() || !link.is_sound() {
                continue;
            }
            link.member().count_checksum_errors(wrong.len() as u64);
            total += wrong.len() as u64;
            let mut writer = Writer::new(if repair { slice::from_ref(link) } else { &[] }, 0);
            for (node, pointer) in wrong {
                writer.put(node, pointer, self.page(node, pointer, false)?);
            }
            writer.sync();
        }
        Ok(total)
    }
}

fn read_own(link: &Link, node: Node, pointer: Pointer) -> Option<Arc<Page>> {
    let request = (!pointer.is_null()).then(|| copies::read_from(link, vec![(node, pointer)]))?;
    request.wait().ok()?.pop().flatten()
}
