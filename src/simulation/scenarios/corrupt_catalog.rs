//! Catalogs whose pages are wrong though their checksums in the mirror are right, and panics.

use std::collections::BTreeSet;
use std::io::IoSlice;
use std::panic::{self, AssertUnwindSafe};

use crate::backend::{BLOCK_BYTES, FileName};
use crate::catalog::{Catalog, read_log};
use crate::engine::{self, Engine, Options, Repair};
use crate::fs::{self, Filesystem, InodeId, Loss};
use crate::pool::{Access, Fault, Pool, Refusal};
use crate::simulation::model::{Kind, Noise, Operation};
use crate::simulation::observed_tree::ObservedTree;
use crate::simulation::rig::{FILE, Rig, write};
use crate::simulation::workload::perform;

/// A pool whose tables each take several pages, with copies, a snapshot and a small synced write.
fn populated() -> (Rig, Engine) {
    let (mut rig, engine) = Rig::new(1);
    let mut change = |operation| rig.change(&engine, &operation);
    let path = |number: u64| format!("/{}/{number:040}", number % 3);
    (0..3).for_each(|number| {
        change(Operation::Create { path: format!("/{number}"), kind: Kind::Directory })
    });
    for number in 0..240 {
        let (path, noise) = (path(number), Noise { seed: number, len: 300 });
        if number % 16 == 15 {
            change(Operation::Create { path, kind: Kind::Symlink });
            continue;
        }
        change(Operation::Create { path: path.clone(), kind: Kind::File });
        change(Operation::Write { path: path.clone(), offset: 5000, noise });
        match number % 8 {
            0 => change(Operation::SetXattr { path, noise }),
            1 => change(Operation::Link { to: format!("/link-{number}"), from: path }),
            2 | 3 => {
                let range = 100 * number as usize..100 * number as usize + 1000;
                change(Operation::Copy {
                    snapshot: None,
                    from: FILE.into(),
                    range,
                    to: path,
                    offset: 0,
                })
            }
            _ => change(Operation::Write { path, offset: 0, noise }),
        }
    }
    change(Operation::TakeSnapshot { name: "before".into() });
    for number in (0..240).step_by(4) {
        change(Operation::Write {
            path: path(number),
            offset: 5100,
            noise: Noise { seed: 999, len: 50 },
        });
    }
    engine.store().commit().unwrap();
    rig.change_and_sync(&engine, &write(7, 500));
    (rig, engine)
}

/// Copies of the pool, each with another of its pages zeroed or replaced by the one before.
fn with_each_page_wrong(rig: &Rig, engine: Engine) -> impl Iterator<Item = Rig> {
    let pages = engine.store().catalog().stored_pages();
    rig.machine.kill();
    drop(engine);
    let is_used = |page: &Vec<u8>| page.iter().any(|byte| *byte != 0);
    let used: Vec<_> = (0..pages.len()).filter(|index| is_used(&pages[*index])).collect();
    used.into_iter().map(move |index| {
        let copy = rig.fork();
        // Opening a whole pool would write rows, and so move the pages.
        let pool = Pool::open(copy.machine.host(), &copy.disks, Access::default(), None, read_log);
        let wrong = if index % 2 == 0 { &[0; BLOCK_BYTES][..] } else { &pages[index - 1] };
        Catalog::open(pool.unwrap()).unwrap().overwrite_page(index, wrong);
        copy.machine.cut_power();
        copy
    })
}

fn is_clean(rig: &Rig) -> bool {
    let audit = engine::check(rig.machine.host(), &rig.disks, &Options::default(), &mut |_, _| {});
    audit
        .inspect(|audit| log::info!("{audit:?}"))
        .is_ok_and(|audit| audit.inconsistencies.is_empty() && audit.damaged_files.is_empty())
}

fn forecast(rig: &Rig) -> Result<Vec<Loss>, Refusal> {
    Ok(Repair::prepare(rig.machine.host(), &rig.disks, None, true)?.losses.clone())
}

