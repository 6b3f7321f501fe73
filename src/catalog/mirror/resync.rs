//! Giving a member the committed tree a step at a time, while checkpoints go on changing it.
//!
//! Equal pointers mean one write, so a subtree that the member has under the same pointer is complete
//! and is not visited. A resync thus costs in proportion to what the member lacks.

use std::collections::BTreeMap;
use std::slice;
use std::sync::Arc;

use super::committed::Mirror;
use super::tree::{Node, Page, Pointer, Root, TreeKind, ZEROS};
use super::writer::PageWriter;
use crate::backend::BLOCK_BYTES;
use crate::catalog::files;
use crate::pool::{FAST_RESPONSE, Fault, Link};

/// A catalog that changes faster than it is copied gets this many passes before commits wait.
const MAX_PASSES: u32 = 3;

/// The state of one resync. After any failure it is unusable.
pub(crate) struct Resync {
    link: Link,
    /// The tree for which the member is known to have a file.
    kind: TreeKind,
    /// The inner nodes that the member has, with all that is under them.
    nodes: BTreeMap<Node, Pointer>,
    /// The next step goes on from this node of level 1, so that pages which keep changing do not
    /// starve the others.
    cursor: u64,
    /// How often it has gone over the whole tree.
    passes: u32,
    is_complete: bool,
}

/// A page on its way to the member.
struct Transfer {
    node: Node,
    pointer: Pointer,
    page: Arc<Page>,
    is_new: bool,
}

impl Resync {
    /// Starts from the tree that the member's own label names, as far as that can be read. The member
    /// must have the files for that kind of tree.
    pub(crate) fn new(mirror: &Mirror, link: Link, own: Root) -> Self {
        let (mut nodes, mut unread) = (BTreeMap::new(), vec![(own.top_node(), own.top)]);
        while let Some((node, pointer)) = unread.pop() {
            if node.level == 1 {
                nodes.insert(node, pointer);
            } else if let Some(page) = read_own(mirror, &link, node, pointer) {
                nodes.insert(node, pointer);
                unread.extend(node.pointers(&page));
            }
        }
        Self { link, kind: own.kind, nodes, cursor: 0, passes: 0, is_complete: false }
    }

    pub(crate) fn link(&self) -> &Link {
        &self.link
    }

    /// Whether the last step has left the member with the tree that was committed at its start.
    pub(crate) fn is_complete(&self) -> bool {
        self.is_complete
    }

    /// Whether the next checkpoint should finish it, while commits wait.
    pub(crate) fn is_ready(&self) -> bool {
        self.is_complete || self.passes >= MAX_PASSES
    }

    /// Durably copies up to `max_pages` of redb's pages, and returns how many bytes it wrote. A step of
    /// 256 pages or more always makes progress.
    pub(crate) fn advance(&mut self, mirror: &Mirror, max_pages: usize) -> Result<u64, Fault> {
        let transfers;
        (transfers, self.is_complete) = self.gather(mirror, max_pages)?;
        if let Some(first) = transfers.first().filter(|first| first.node.kind != self.kind) {
            self.kind = first.node.kind;
            files::create_missing(&self.link, self.kind.file()).wait()?;
        }
        let (bytes, mut writer) =
            (transfers.len() * BLOCK_BYTES, PageWriter::new(slice::from_ref(&self.link)));
        for Transfer { node, pointer, page, is_new } in transfers {
            writer.put(node, pointer, page, is_new)?;
        }
        if bytes > 0 {
            writer.sync()?;
        }
        Ok(bytes as u64)
    }

