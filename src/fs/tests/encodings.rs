//! Pools in which some inode and snapshot rows have the encoding of format 1, with no version header.

use super::*;
use crate::catalog::{RowKey, Salvage, Table};
use crate::fs::tables::{Inodes, Snapshots};

/// A pool with a directory and two files, whose rows are as format 1 wrote them.
fn format_1_pool(machine: &Machine) -> (Backends, Arc<Filesystem>) {
    let (backends, fs) = Backends::simulate(machine, Limits::default());
    fs.make(ROOT, "directory", Node::Directory);
    ["changed", "untouched"].into_iter().for_each(|text| _ = fs.make_with(text, b"old"));
    fs.keep("old");
    fs.tamper(|rows| {
        for (id, inode) in rows.scan::<Inodes>(.., usize::MAX).unwrap() {
            rows.set(RowKey::of::<Inodes>(&id), postcard::to_stdvec(&inode).ok());
        }
        let (number, record) = rows.last::<Snapshots>(..).unwrap().unwrap();
        rows.set(RowKey::of::<Snapshots>(&number), postcard::to_stdvec(&record).ok());
    });
    let fs = backends.crash(fs);
    (backends, fs)
}

fn encoded_inodes(rows: &impl Rows) -> Vec<Option<Vec<u8>>> {
    let keys = RowKey::starting(Inodes::TAG, &()).onward(rows, usize::MAX).unwrap();
    keys.iter().map(|key| key.read(rows).unwrap()).collect()
}

#[test]
fn a_diff_and_a_rollback_compare_rows_of_both_encodings_by_their_contents() {
    let (_backends, fs) = format_1_pool(&Machine::new(1));
    let [changed, untouched] = ["changed", "untouched"].map(|text| fs.find(ROOT, text));
    let before = encoded_inodes(fs.catalog());
    let mut txn = fs.begin();
    let inode = Inode::load(&txn, untouched).unwrap();
    inode.save(&mut txn, untouched);
    txn.apply().unwrap();
    assert_ne!(encoded_inodes(fs.catalog()), before, "the row has kept its encoding");
    fs.write(changed, 0, b"new").unwrap();
    assert_eq!(fs.diff("old", None), ["changed Modified"]);

    for (target, keep_as, bytes) in [("old", "new", b"old"), ("new", "old again", b"new")] {
        fs.roll_back(name(target), Some(name(keep_as))).unwrap();
        assert_eq!((fs.contents(changed), fs.diff(target, None)), (bytes.into(), vec![]));
        fs.assert_consistent();
    }
}

#[test]
fn a_repair_keeps_no_copy_of_intact_rows_in_memory() {
    let machine = Machine::new(1);
    let (backends, fs) = format_1_pool(&machine);
    let before = encoded_inodes(fs.catalog());
    fs.close().unwrap();
    let pool =
        Pool::open(machine.host(), &backends.paths, Access::default(), None, read_log).unwrap();
    let rows = Salvage::open(Arc::clone(&pool)).unwrap();
    assert_eq!(salvage(&pool, &rows).unwrap(), []);
    assert_eq!(encoded_inodes(&rows), before);
}
