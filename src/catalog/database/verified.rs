//! Reading the committed rows without redb, and trusting none of its pages.
//!
//! The mirror guarantees that a page is what was written, but not that redb was right to write it. redb
//! itself does not check the pages that it reads: given a wrong one, it panics or returns wrong rows.
//! This reader checks each page against redb's own checksum and against the range of keys that leads
//! to it. So it returns the right rows or an error, and it can step over a part that is lost.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::node::{Header, Node, Pointer, Table};
use crate::backend::BLOCK_BYTES;
use crate::catalog::changes::{Direction, Row, next_key};
use crate::catalog::mirror::Draft;
use crate::pool::Fault;

pub(super) const TABLE_NAME: &str = "rows";
/// No tree that fits in a file comes near this.
const MAX_DEPTH: usize = 32;
const CORRUPT_PART: &str = "a corrupt part of the catalog, which `twillfs repair` can rebuild,";

pub(super) struct VerifyingReader {
    pages: Pages,
    rows: Table,
    /// The rows in these ranges count as deleted. Any other page that is lost fails a read.
    skipped: Arc<BTreeSet<KeyRange>>,
    /// Nodes of `rows` that have been verified.
    cache: Mutex<LruCache<Pointer, Arc<Node>>>,
}

/// The keys that a node may have.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct KeyRange {
    above: Option<Vec<u8>>,
    up_to: Option<Vec<u8>>,
}

impl KeyRange {
    /// Whether it may have rows of the table with this tag.
    pub(crate) fn reaches_table(&self, tag: u8) -> bool {
        self.above.as_ref().is_none_or(|key| key.first() <= Some(&tag))
            && self.up_to.as_ref().is_none_or(|key| key.first() >= Some(&tag))
    }

    fn contains(&self, key: &[u8]) -> bool {
        self.above.as_deref().is_none_or(|above| above < key)
            && self.up_to.as_deref().is_none_or(|up_to| key <= up_to)
    }

    fn admits(&self, node: &Node) -> bool {
        node.is_sorted() && self.contains(node.key(0)) && self.contains(node.key(node.len() - 1))
    }

    /// Narrows this to the part of `branch` that has `key`, and returns the child that holds that part.
    ///
    /// Once redb has split a wrong page, a branch has a misplaced key under a valid checksum. The
    /// children on both sides of that key are lost, but the others are still valid.
    fn descend(&mut self, branch: &Node, key: &[u8]) -> Option<Pointer> {
        let (before, after) = if self.admits(branch) {
            let child = branch.count_below(key);
            (child.checked_sub(1), Some(child).filter(|child| *child < branch.len()))
        } else {
            let ordered = branch.undisputed_keys(|key| self.contains(key));
            let below = ordered.partition_point(|index| branch.key(*index) < key);
            (ordered[..below].last().copied(), ordered.get(below).copied())
        };
        if let Some(index) = before {
            self.above = Some(branch.key(index).to_vec());
        }
        if let Some(index) = after {
            self.up_to = Some(branch.key(index).to_vec());
        }
        let child = before.map_or(0, |index| index + 1);
        (child == after.unwrap_or(branch.len())).then(|| branch.children[child])
    }
}

impl VerifyingReader {
    /// `draft` must stay as it is for as long as this is read.
    pub(super) fn open(draft: Arc<Draft>, skipped: Arc<BTreeSet<KeyRange>>) -> Result<Self, Fault> {
        // A parsed node takes about twice its block.
        let cached = draft.limits().catalog_cache_bytes as usize / (2 * BLOCK_BYTES);
        let cache = Mutex::new(LruCache::sparse(NonZeroUsize::MIN.saturating_add(cached)));
        let (pages, mut rows) = (Pages::open(draft)?, Table::default());
        pages.walk(pages.header.user_tables, &mut |name, definition| {
            if name == TABLE_NAME.as_bytes() {
                rows = Table::parse(definition).ok_or_else(corrupt)?;
            }
            Ok(())
        })?;
        Ok(Self { pages, rows, skipped, cache })
    }

    pub(super) fn len(&self) -> u64 {
        self.rows.rows
    }

    pub(super) fn get<V>(
        &self,
        key: &[u8],
        decode: impl Fn(&[u8]) -> V,
    ) -> Result<Option<V>, Fault> {
        Ok(self.leaf(key, &mut KeyRange::default())?.and_then(|leaf| {
            let index = leaf.count_below(key);
            (index < leaf.len() && leaf.key(index) == key).then(|| decode(leaf.value(index)))
        }))
    }

