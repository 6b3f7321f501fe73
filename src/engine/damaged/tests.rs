//! What naming damaged files costs, and that the full list is exact.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::backend::simulated::Machine;
use crate::backend::{Host, Limits};
use crate::catalog::Work;
use crate::code::{Code, Raid5Layout, Shape};
use crate::engine::{Engine, Options};
use crate::fs::{Creator, InodeId, Node, Origin};
use crate::jobs::damage;
use crate::pool::Settings;
use crate::store::{Address, Span};

struct Fixture {
    machine: Machine,
    host: Arc<dyn Host>,
    disks: Vec<PathBuf>,
    engine: Engine,
}

impl Fixture {
    fn new(limits: Limits) -> Self {
        let machine = Machine::new(1);
        let host = machine.host_with(limits, None);
        let disks: Vec<_> = (0..3).map(|_| machine.add_disk()).collect();
        disks.iter().for_each(|disk| machine.set_capacity(disk, 256 << 20));
        let shape = Shape::new(Code::Code56, Raid5Layout::default(), 3, 1).unwrap();
        let settings = Settings { shape, element_bytes: None };
        let engine = Engine::create(Arc::clone(&host), &disks, &[], settings, &Options::default());
        Self { machine, host, disks, engine: engine.unwrap() }
    }

    fn make(&self, name: &str) -> InodeId {
        let fs = self.engine.filesystem();
        fs.create(InodeId::ROOT, name.as_ref(), Node::File, 0o644, Creator::default())
            .unwrap()
            .inode
    }

    fn write(&self, file: InodeId, offset: u64) {
        self.engine.filesystem().write(file, offset, &[1; 10]).unwrap();
    }

    fn snapshot(&self, number: usize) {
        let name = number.to_string();
        self.engine.filesystem().add_snapshot(Some(name.as_ref()), Origin::Manual).unwrap();
    }

    /// Records all that has been written so far as beyond repair.
    fn lose_everything(&self) {
        let store = self.engine.store();
        store.commit().unwrap();
        let lost = Span::between(Address(0), store.writer.end_segment().unwrap());
        damage::set(store, Address(0), vec![lost]).unwrap();
    }

    /// Also returns the work that opening took.
    fn reopen(self) -> (Self, Work) {
        self.engine.close().unwrap();
        let mut engine = None;
        let open =
            || Engine::open(Arc::clone(&self.host), &self.disks, &Options::default()).unwrap();
        let work = Work::of(|| engine = Some(open()));
        (Self { engine: engine.unwrap(), ..self }, work)
    }

    fn named(&self) -> Vec<String> {
        self.engine.status().damaged_files.iter().map(ToString::to_string).collect()
    }
}

#[test]
fn status_names_a_thousand_files_whatever_the_number_of_files_and_snapshots() {
    let pool = Fixture::new(Limits::default());
    (0..3000).for_each(|index| pool.write(pool.make(&index.to_string()), 0));
    (0..20).for_each(|number| pool.snapshot(number));
    pool.lose_everything();
    let (pool, work) = pool.reopen();
    assert!(work.rows_read < 15_000, "{work:?}");
    let named = pool.named();
    assert!(named.len() == 1000 && !named.iter().any(|path| path.contains("snapshots")));
}

#[test]
fn a_file_of_many_damaged_extents_delays_no_mount_and_hides_no_other_file() {
    let limits = Limits { naming_step_rows: 64, batch_rows: 32, ..Limits::default() };
    let pool = Fixture::new(limits);
    let image = pool.make("image");
    (0..2000).for_each(|index| pool.write(image, 20 * index));
    pool.engine.store().commit().unwrap();
    pool.write(pool.make("last"), 0);
    pool.lose_everything();
    let (pool, work) = pool.reopen();
    assert!(work.rows_read < 1000, "{work:?}");
    assert_eq!(pool.named(), ["/image"]);
    for _ in 0..100 {
        pool.machine.pass_time(Duration::from_secs(1));
        pool.engine.step();
    }
    assert_eq!(pool.named(), ["/image", "/last"]);
}

#[test]
fn the_full_list_has_each_damaged_path_once_however_small_its_pages() {
    for search_items in [1, 7, 1 << 16] {
        let limits = Limits { search_items, batch_rows: 4, ..Limits::default() };
        let pool = Fixture::new(limits);
        let (fs, mut random) = (pool.engine.filesystem(), fastrand::Rng::with_seed(1));
        // Each file, with the offsets at which it has lost bytes.
        let mut files: Vec<_> = (0..12)
            .map(|index| (pool.make(&index.to_string()), BTreeSet::from([0, 20, 40])))
            .collect();
        files.iter().for_each(|(file, lost)| lost.iter().for_each(|at| pool.write(*file, *at)));
        pool.lose_everything();

        let mut expected = Vec::new();
        for number in 0..=8 {
            for _ in 0..12 {
                let (from, to, offset) =
                    (random.usize(..12), random.usize(..12), 20 * random.u64(..3));
                let is_copied = from != to && random.u8(..4) == 0;
                match is_copied {
                    true => {
                        let source = (files[from].0, offset..offset + 10);
                        fs.copy_range(source, (files[to].0, offset)).unwrap();
                    }
                    false => pool.write(files[to].0, offset),
                }
                match is_copied && files[from].1.contains(&offset) {
                    true => files[to].1.insert(offset),
                    false => files[to].1.remove(&offset),
                };
            }
            let root = if number < 8 { format!("/.twillfs/snapshots/{number}") } else { "".into() };
            let damaged = (0..12).filter(|index| !files[*index].1.is_empty());
            expected.extend(damaged.map(|index| format!("{root}/{index}")));
            (number < 8).then(|| pool.snapshot(number));
        }

        let mut listed = Vec::new();
        let list = |page: Vec<_>| {
            listed.extend(page.iter().map(ToString::to_string));
            ControlFlow::Continue(())
        };
        pool.engine.damaged_files(list).unwrap();
        listed.sort();
        expected.sort();
        assert!((40..100).contains(&expected.len()), "{}", expected.len());
        assert_eq!(listed, expected, "with pages of {search_items}");
    }
}
