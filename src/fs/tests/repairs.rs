//! Repairs after the loss of chosen rows.

use std::collections::BTreeSet;

use super::damage::malform;
use super::*;
use crate::catalog::{self, Catalog, Changed, RowKey, Salvage, Table, Versions};
use crate::fs::tables::{Entries, Entry, HardLinks, Inodes, Rollback, Shares};
use crate::pool::Fault;

const DIRECTORY: InodeId = InodeId(2);
const SUBDIRECTORY: InodeId = InodeId(3);
const FILE: InodeId = InodeId(4);

/// A crashed pool with rows of every kind.
struct Specimen {
    machine: Machine,
    paths: [PathBuf; 3],
}

impl Specimen {
    fn new() -> Self {
        let machine = Machine::new(1);
        let limits = Limits { batch_rows: 2, ..Limits::default() };
        let (Backends { paths, .. }, fs) = Backends::simulate(&machine, limits);
        assert_eq!(fs.make(ROOT, "directory", Node::Directory), DIRECTORY);
        assert_eq!(fs.make(DIRECTORY, "subdirectory", Node::Directory), SUBDIRECTORY);
        assert_eq!(fs.make(DIRECTORY, "file", Node::File), FILE);
        fs.write(FILE, 0, &[1; 100]).unwrap();
        fs.link(FILE, ROOT, name("link")).unwrap();
        fs.set_xattr(FILE, name("user.a"), b"value", XattrMode::Any).unwrap();
        fs.make(ROOT, "lost+found", Node::Symlink(name("taken")));
        let [cut, deleted] = ["cut", "deleted"].map(|text| fs.make_striped(text, 4));
        let copy = fs.make_striped("copy", 1);
        fs.copy_range((copy, 0..1), (copy, 5)).unwrap();
        fs.take_snapshot(Some(name("kept"))).unwrap();
        fs.set_flags(copy, FileFlags::IMMUTABLE).unwrap();
        fs.begin_truncating(cut, 1);
        fs.await_forgets();
        fs.unlink(ROOT, name("deleted")).unwrap();
        assert!(!fs.delete_orphan(deleted, false).unwrap());
        let orphan = fs.create_unnamed(ROOT, 0o600, Creator::default()).unwrap().inode;
        fs.store.commit().unwrap();
        fs.write(orphan, 0, b"inline").unwrap();
        fs.sync().unwrap();
        Self { machine, paths }
    }

    /// Damages a copy and repairs it. Requires a consistent result, and returns the losses.
    fn repair_after(
        &self,
        damage: impl FnOnce(&mut catalog::Transaction),
    ) -> Result<Vec<String>, Fault> {
        let machine = self.machine.fork();
        let open = || {
            machine.kill();
            Pool::open(machine.host(), &self.paths, Access::default(), None, read_log).unwrap()
        };
        let catalog = Catalog::open(open()).unwrap();
        let (mut commit, mut rows) = (catalog.start_commit(), catalog.begin());
        damage(&mut rows);
        commit.cut(rows, || ());
        commit.finish().unwrap();

        let pool = open();
        let rows = Salvage::open(Arc::clone(&pool)).unwrap();
        let losses = salvage(&pool, &rows)?.iter().map(ToString::to_string).collect();
        rows.commit().unwrap();
        let fs = assemble(open());
        assert_eq!([fs.findings(), fs.store.audit().unwrap()].concat(), [""; 0], "{losses:?}");
        Ok(losses)
    }

    /// The losses other than the snapshot, which is deleted after any loss.
    #[track_caller]
    fn losses_after(&self, damage: impl FnOnce(&mut catalog::Transaction)) -> Vec<String> {
        let mut losses = self.repair_after(damage).unwrap();
        assert_eq!(losses.pop().unwrap(), "kept: this snapshot is lost");
        losses
    }
}

/// Makes all rows of a table malformed, and adds one in case it has none.
fn destroy_table(rows: &mut catalog::Transaction, tag: u8) {
    for key in RowKey::starting(tag, &()).onward(rows, usize::MAX).unwrap() {
        rows.set(key, None);
    }
    rows.set(RowKey::starting(tag, &()), Some(Vec::new()));
}

fn lose_name(rows: &mut catalog::Transaction, parent: InodeId, text: &str) {
    let key = (parent, text.into());
    let cookie = rows.get::<Entries>(&key).unwrap().unwrap().cookie;
    malform::<Entries>(rows, &key);
    malform::<Listing>(rows, &(parent, cookie));
}

fn change_inode(rows: &mut catalog::Transaction, id: InodeId, change: impl FnOnce(&mut Inode)) {
    let mut inode = Inode::load(rows, id).unwrap();
    change(&mut inode);
    rows.put::<Inodes>(&id, &inode);
}