fn repair(rig: &Rig) -> Result<Vec<Loss>, Refusal> {
    let repair = Repair::prepare(rig.machine.host(), &rig.disks, None, false)?;
    let losses = repair.losses.clone();
    repair.commit()?;
    Ok(losses)
}

/// Requires that the pool mounts with the whole tree, and takes a change.
#[track_caller]
fn is_whole_and_writable(mut rig: Rig) {
    let engine = rig.open(Access::default());
    rig.change_and_sync(&engine, &write(8, 70_000));
    engine.close().unwrap();
    rig.survives_a_power_cut();
}

/// Requires that each file that is still at its path has its bytes, and is open to no more users.
fn shows_nothing_wrong(rig: &Rig, fs: &Filesystem) -> Result<(), fs::Error> {
    for (path, expected) in rig.tree.nodes.iter().filter(|(_, node)| node.kind == Kind::File) {
        let mut names = path.split('/').skip(1);
        match names
            .try_fold(InodeId::ROOT, |parent, name| Ok(fs.lookup(parent, name.as_ref())?.inode))
        {
            Err(fs::Error::NotFound) => {}
            inode => {
                let (inode, mut bytes) = (inode?, vec![0; expected.bytes.len() + 1]);
                let len = fs.read(inode, 0, &mut bytes)?;
                assert!(bytes[..len] == expected.bytes, "{path} has wrong bytes");
                assert_eq!(fs.attributes(inode)?.permissions & !expected.permissions, 0);
            }
        }
    }
    Ok(())
}

#[test]
fn check_finds_any_wrong_page_and_repair_keeps_all_that_can_be_read() {
    let (rig, engine) = populated();
    let (mut exact, mut harms, mut hopeless) = (0, BTreeSet::new(), 0);
    for copy in with_each_page_wrong(&rig, engine) {
        if is_clean(&copy) {
            is_whole_and_writable(copy);
            continue;
        }
        let before = copy.machine.changes();
        let Ok(losses) = forecast(&copy) else {
            hopeless += 1;
            continue;
        };
        assert_eq!(copy.machine.changes(), before, "a dry run has written");
        drop(Repair::prepare(copy.machine.host(), &copy.disks, None, false).unwrap());
        assert_eq!(repair(&copy).unwrap(), losses);
        if losses.is_empty() {
            exact += 1;
            copy.survives_a_power_cut();
            is_whole_and_writable(copy);
            continue;
        }
        harms.extend(losses.iter().map(|loss| loss.kind));
        assert!(is_clean(&copy), "a repair with {losses:?} has left inconsistencies");
        let engine = copy.open(Access::default());
        shows_nothing_wrong(&copy, engine.filesystem()).unwrap();
        assert_eq!(ObservedTree::of(engine.filesystem()).unwrap().unreadable(), None);
        perform(engine.filesystem(), &Operation::Create { path: "/new".into(), kind: Kind::File })
            .unwrap();
        engine.close().unwrap();
        assert!(is_clean(&copy));
    }
    // Without the header or the list of tables, no row can be found.
    assert_eq!(hopeless, 2);
    assert!(exact >= 10 && harms.len() >= 5, "{exact} exact repairs, and otherwise {harms:?}");
}

#[test]
fn a_wrong_page_never_gives_a_wrong_row_or_a_panic_to_a_reader() {
    let (rig, engine) = populated();
    let mut failures = 0;
    for copy in with_each_page_wrong(&rig, engine) {
        let options = Options::default().read_only();
        let engine = Engine::open(copy.machine.host(), &copy.disks, &options);
        match engine.ok().map(|engine| ObservedTree::of(engine.filesystem())) {
            Some(Ok(observed)) => assert_eq!(observed.difference(&copy.tree), None),
            Some(Err(error)) => assert_eq!(error.errno(), libc::EIO),
            None => failures += 1,
        }
    }
    assert!(failures > 0);
}

