//! The verified reader on trees that redb would never write, and retries after redb's failures.

use std::cell::Cell;

use redb::StorageBackend;
use twox_hash::XxHash3_128;

use super::*;
use crate::backend::simulated::Machine;
use crate::backend::{BLOCK_BYTES, Limits};
use crate::catalog::anchor::Anchor;
use crate::catalog::mirror::{Root, Storage};
use crate::catalog::{Catalog, read_log};
use crate::code::{Code, Raid5Layout, Shape};
use crate::pool::{Pool, Settings};

fn new_pool(limits: Limits) -> Arc<Pool> {
    let machine = Machine::new(1);
    let disks = [machine.add_disk(), machine.add_disk()];
    disks.iter().for_each(|disk| machine.set_capacity(disk, 32 << 20));
    let shape = Shape::new(Code::Code56, Raid5Layout::default(), 2, 1).unwrap();
    let settings = Settings { shape, element_bytes: None };
    Pool::create(machine.host_with(limits, None), &disks, &[], settings, read_log).unwrap()
}

fn empty_draft() -> Arc<Draft> {
    Draft::from_scratch(
        &Arc::new(Mirror::new(new_pool(Limits::default()), Root::default())),
        Default::default(),
    )
}

/// A page's number and checksum.
type Child = (u64, u128);

/// The pages of a file in redb's format, after its header.
#[derive(Default)]
struct Forgery(Vec<Vec<u8>>);

impl Forgery {
    fn leaf(&mut self, key: &[u8], value: &[u8]) -> Child {
        let ends =
            [12 + key.len(), 12 + key.len() + value.len()].map(|it| (it as u32).to_le_bytes());
        self.add([&[1, 0, 1, 0], ends.as_flattened(), key, value].concat())
    }

    /// Each key is one byte, and there is one more child than keys.
    fn branch(&mut self, children: &[Child], keys: &[u8]) -> Child {
        let mut page = vec![2, 0, keys.len() as u8, 0, 0, 0, 0, 0];
        page.extend(children.iter().flat_map(|(_, checksum)| checksum.to_le_bytes()));
        page.extend(children.iter().flat_map(|(number, _)| number.to_le_bytes()));
        let keys_start = page.len() + 4 * keys.len();
        page.extend((1..=keys.len()).flat_map(|end| ((keys_start + end) as u32).to_le_bytes()));
        self.add([&page, keys].concat())
    }

    /// So many branches above `child`, each of which has the one below as both of its children.
    fn tower(&mut self, child: Child, height: u8) -> Child {
        (0..height).fold(child, |child, level| self.branch(&[child, child], &[b'z' + level]))
    }

    fn table(&mut self, name: &str, root: Child) -> Child {
        self.leaf(name.as_bytes(), &[&[0; 9][..], &[1], &root_bytes(root), &[0; 10]].concat())
    }

    fn add(&mut self, page: Vec<u8>) -> Child {
        let child = (self.0.len() as u64, XxHash3_128::oneshot(&page));
        self.0.push(page);
        child
    }

    fn open(&self, tables: Child) -> Result<VerifyingReader, Fault> {
        let mut slot = [&[3, 1, 0, 0, 0, 0, 0, 0], &root_bytes(tables)[..], &[0; 72]].concat();
        slot.extend(XxHash3_128::oneshot(&slot).to_le_bytes());
        let sizes = [BLOCK_BYTES as u32, 0, 1 << 16].map(u32::to_le_bytes).concat();
        let header = [&b"redb\x1a\x0a\xa9\x0d\x0a\0\0\0"[..], &sizes, &[0; 40], &slot].concat();
        let storage = Storage(empty_draft());
        storage.set_len(((1 + self.0.len()) * BLOCK_BYTES) as u64).unwrap();
        for (index, page) in [&header].into_iter().chain(&self.0).enumerate() {
            storage.write((index * BLOCK_BYTES) as u64, page).unwrap();
        }
        VerifyingReader::open(storage.0, Arc::default())
    }
}

fn root_bytes((number, checksum): Child) -> Vec<u8> {
    [&number.to_le_bytes()[..], &checksum.to_le_bytes(), &[0; 8]].concat()
}

#[test]
fn a_leaf_in_the_wrong_place_is_lost_and_other_tables_are_ignored() {
    let mut file = Forgery::default();
    let [sound, misplaced] = [b"a", b"b"].map(|key| file.leaf(key, b"value"));
    let root = file.branch(&[sound, misplaced], b"m");
    let [other, rows] = [("other", misplaced), ("rows", root)].map(|it| file.table(it.0, it.1));
    let tables = file.branch(&[other, rows], b"p");
    let rows = file.open(tables).unwrap();
    assert_eq!(rows.get(b"a", <[u8]>::to_vec).unwrap().unwrap(), b"value");
    assert!(rows.get(b"x", |_| ()).is_err_and(|fault| is_corruption(&fault)));
    assert_eq!(rows.lost_ranges().unwrap().len(), 1);
}