#[test]
fn a_pool_is_consistent_after_the_loss_of_any_table_and_each_kind_of_loss_is_reported() {
    let specimen = Specimen::new();
    assert_eq!(specimen.repair_after(|_| ()).unwrap(), [""; 0]);
    let together = [
        vec![Entries::TAG, Listing::TAG],
        vec![Inodes::TAG, Entries::TAG, Listing::TAG],
        vec![Inodes::TAG, Extents::TAG],
        vec![Extents::TAG, Owners::TAG],
        vec![Versions::TAG, Changed::TAG],
    ];
    let mut kinds = BTreeSet::new();
    for tags in (1..=8).chain(16..=38).map(|tag| vec![tag]).chain(together) {
        log::info!("the tables {tags:?} are lost");
        let losses =
            specimen.repair_after(|rows| tags.iter().for_each(|tag| destroy_table(rows, *tag)));
        kinds.extend(
            losses.unwrap().iter().map(|loss| loss.rsplit(": ").next().unwrap().to_owned()),
        );
    }
    assert!(kinds.len() >= 10, "{kinds:?}");
}

#[test]
fn a_file_that_has_lost_a_name_keeps_the_others_or_moves_to_lost_and_found() {
    let specimen = Specimen::new();
    let without_link = |rows: &mut catalog::Transaction| {
        lose_name(rows, ROOT, "link");
        destroy_table(rows, HardLinks::TAG);
    };
    assert_eq!(specimen.losses_after(without_link), ["/directory/file: one of its names is lost"]);
    let losses = specimen.losses_after(|rows| lose_name(rows, ROOT, "directory"));
    assert_eq!(losses, ["/lost+found-2/2: one of its names is lost"]);
}

#[test]
fn a_cycle_of_directories_is_broken_and_moves_to_lost_and_found() {
    let losses = Specimen::new().losses_after(|rows| {
        lose_name(rows, ROOT, "directory");
        let (name, cookie) = (b"circle".to_vec(), 1);
        rows.put::<Entries>(&(SUBDIRECTORY, name.clone()), &Entry { inode: DIRECTORY, cookie });
        rows.put::<Listing>(&(SUBDIRECTORY, cookie), &(DIRECTORY, name));
        change_inode(rows, DIRECTORY, |inode| inode.primary_name = Some((SUBDIRECTORY, cookie)));
    });
    assert_eq!(losses, ["/lost+found-2/2-circle: one of its names is lost"]);
}

#[test]
fn impossible_extents_and_shares_are_dropped() {
    let specimen = Specimen::new();
    let resized = |size| {
        move |rows: &mut catalog::Transaction| {
            change_inode(rows, FILE, |inode| inode.size_bytes = size)
        }
    };
    let empty_extent =
        |rows: &mut catalog::Transaction| rows.put::<Extents>(&(FILE, 200), &(Address(0), 0));
    for losses in [specimen.losses_after(resized(50)), specimen.losses_after(empty_extent)] {
        assert!(matches!(&losses[..], [loss] if loss.ends_with("reads as zeros")), "{losses:?}");
    }
    assert_eq!(specimen.repair_after(resized(0)).unwrap(), [""; 0]);
    let last_alias = |rows: &mut catalog::Transaction| {
        rows.put::<Shares>(&(u64::MAX - 1), &(Address(4000), 9, 1, 0))
    };
    assert_eq!(specimen.repair_after(last_alias).unwrap(), [""; 0]);
}

#[test]
fn snapshots_survive_a_malformed_version_that_belongs_to_none_of_them() {
    let stray =
        |rows: &mut catalog::Transaction| malform::<Versions>(rows, &(RowKey::default(), 0));
    assert_eq!(Specimen::new().repair_after(stray).unwrap(), [""; 0]);
}

#[test]
fn an_unfinished_rollback_is_left_to_finish_unless_rows_are_lost() {
    let machine = Machine::new(1);
    let (Backends { paths, .. }, fs) = Backends::simulate(&machine, Limits::default());
    fs.take_snapshot(Some(name("target"))).unwrap();
    let later = fs.make_striped("later", 1);
    fs.add_snapshot(None, Origin::Rollback(name("target"))).unwrap();
    fs.sync().unwrap();
    let specimen = Specimen { machine, paths };
    let is_unfinished =
        |rows: &mut catalog::Transaction| assert!(rows.get::<Rollback>(&()).unwrap().is_some());
    assert_eq!(specimen.repair_after(is_unfinished).unwrap(), [""; 0]);
    let fault = specimen.repair_after(|rows| malform::<Inodes>(rows, &later)).unwrap_err();
    assert!(fault.to_string().contains("in the middle of a rollback"), "{fault}");
}
