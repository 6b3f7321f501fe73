//! The file as one instance of redb has made it, and how that becomes the committed tree.
//!
//! A draft's pages go only to places that the committed tree does not use. Several drafts may exist at
//! once, but only one may have pages on the members.
//!
//! redb may write a page at any time and from any thread, since its readers evict buffered pages
//! when its cache is full. So a page can become dirty while others are being placed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{Mutex, MutexGuard};

use super::cipher::Batch;
use super::committed::Mirror;
use super::tree::{Node, Page, Pointer, Root, TreeKind, ZEROS};
use super::writer::PageWriter;
use crate::backend::{BLOCK_BYTES, Limits};
use crate::catalog::gate;
use crate::pool::Fault;

pub(crate) struct Draft {
    mirror: Arc<Mirror>,
    pub(super) kind: TreeKind,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The mirror's, for as long as the draft may be used.
    generation: Option<u64>,
    /// Whether what it has not written is zeros, and not what the committed tree has.
    is_from_scratch: bool,
    len_bytes: u64,
    dirty: BTreeMap<u64, Arc<Page>>,
    /// Pages that are on the members but not yet in the tree, and those cut off the end.
    placed: BTreeMap<u64, Pointer>,
}

impl Draft {
    /// Starts over from the committed tree, and shuts all earlier drafts out.
    pub(crate) fn of_committed(mirror: &Arc<Mirror>) -> Arc<Self> {
        let committed = mirror.committed.write();
        mirror.generation.fetch_add(1, Relaxed);
        Self::new(mirror, committed.kind, Some(&committed))
    }

    /// Starts from the committed tree too, and leaves the other drafts in use.
    pub(crate) fn beside(mirror: &Arc<Mirror>) -> Arc<Self> {
        let committed = mirror.committed.read();
        Self::new(mirror, committed.kind, Some(&committed))
    }

    /// Starts from an empty file. The other draft can be read until this one is committed.
    pub(crate) fn from_scratch(mirror: &Arc<Mirror>, kind: TreeKind) -> Arc<Self> {
        Self::new(mirror, kind, None)
    }

    fn new(mirror: &Arc<Mirror>, kind: TreeKind, base: Option<&Root>) -> Arc<Self> {
        let (generation, len_bytes) =
            (Some(mirror.generation.load(Relaxed)), base.map_or(0, Root::len_bytes));
        let state =
            State { generation, len_bytes, is_from_scratch: base.is_none(), ..State::default() };
        Arc::new(Self { mirror: Arc::clone(mirror), kind, state: Mutex::new(state) })
    }

    pub(crate) fn limits(&self) -> &Limits {
        self.mirror.limits()
    }

    /// Fails all later reads and writes.
    pub(crate) fn abandon(&self) {
        let _no_reader = self.mirror.committed.write();
        *self.state.lock() = State::default();
    }

