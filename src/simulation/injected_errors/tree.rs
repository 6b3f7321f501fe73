//! Operations on files while the catalog cannot be read, or other calls get in between.

use std::sync::Arc;
use std::time::Duration;

use rustix::io::Errno;

use super::fixture::{FILE_BYTES, Fixture, add_file, verify_file};
use crate::backend::Limits;
use crate::backend::simulated::Unplug;
use crate::engine::Engine;
use crate::fs::{Changes, Creator, Error, InodeId, XattrMode};
use crate::pool::Role;
use crate::store::{Address, ColumnAssignment};

const PAGES: &str = "catalog/pages";
const LONG_BYTES: usize = 1 << 20;

fn inode(engine: &Engine, name: &str) -> InodeId {
    engine.filesystem().lookup(InodeId::ROOT, name.as_ref()).unwrap().inode
}

/// Moves all rows to pages, and makes those more than one, since redb keeps its root in memory.
fn fill_pages(engine: &Engine) {
    let fs = engine.filesystem();
    fs.set_xattr(InodeId::ROOT, "user.large".as_ref(), &[1; 6000], XattrMode::Any).unwrap();
    engine.store().commit().unwrap();
    engine.store().catalog().start_commit().checkpoint().unwrap();
}

#[test]
fn work_whose_rows_become_unreadable_at_any_point_loses_nothing() {
    let mut fixture = Fixture::uncached(2);
    let engine = fixture.create(1);
    let (fs, store) = (engine.filesystem(), engine.store());
    let (file, long) = (inode(&engine, "file"), add_file(&engine, "long", LONG_BYTES));
    store.writer.end_segment().unwrap();
    add_file(&engine, "unsealed", 5000);
    store.writer.end_segment_unsealed().unwrap();
    let spare = fixture.add_member(engine.pool(), Role::Spare);
    let unsealed = store.index().segments(Address(0), usize::MAX).unwrap().pop().unwrap();
    let members = vec![unsealed.members()[0], spare.id()];
    let run =
        [(&*unsealed, ColumnAssignment { shape: unsealed.shape(), members, written_off: vec![] })];
    fill_pages(&engine);
    fs.sync().unwrap();

    let stream = |engine: &Engine| {
        let read = |offset| engine.filesystem().read(long, offset, &mut vec![0; 128 << 10]);
        [0, 128 << 10].into_iter().all(|offset| read(offset).is_ok())
    };
    let operations: [&dyn Fn(&Engine) -> bool; 4] = [
        &|engine| engine.filesystem().evacuate(unsealed.span()).is_ok_and(|lost| lost.is_empty()),
        &|engine| engine.store().rewrite_columns(&run).is_ok_and(|it| matches!(it[..], [Ok(_)])),
        &stream,
        &|engine| {
            engine.filesystem().forget(file);
            true
        },
    ];
    for operation in operations {
        for first in 0.. {
            let fixture = fixture.fork();
            let engine = fixture.open();
            fill_pages(&engine);
            let injection =
                fixture.on_all("read", PAGES).numbered(first..usize::MAX).fail(Errno::IO);
            let (has_succeeded, has_struck) = (operation(&engine), injection.has_struck());
            drop(injection);
            engine.store().commit().unwrap();
            verify_file(&engine, "unsealed", 5000).unwrap();
            verify_file(&engine, "file", FILE_BYTES).unwrap();
            assert_eq!(engine.filesystem().audit().unwrap(), [""; 0]);
            if !has_struck {
                assert!(has_succeeded && first > 0);
                break;
            }
        }
    }
}

#[test]
fn a_suspect_segment_whose_row_cannot_be_read_is_found_again_by_the_next_read() {
    let fixture = Fixture::uncached(3);
    let (engine, disk) = (fixture.create(1), &fixture.disks[0]);
    fill_pages(&engine);
    fixture.machine.remove_file(disk, &fixture.machine.files(disk, "segments")[0]);
    let take_suspects = || engine.store().take_suspects();
    verify_file(&engine, "file", FILE_BYTES).unwrap();
    assert_eq!(fixture.on_all("read", PAGES).fail(Errno::IO).during(take_suspects), []);
    engine
        .store()
        .reader
        .cache
        .forget(engine.store().index().segments(Address(0), 1).unwrap()[0].span());
    verify_file(&engine, "file", FILE_BYTES).unwrap();
    assert_eq!(take_suspects().len(), 1);
}

#[test]
fn a_backlog_that_loses_the_backends_goes_on_when_they_are_back() {
    let fixture = Fixture::uncached(3);
    let limits = Limits { backlog_step_transactions: 1, ..fixture.limits };
    let fixture = Fixture { limits, ..fixture };
    let engine = fixture.create(1);
    let orphan = || engine.filesystem().create_unnamed(InodeId::ROOT, 0, Creator::default());
    let orphans = [(); 3].map(|()| orphan().unwrap().inode);
    fill_pages(&engine);
    fixture.machine.kill();

    let engine = fixture.open();
    fill_pages(&engine);
    let (fs, machine, disks) =
        (engine.filesystem(), fixture.machine.clone(), fixture.disks.clone());
    let outage = move || disks.iter().for_each(|disk| machine.unplug(disk, Unplug::Cable));
    fixture.on_all("read", PAGES).once().run(outage).during(|| fs.reclaim_backlog());
    fixture.disks.iter().for_each(|disk| fixture.machine.replug(disk));
    fixture.watch(engine.pool());
    while fs.reclaim_backlog() {}
    assert!(orphans.iter().all(|id| matches!(fs.attributes(*id), Err(Error::Stale))));
}

#[test]
fn a_copy_of_a_file_that_is_truncated_meanwhile_copies_nothing() {
    let fixture = Fixture::new(3);
    let engine = fixture.create(1);
    let (source, target) = (inode(&engine, "file"), add_file(&engine, "target", 10));
    let (fs, empty) =
        (Arc::clone(engine.filesystem()), Changes { size_bytes: Some(0), ..Changes::default() });
    let truncate = move || _ = fs.set_attributes(source, empty).unwrap();
    // Before it begins, the copy measures the free space.
    fixture.machine.pass_time(Duration::from_secs(1));
    let copy = || engine.filesystem().copy_range((source, 0..100), (target, 0));
    assert_eq!(fixture.on_all("space", "").once().run(truncate).during(copy).unwrap(), 0);
    verify_file(&engine, "target", 10).unwrap();
}

#[test]
fn reading_back_commits_first_and_gives_up_on_a_file_that_keeps_changing() {
    let fixture = Fixture::new(3);
    let engine = fixture.create(1);
    let (fs, file) = (engine.filesystem(), add_file(&engine, "new", 1000));
    let read_back = |file| {
        let mut first = None;
        fs.read_back(&[file, file], |_, found| {
            let len = found.map(|window| window.unwrap().1.len()).map_err(|it| it.to_string());
            assert_eq!(first.replace(len), None, "it went on after it was told to stop");
            false
        });
        first.unwrap()
    };
    assert_eq!(read_back(file), Ok(1000));
    assert_eq!(engine.store().unstored().len, 0);

    let writer = Arc::clone(fs);
    let overwrite = move || writer.write(file, 0, &[1]).unwrap();
    overwrite();
    let busy = fixture.on(&fixture.disks[0], "sync", "catalog/log").run(overwrite);
    assert_eq!(busy.during(|| read_back(file)), Err("it keeps being written to".into()));
    assert_eq!(read_back(InodeId::SNAPSHOTS), Err(Error::InSnapshot.to_string()));
}
