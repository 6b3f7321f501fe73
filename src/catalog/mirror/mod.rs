//! redb's file: verified on every read, copied on every member, and changed atomically.
//!
//! Pages hang from a tree of checksums whose root is in the label. Every page and node has two
//! places in the file, and a change goes to the one that the committed tree does not use. So
//! whatever redb does, and wherever a crash falls, the label's tree is whole.

mod copies;
mod resync;
mod storage;
mod tree;

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::{Mutex, RwLock};

pub(super) use copies::file;
pub(super) use storage::Storage;
pub(super) use tree::Root;

use crate::backend::BLOCK_BYTES;
use crate::pool::{Fault, Link, Pool};
use copies::Writer;
use tree::{FANOUT, Node, Page, Pointer, TOP_LEVEL};

const CACHED_NODES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
const MAX_DIRTY_PAGES: usize = 2048;

/// Lock order: `committed`, `draft`, `nodes`. Only one caller writes at a time.
pub(super) struct Mirror {
    pool: Arc<Pool>,
    /// Held shared while its pages are read, so that none is overwritten meanwhile.
    committed: RwLock<Root>,
    draft: Mutex<Draft>,
    nodes: Mutex<LruCache<(Node, Pointer), Arc<Page>>>,
}

/// How redb's file differs from the committed tree.
#[derive(Default)]
struct Draft {
    /// Tells the instance of redb that owns this draft from those thrown away before.
    owner: u64,
    len_bytes: u64,
    dirty: BTreeMap<u64, Arc<Page>>,
    /// Pages that are on the members but not yet in the tree, and those cut off the end.
    placed: BTreeMap<u64, Pointer>,
}

impl Mirror {
    pub(super) fn new(pool: Arc<Pool>, root: Root) -> Self {
        Self {
            pool,
            committed: RwLock::new(root),
            draft: Mutex::default(),
            nodes: Mutex::new(LruCache::new(CACHED_NODES)),
        }
    }

    pub(super) fn root(&self) -> Root {
        *self.committed.read()
    }

    /// Moves dirty pages out of memory if there are many.
    pub(super) fn relieve(&self, links: &[Link]) -> Result<(), Fault> {
        if self.draft.lock().dirty.len() < MAX_DIRTY_PAGES {
            return Ok(());
        }
        self.place_dirty_pages(&mut Writer::new(links, self.pool.host().random()))
    }

    /// Makes the draft durable on `links` and, if `confirm` then agrees, the committed tree.
    pub(super) fn commit(
        &self,
        links: &[Link],
        confirm: impl FnOnce() -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let mut writer = Writer::new(links, self.pool.host().random());
        self.place_dirty_pages(&mut writer)?;
        let (old, draft) = (self.root(), self.draft.lock());
        let (mut changed, len_bytes) = (draft.placed.clone(), draft.len_bytes);
        drop(draft);
        for level in 1..=TOP_LEVEL {
            let children: Vec<_> = std::mem::take(&mut changed).into_iter().collect();
            for siblings in children.chunk_by(|first, second| first.0 / FANOUT == second.0 / FANOUT)
            {
                let node = Node { level, index: siblings[0].0 / FANOUT };
                let before = self.pointer(&old, node)?;
                let mut page = *self.node(node, before)?;
                siblings.iter().for_each(|(child, pointer)| pointer.store(&mut page, *child));
                changed.insert(node.index, writer.replace(node, before, Arc::new(page)));
            }
        }
        writer.sync();
        confirm()?;
        let mut committed = self.committed.write();
        *committed = Root { top: changed.remove(&0).unwrap_or(old.top), len_bytes };
        self.draft.lock().placed.clear();
        Ok(())
    }

    fn place_dirty_pages(&self, writer: &mut Writer<'_>) -> Result<(), Fault> {
        let (root, dirty) = (self.root(), self.draft.lock().dirty.clone());
        let mut placed = Vec::new();
        for (index, page) in dirty {
            let node = Node::leaf(index);
            placed.push((index, writer.replace(node, self.pointer(&root, node)?, page)));
        }
        writer.flush();
        let mut draft = self.draft.lock();
        draft.dirty.clear();
        draft.placed.extend(placed);
        Ok(())
    }

    /// What `root`'s tree says of `node`.
    fn pointer(&self, root: &Root, node: Node) -> Result<Pointer, Fault> {
        let Some(parent) = node.parent() else {
            return Ok(root.top);
        };
        Ok(Pointer::load(&*self.node(parent, self.pointer(root, parent)?)?, node.index))
    }

    /// An inner node of the committed tree.
    fn node(&self, node: Node, pointer: Pointer) -> Result<Arc<Page>, Fault> {
        if let Some(page) = self.nodes.lock().get(&(node, pointer)) {
            return Ok(Arc::clone(page));
        }
        let page = self.page(node, pointer, true)?;
        self.nodes.lock().put((node, pointer), Arc::clone(&page));
        Ok(page)
    }

    fn page(&self, node: Node, pointer: Pointer, repair: bool) -> Result<Arc<Page>, Fault> {
        if pointer.is_null() {
            return Ok(Arc::new([0; BLOCK_BYTES]));
        }
        copies::read(&self.pool, node, pointer, repair && !self.pool.is_read_only())
    }
}