    /// Reads what the next step is to write, and says whether that is all.
    fn gather(
        &mut self,
        mirror: &Mirror,
        max_pages: usize,
    ) -> Result<(Vec<Transfer>, bool), Fault> {
        let root = mirror.committed.read();
        let mut lacking = self.lacking_nodes(mirror, &root)?;
        // A node is written only after all that is under it.
        lacking.sort_by_key(|(node, _)| (node.level, node.index < self.cursor, node.index));
        let (mut transfers, mut pages) = (Vec::new(), 0);
        for (node, pointer) in lacking {
            let page = mirror.node(node, pointer)?;
            if node.level == 1 {
                let leaves = self.lacking_leaves(mirror, node, &page);
                pages += leaves.len();
                if pages > max_pages {
                    return Ok((transfers, false));
                }
                transfers.extend(self.read_leaves(mirror, leaves)?);
                self.passes += u32::from(node.index < self.cursor);
                self.cursor = node.index + 1;
            }
            let is_new = self.nodes.insert(node, pointer).is_none();
            transfers.push(Transfer { node, pointer, page, is_new });
        }
        Ok((transfers, true))
    }

    fn lacking_nodes(&self, mirror: &Mirror, root: &Root) -> Result<Vec<(Node, Pointer)>, Fault> {
        let (mut lacking, mut unvisited) = (Vec::new(), vec![(root.top_node(), root.top)]);
        while let Some((node, pointer)) = unvisited.pop() {
            if !pointer.is_null() && self.nodes.get(&node) != Some(&pointer) {
                lacking.push((node, pointer));
                if node.level > 1 {
                    unvisited.extend(node.pointers(&*mirror.node(node, pointer)?));
                }
            }
        }
        Ok(lacking)
    }

    /// The leaves under `ours` that the member lacks, each with whether it has no version of it.
    fn lacking_leaves(
        &self,
        mirror: &Mirror,
        node: Node,
        ours: &Page,
    ) -> Vec<(Node, Pointer, bool)> {
        let request =
            self.nodes.get(&node).map(|it| mirror.reader.read_from(&self.link, vec![(node, *it)]));
        // Readers of the catalog may be waiting behind this, so a slow member is given them all.
        if request.as_ref().is_some_and(|request| !request.answers_within(FAST_RESPONSE)) {
            return node.pointers(ours).map(|(leaf, pointer)| (leaf, pointer, false)).collect();
        }
        let theirs = request.and_then(|request| request.wait().ok()?.pop().flatten());
        let compare = |(leaf, pointer): (Node, Pointer)| {
            let theirs = Pointer::load(theirs.as_deref().unwrap_or(&ZEROS), leaf);
            (theirs != pointer).then_some((leaf, pointer, theirs.is_null()))
        };
        node.pointers(ours).filter_map(compare).collect()
    }

    fn read_leaves(
        &self,
        mirror: &Mirror,
        leaves: Vec<(Node, Pointer, bool)>,
    ) -> Result<Vec<Transfer>, Fault> {
        let is_other = |source: &Link| source.member().id() != self.link.member().id();
        let wanted = leaves.iter().map(|(node, pointer, _)| (*node, *pointer)).collect();
        let source = mirror.reader.sources().into_iter().find(is_other);
        let batch = source.and_then(|source| mirror.reader.read_from(&source, wanted).wait().ok());
        let mut batch = batch.unwrap_or_default().into_iter();
        let mut transfers = Vec::new();
        for (node, pointer, is_new) in leaves {
            match batch.next().flatten().map_or_else(|| mirror.page(node, pointer, true), Ok) {
                Ok(page) => transfers.push(Transfer { node, pointer, page, is_new }),
                // Keeping the member out would not bring back a page that nobody has.
                Err(fault @ Fault::Damaged { .. }) if mirror.pool.has_all_replicas() => {
                    log::error!("{fault}")
                }
                Err(fault) => return Err(fault),
            }
        }
        Ok(transfers)
    }
}

fn read_own(mirror: &Mirror, link: &Link, node: Node, pointer: Pointer) -> Option<Arc<Page>> {
    let request =
        (!pointer.is_null()).then(|| mirror.reader.read_from(link, vec![(node, pointer)]))?;
    request.wait().ok()?.pop().flatten()
}