#[test]
fn a_misplaced_key_in_a_branch_costs_only_the_two_children_beside_it() {
    let mut file = Forgery::default();
    let keys = [b"a", b"c", b"e", b"g", b"i"];
    let leaves = keys.map(|key| file.leaf(key, b"value"));
    let root = file.branch(&leaves, b"bzfh");
    let tables = file.table("rows", root);
    let rows = file.open(tables).unwrap();
    assert_eq!(keys.map(|key| rows.get(key, |_| ()).is_ok()), [true, false, false, true, true]);
}

#[test]
fn a_tree_that_is_too_deep_or_reaches_its_pages_twice_is_corrupt() {
    let mut file = Forgery::default();
    let leaf = file.leaf(b"a", b"value");
    for (height, is_readable) in [(31, true), (32, false)] {
        let root = file.tower(leaf, height);
        let tables = file.table("rows", root);
        assert_eq!(file.open(tables).unwrap().get(b"a", |_| ()).is_ok(), is_readable);
    }
    let tables = file.table("rows", leaf);
    let tables = file.tower(tables, 60);
    assert!(file.open(tables).is_err_and(|fault| is_corruption(&fault)));
}

#[test]
fn redb_is_given_only_whole_pages_and_is_disabled_by_an_abandoned_draft() {
    let storage = Storage(empty_draft());
    assert!(storage.set_len(1).is_err());
    assert_eq!(format!("{storage:?}"), "Storage { .. }");
    let instance = Instance::open(storage.0).ok().unwrap();
    instance.draft.abandon();
    for _ in 0..2 {
        let outcome = instance.apply(&[(b"key", Some(b"value"))], true, &mut Weight::default());
        assert!(matches!(outcome, Err(RedbError::Disabled)));
    }
}

#[test]
fn a_read_is_tried_more_often_if_the_error_is_another_threads() {
    let catalog = Catalog::open(new_pool(Limits::default())).unwrap();
    let attempts = |failure: fn() -> RedbError| {
        let count = Cell::new(0);
        let outcome = catalog.database.read::<()>(|_| {
            count.set(count.get() + 1);
            Err(failure())
        });
        assert!(matches!(outcome, Err(Fault::Damaged { .. })));
        count.get()
    };
    assert_eq!(
        (attempts(|| Fault::damaged("a page").into()), attempts(|| RedbError::Disabled)),
        READ_ATTEMPTS
    );
}

#[test]
fn a_rebuild_follows_any_number_of_reports_of_corruption() {
    let catalog =
        Catalog::open(new_pool(Limits { compaction_squeezed_bytes: 0, ..Limits::default() }))
            .unwrap();
    let mut changes = Changes::default();
    changes.set(b"key".to_vec(), Some(b"value".to_vec()));
    catalog.layers.write().logged = changes;
    (0..2).for_each(|_| catalog.database.note_corruption());
    catalog.start_commit().checkpoint().unwrap();
    assert!(!catalog.database.is_corrupt());
    assert_eq!(catalog.database.get(b"key", <[u8]>::to_vec).unwrap().unwrap(), b"value");
}

/// Whether a change is accepted by a large database in which a page far from that change is wrong.
fn builds_on_a_wrong_page(is_trusted: bool) -> bool {
    let pool = new_pool(Limits { catalog_cache_bytes: 64 << 10, ..Limits::default() });
    let catalog = Catalog::open(Arc::clone(&pool)).unwrap();
    for number in 0..200 {
        catalog.layers.write().logged.set(vec![200, number], Some(vec![number; 1000]));
    }
    let has_row = |page: &Vec<u8>| page.windows(1000).any(|bytes| bytes == [100; 1000]);
    let pages = catalog.stored_pages();
    for index in (0..pages.len()).filter(|index| has_row(&pages[*index])) {
        catalog.overwrite_page(index, &[0; BLOCK_BYTES]);
    }
    let anchor = Anchor::decode(&pool.anchor()).unwrap();
    assert!(anchor.is_trusted);

    let database =
        Database::new(Arc::clone(&catalog.mirror), anchor.weight, is_trusted, Mode::Write);
    let (mut changes, links) =
        (Changes::default(), pool.labels().settled().unwrap().replica_links());
    changes.set(vec![200, 255], Some(Vec::new()));
    match database.write(&changes, 100, &mut PageWriter::new(&links), || Ok(())) {
        Err(Fault::CorruptCatalog) => false,
        outcome => outcome.map(|()| true).unwrap(),
    }
}

#[test]
fn a_large_database_of_the_release_is_verified_before_it_is_changed() {
    assert!(builds_on_a_wrong_page(true) && !builds_on_a_wrong_page(false));
}