#[test]
fn a_mount_rebuilds_a_catalog_whose_rows_are_whole_and_refuses_to_go_on_with_another() {
    let (rig, engine) = populated();
    let (mut rebuilt, mut refused) = (0, 0);
    for mut copy in with_each_page_wrong(&rig, engine) {
        let host = copy.machine.host();
        let Ok(engine) = Engine::open(host, &copy.disks, &Options::default()) else { continue };
        let catalog = engine.store().catalog();
        let observed = ObservedTree::of(engine.filesystem());
        if !catalog.has_been_corrupt() {
            continue;
        }
        let checkpoint = catalog.start_commit().checkpoint();
        if let Err(fault) = checkpoint {
            assert!(matches!(fault, Fault::CorruptCatalog), "{fault}");
            refused += 1;
            continue;
        }
        assert_eq!(observed.unwrap().difference(&copy.tree), None);
        copy.change_and_sync(&engine, &write(8, 70_000));
        copy.survives_a_power_cut();
        rebuilt += 1;
    }
    assert!(rebuilt > 0 && refused > 0, "{rebuilt} rebuilt, {refused} refused");
}

#[test]
fn a_repair_that_is_cut_short_leaves_the_old_catalog_or_the_new() {
    let (rig, engine) = populated();
    let is_lossy = |copy: &Rig| forecast(copy).is_ok_and(|losses| !losses.is_empty());
    let damaged = with_each_page_wrong(&rig, engine).find(is_lossy).unwrap();
    let losses = forecast(&damaged).unwrap();
    for changes in 0.. {
        let copy = damaged.fork();
        copy.machine.kill_after(Some(changes));
        let process = copy.machine.process();
        let has_ended = repair(&copy).is_ok() && copy.machine.process() == process;
        copy.machine.cut_power();
        let again = repair(&copy).unwrap();
        assert!(again.is_empty() || (again == losses && !has_ended), "{again:?}");
        assert!(is_clean(&copy));
        if has_ended {
            break;
        }
    }
}

#[test]
fn a_repair_fails_if_pages_are_lost_after_it_has_listed_the_losses() {
    let (rig, engine) = populated();
    engine.close().unwrap();
    let repair = Repair::prepare(rig.machine.host(), &rig.disks, None, false).unwrap();
    assert_eq!(repair.losses, []);
    let (file, name) = (FileName::cached("catalog/pages"), format!("{:040}", 100));
    for disk in &rig.disks {
        let backend = rig.machine.host().open(disk).unwrap();
        let mut pages = vec![0; backend.len(&file).unwrap().unwrap() as usize];
        backend.read(&file, 0, &mut pages).unwrap();
        let has_name = |page: &&mut [u8]| page.windows(name.len()).any(|it| it == name.as_bytes());
        pages.chunks_mut(BLOCK_BYTES).filter(has_name).for_each(|page| page.fill(0));
        backend.write(&file, 0, &[IoSlice::new(&pages)]).unwrap();
    }
    assert!(repair.commit().is_err(), "rows were dropped without a word");
}

#[test]
fn nothing_becomes_durable_after_a_panic() {
    let panics: [fn(&Engine); 2] = [
        |engine| {
            let _transaction = engine.store().begin().unwrap();
            panic!("on purpose");
        },
        |engine| {
            let _commit = engine.store().catalog().start_commit();
            panic!("on purpose");
        },
    ];
    for provoke in panics {
        let (rig, engine) = Rig::new(2);
        let fs = engine.filesystem();
        perform(fs, &write(1, 50_000)).unwrap();
        assert!(panic::catch_unwind(AssertUnwindSafe(|| provoke(&engine))).is_err());
        for outcome in [perform(fs, &write(2, 100)), fs.sync(), engine.close().map_err(Into::into)]
        {
            assert!(matches!(outcome, Err(fs::Error::Storage(Fault::Panicked))), "{outcome:?}");
        }
        rig.survives_a_power_cut();
    }
}