    /// Fails with [`Fault::Closed`] once the draft has been abandoned or shut out.
    fn state(&self) -> Result<MutexGuard<'_, State>, Fault> {
        let state = self.state.lock();
        if state.generation == Some(self.mirror.generation.load(Relaxed)) {
            Ok(state)
        } else {
            Err(Fault::Closed)
        }
    }

    pub(crate) fn len_bytes(&self) -> Result<u64, Fault> {
        Ok(self.state()?.len_bytes)
    }

    pub(crate) fn page(&self, index: u64) -> Result<Arc<Page>, Fault> {
        gate::release_for_io();
        let (root, node) = (self.mirror.committed.read(), Node::leaf(self.kind, index));
        let state = self.state()?;
        if let Some(page) = state.dirty.get(&index) {
            return Ok(Arc::clone(page));
        }
        let placed =
            state.placed.get(&index).copied().or(state.is_from_scratch.then(Pointer::default));
        drop(state);
        let pointer = placed.map_or_else(|| self.mirror.pointer(&root, node), Ok)?;
        // A repair of a page that is still in the draft could race with its next version.
        let stored = self.mirror.page(node, pointer, placed.is_none())?;
        self.mirror.reader.cipher.decrypt(node, pointer, stored)
    }

    pub(super) fn set_page(&self, index: u64, page: Page) -> Result<(), Fault> {
        self.state()?.dirty.insert(index, Arc::new(page));
        Ok(())
    }

    pub(super) fn set_len(&self, len_bytes: u64) -> Result<(), Fault> {
        let root = self.mirror.committed.read();
        let inherited_bytes = if self.state()?.is_from_scratch { 0 } else { root.len_bytes };
        let first_cut = len_bytes / BLOCK_BYTES as u64;
        let mut cut = Vec::new();
        for index in first_cut..inherited_bytes / BLOCK_BYTES as u64 {
            if !self.mirror.pointer(&root, Node::leaf(self.kind, index))?.is_null() {
                cut.push((index, Pointer::default()));
            }
        }
        let mut state = self.state()?;
        state.len_bytes = len_bytes;
        state.dirty.split_off(&first_cut);
        state.placed.split_off(&first_cut);
        state.placed.extend(cut);
        Ok(())
    }

    /// Moves dirty pages out of memory if there are many.
    pub(crate) fn spill_dirty_pages(&self, writer: &mut PageWriter<'_>) -> Result<(), Fault> {
        if self.state.lock().dirty.len() < self.limits().catalog_dirty_pages {
            return Ok(());
        }
        self.place_dirty_pages(writer)
    }

    /// Makes the draft durable and, if `confirm` then agrees, the committed tree.
    pub(crate) fn commit<E: From<Fault>>(
        &self,
        writer: &mut PageWriter<'_>,
        confirm: impl FnOnce() -> Result<(), E>,
    ) -> Result<(), E> {
        self.place_dirty_pages(writer)?;
        let root = self.write_inner_nodes(writer)?;
        writer.sync()?;
        confirm()?;
        let mut committed = self.mirror.committed.write();
        let mut state = self.state.lock();
        *committed = root;
        state.placed.clear();
        if std::mem::take(&mut state.is_from_scratch) {
            state.generation = Some(self.mirror.generation.fetch_add(1, Relaxed) + 1);
        }
        Ok(())
    }

    fn begin_batch(&self) -> Batch {
        self.mirror.reader.cipher.begin_batch(self.kind, &**self.mirror.pool.host())
    }

    fn place_dirty_pages(&self, writer: &mut PageWriter<'_>) -> Result<(), Fault> {
        let (root, dirty) = (self.mirror.root(), self.state.lock().dirty.clone());
        let (mut placed, batch) = (Vec::new(), self.begin_batch());
        for (&index, page) in &dirty {
            let node = Node::leaf(self.kind, index);
            let committed = self.mirror.pointer(&root, node)?;
            placed.push((index, replace(writer, node, committed, Arc::clone(page), &batch)?));
        }
        writer.flush()?;
        let mut state = self.state.lock();
        // A page that was written since the copy was taken stays dirty.
        state.dirty.retain(|index, page| !dirty.get(index).is_some_and(|it| Arc::ptr_eq(it, page)));
        state.placed.extend(placed);
        Ok(())
    }

    /// Writes the nodes above the pages that are placed, and returns the root of them all.
    fn write_inner_nodes(&self, writer: &mut PageWriter<'_>) -> Result<Root, Fault> {
        let (mirror, old) = (&self.mirror, self.mirror.root());
        let state = self.state.lock();
        let State { len_bytes, is_from_scratch, .. } = *state;
        let mut changed = state.placed.clone();
        drop(state);
        let (batch, kind) = (self.begin_batch(), self.kind);
        let fanout = kind.fanout();
        for level in 1..=kind.top_level() {
            let children: Vec<_> = std::mem::take(&mut changed).into_iter().collect();
            for siblings in children.chunk_by(|first, next| first.0 / fanout == next.0 / fanout) {
                let node = Node { kind, level, index: siblings[0].0 / fanout };
                let committed = mirror.pointer(&old, node)?;
                let mut page =
                    if is_from_scratch { ZEROS } else { *mirror.node(node, committed)? };
                for &(index, pointer) in siblings {
                    pointer.store(&mut page, Node { kind, level: level - 1, index });
                }
                let (page, mut pointer) = (Arc::new(page), Pointer::default());
                if *page != ZEROS {
                    pointer = replace(writer, node, committed, Arc::clone(&page), &batch)?;
                    mirror.remember(node, pointer, &page);
                }
                changed.insert(node.index, pointer);
            }
        }
        let unchanged = || mirror.pointer(&old, Root::empty(kind).top_node());
        Ok(Root { top: changed.remove(&0).map_or_else(unchanged, Ok)?, len_bytes, kind })
    }
}

/// Writes a new version of `node` beside the `committed` one, and returns the pointer to it.
fn replace(
    writer: &mut PageWriter<'_>,
    node: Node,
    committed: Pointer,
    page: Arc<Page>,
    batch: &Batch,
) -> Result<Pointer, Fault> {
    let (pointer, stored) = batch.protect(node, committed, page);
    writer.put(node, pointer, stored, committed.is_null()).map(|()| pointer)
}
