//! The tree that the last checkpoint left.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use lru::LruCache;
use parking_lot::{Mutex, RwLock};

use super::reader::PageReader;
use super::tree::{Node, Page, Pointer, Root, ZEROS};
use crate::backend::{BLOCK_BYTES, Limits};
use crate::crypto::Key;
use crate::pool::{Fault, MemberId, Pool};

/// Lock order: `committed`, a draft's, `nodes`. Only one caller writes at a time.
pub(crate) struct Mirror {
    pub(crate) pool: Arc<Pool>,
    pub(super) reader: PageReader,
    /// Held shared while its pages are read, so that none is overwritten meanwhile.
    pub(super) committed: RwLock<Root>,
    /// Rises, with `committed` held, to shut out the drafts that were begun before.
    pub(super) generation: AtomicU64,
    nodes: Mutex<LruCache<(Node, Pointer), Arc<Page>>>,
}

impl Mirror {
    pub(crate) fn new(pool: Arc<Pool>, root: Root) -> Self {
        let cached_nodes = NonZeroUsize::new(pool.limits().catalog_cached_nodes);
        Self {
            reader: PageReader::new(Arc::clone(&pool)),
            pool,
            committed: RwLock::new(root),
            generation: 0.into(),
            nodes: Mutex::new(LruCache::new(cached_nodes.unwrap_or(NonZeroUsize::MIN))),
        }
    }

    pub(crate) fn limits(&self) -> &Limits {
        self.pool.limits()
    }

    pub(crate) fn root(&self) -> Root {
        *self.committed.read()
    }

    /// Prepares for an encrypted tree, in a pool that has no key yet.
    pub(crate) fn set_key(&self, key: Key) {
        self.reader.cipher.set_key(key);
    }

    /// Sets the members that have the committed tree, and that get all pages written from now on.
    pub(crate) fn set_replicas(&self, replicas: &[MemberId]) {
        let _no_reader = self.committed.write();
        self.reader.set_replicas(replicas);
    }

    /// How long a file has to be for both places of every page.
    pub(crate) fn file_bytes(&self) -> Result<u64, Fault> {
        Ok(self.last_node(&self.committed.read())?.offset(1) + BLOCK_BYTES as u64)
    }

    /// Whether the label gives a length that cuts pages off, at which redb would panic.
    pub(crate) fn is_cut_short(&self) -> bool {
        let root = self.committed.read();
        match self.last_node(&root) {
            Ok(node) => node.level == 0 && node.index >= root.len_bytes / BLOCK_BYTES as u64,
            // The pages that can be read are still wanted.
            Err(fault) => {
                log::warn!("the end of the catalog cannot be read: {fault}");
                false
            }
        }
    }

    fn last_node(&self, root: &Root) -> Result<Node, Fault> {
        let (mut node, mut pointer) = (root.top_node(), root.top);
        while node.level > 0
            && let Some(last) = node.pointers(&*self.node(node, pointer)?).last()
        {
            (node, pointer) = last;
        }
        Ok(node)
    }

    /// What `root`'s tree says of `node`.
    pub(super) fn pointer(&self, root: &Root, node: Node) -> Result<Pointer, Fault> {
        if node.kind != root.kind {
            return Ok(Pointer::default());
        }
        let Some(parent) = node.parent() else {
            return Ok(root.top);
        };
        Ok(Pointer::load(&*self.node(parent, self.pointer(root, parent)?)?, node))
    }

    /// An inner node of the committed tree.
    pub(super) fn node(&self, node: Node, pointer: Pointer) -> Result<Arc<Page>, Fault> {
        if let Some(page) = self.nodes.lock().get(&(node, pointer)) {
            return Ok(Arc::clone(page));
        }
        let page = self.page(node, pointer, true)?;
        self.remember(node, pointer, &page);
        Ok(page)
    }

    pub(super) fn remember(&self, node: Node, pointer: Pointer, page: &Arc<Page>) {
        self.nodes.lock().put((node, pointer), Arc::clone(page));
    }

    /// A page as it is stored. A leaf may be encrypted.
    pub(super) fn page(
        &self,
        node: Node,
        pointer: Pointer,
        repair: bool,
    ) -> Result<Arc<Page>, Fault> {
        if pointer.is_null() {
            return Ok(Arc::new(ZEROS));
        }
        self.reader.read(node, pointer, repair && !self.pool.is_read_only())
    }
}