    /// A function that returns one row of `range` after another.
    pub(super) fn scan<'a>(
        &'a self,
        range: &'a Range<Vec<u8>>,
        direction: Direction,
    ) -> impl FnMut() -> Result<Option<Row>, Fault> + 'a {
        let mut next_leaf_key = Some(match direction {
            Direction::Ascending => range.start.clone(),
            Direction::Descending => range.end.clone(),
        });
        let mut unread: Option<(Arc<Node>, Range<usize>)> = None;
        move || loop {
            if let Some((leaf, indexes)) = &mut unread
                && let Some(index) = direction.next(indexes)
            {
                return Ok(Some((leaf.key(index).to_vec(), leaf.value(index).to_vec())));
            }
            let Some(key) = next_leaf_key.take() else { return Ok(None) };
            let mut keys = KeyRange::default();
            unread = self.leaf(&key, &mut keys)?.map(|leaf| {
                let indexes = leaf.count_below(&range.start)..leaf.count_below(&range.end);
                (leaf, indexes)
            });
            next_leaf_key = match direction {
                Direction::Ascending => keys.up_to.as_deref().map(next_key),
                Direction::Descending => keys.above,
            };
            next_leaf_key.take_if(|key| !range.contains(key));
        }
    }

    /// Reads all rows, and returns the ranges of keys whose pages are lost or corrupt.
    pub(super) fn lost_ranges(&self) -> Result<BTreeSet<KeyRange>, Fault> {
        let (mut lost, mut next_leaf_key) = (BTreeSet::new(), Some(Vec::new()));
        while let Some(key) = next_leaf_key {
            let mut keys = KeyRange::default();
            match self.leaf(&key, &mut keys) {
                Err(Fault::Damaged { .. }) => _ = lost.insert(keys.clone()),
                leaf => _ = leaf?,
            }
            next_leaf_key = keys.up_to.as_deref().map(next_key);
        }
        Ok(lost)
    }

    /// Reads all the tables in which redb keeps track of its free pages. They are small.
    pub(super) fn verify_system_tables(&self) -> Result<(), Fault> {
        self.pages.walk(self.pages.header.system_tables, &mut |_, definition| {
            self.pages.walk(Table::parse(definition).ok_or_else(corrupt)?, &mut |_, _| Ok(()))
        })
    }

    /// The leaf that `key` belongs in, unless that part has no rows. `keys` is narrowed on the way down,
    /// so it ends as the range of the leaf, or of the part that could not be read.
    fn leaf(&self, key: &[u8], keys: &mut KeyRange) -> Result<Option<Arc<Node>>, Fault> {
        let Some(root) = self.rows.root else { return Ok(None) };
        let mut pointer = Some(root);
        for _ in 0..MAX_DEPTH {
            if self.skipped.contains(keys) {
                return Ok(None);
            }
            let node = self.node(pointer.ok_or_else(corrupt)?)?;
            if node.children.is_empty() {
                return if keys.admits(&node) { Ok(Some(node)) } else { Err(corrupt()) };
            }
            pointer = keys.descend(&node, key);
        }
        Err(corrupt())
    }

    fn node(&self, pointer: Pointer) -> Result<Arc<Node>, Fault> {
        if let Some(node) = self.cache.lock().get(&pointer) {
            return Ok(Arc::clone(node));
        }
        let node = Arc::new(self.pages.node(self.rows, pointer)?);
        if node.size_bytes() == BLOCK_BYTES {
            self.cache.lock().put(pointer, Arc::clone(&node));
        }
        Ok(node)
    }
}

type Visitor<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result<(), Fault>;

struct Pages {
    draft: Arc<Draft>,
    header: Header,
    blocks: u64,
}

impl Pages {
    fn open(draft: Arc<Draft>) -> Result<Self, Fault> {
        let blocks = draft.len_bytes()? / BLOCK_BYTES as u64;
        let header = match blocks {
            0 => Header::default(),
            _ => Header::parse(&*draft.page(0)?).ok_or_else(corrupt)?,
        };
        Ok(Self { draft, header, blocks })
    }

    fn node(&self, table: Table, pointer: Pointer) -> Result<Node, Fault> {
        let blocks = self.header.blocks_of(pointer).filter(|blocks| blocks.end <= self.blocks);
        let mut bytes = Vec::new();
        for block in blocks.ok_or_else(corrupt)? {
            bytes.extend_from_slice(&*self.draft.page(block)?);
        }
        Node::parse(bytes, pointer, table.widths).ok_or_else(corrupt)
    }

    /// Visits each key and value of `table`, in no particular order.
    fn walk(&self, table: Table, visit: Visitor<'_>) -> Result<(), Fault> {
        let mut unread = Vec::from_iter(table.root);
        // More nodes than blocks mean that some are reached twice.
        for _ in 0..=self.blocks {
            let Some(pointer) = unread.pop() else { return Ok(()) };
            let node = self.node(table, pointer)?;
            unread.extend(&node.children);
            if node.children.is_empty() {
                (0..node.len()).try_for_each(|index| visit(node.key(index), node.value(index)))?;
            }
        }
        Err(corrupt())
    }
}

/// Whether a page was read and is wrong, as opposed to one that could not be read.
pub(super) fn is_corruption(fault: &Fault) -> bool {
    matches!(fault, Fault::Damaged { what } if what == CORRUPT_PART)
}

fn corrupt() -> Fault {
    Fault::damaged(CORRUPT_PART)
}
