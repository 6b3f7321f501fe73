//! What deleting snapshots is forecast to free, against what it does free.

use fastrand::Rng;

use super::copies::noise;
use super::{Backends, ROOT, name};
use crate::backend::Limits;
use crate::backend::simulated::Machine;
use crate::catalog::Work;
use crate::fs::{Error, Filesystem, Node};

impl Filesystem {
    fn snapshot_names(&self) -> Vec<String> {
        self.snapshots().into_iter().map(|it| it.name.into_string().unwrap()).collect()
    }

    /// The used space, as `df` shows it once all deleted snapshots have been freed. After a mere
    /// `sync` it may be an estimate.
    fn settled_bytes(&self) -> u64 {
        while self.free_deleted_snapshots().unwrap() {}
        self.store.commit().unwrap();
        self.capacity().stored_bytes
    }

    fn forecast_figures(&self) -> Vec<(u64, u64)> {
        let forecasts = self.forecasts().unwrap().into_iter();
        forecasts.map(|it| (it.exclusive_bytes, it.freed_with_older_bytes)).collect()
    }
}

/// Deletes a file, overwrites a part of it, or copies into it from any tree.
fn change(fs: &Filesystem, random: &mut Rng) {
    let text = random.char('a'..='e').to_string();
    let Ok(file) = fs.lookup(ROOT, name(&text)).map(|found| found.inode) else {
        fs.make(ROOT, &text, Node::File);
        return;
    };
    let (offset, len) = (random.u64(..60_000), random.usize(1..20_000));
    match random.u8(..10) {
        0 => fs.unlink(ROOT, name(&text)).unwrap(),
        1..5 => {
            let root = random.choice(fs.snapshots()).map_or(ROOT, |snapshot| snapshot.root);
            let source = random.choice(fs.list(root, 0, usize::MAX).unwrap());
            if let Some(source) = source.map(|it| it.attributes).filter(|it| it.inode != file) {
                let start = random.u64(..=source.size_bytes);
                let range = start..source.size_bytes.min(start + len as u64);
                fs.copy_range((source.inode, range), (file, offset)).unwrap();
            }
        }
        kind => {
            let mask = if kind < 8 { 0x03 } else { 0xff };
            let bytes: Vec<_> = noise(random.u64(..), len).iter().map(|byte| byte & mask).collect();
            fs.write(file, offset, &bytes).unwrap();
        }
    }
}

#[test]
fn any_set_of_snapshots_frees_what_was_forecast() {
    let (batch_rows, freeing_step_versions, search_items) = (2, 3, 4);
    let limits = Limits { batch_rows, freeing_step_versions, search_items, ..Limits::default() };
    let seeds = if std::env::var_os("TWILLFS_LONG").is_some() { 0..30 } else { 0..3 };
    for seed in seeds {
        let (machine, mut random) = (Machine::new(seed), Rng::with_seed(seed));
        let (_backends, fs) = Backends::simulate(&machine, limits);
        let (mut freed_together_bytes, mut was_compressed) = (0, false);
        for round in 0..12 {
            for index in 0..4 {
                (0..random.usize(..12)).for_each(|_| change(&fs, &mut random));
                fs.keep(&format!("{round}.{index}"));
            }
            // The forecast is made while this snapshot's versions are not freed, or only partly.
            if random.bool() {
                fs.delete_snapshot(name(&random.choice(fs.snapshot_names()).unwrap())).unwrap();
                (0..random.u8(..3)).for_each(|_| _ = fs.free_deleted_snapshots().unwrap());
            }
            fs.store.commit().unwrap();
            let (names, figures) = (fs.snapshot_names(), fs.forecast_figures());
            let freed_by = |names: &[String]| fs.stored_bytes_freed_by(names).unwrap();
            for (at, listed) in figures.iter().enumerate() {
                assert_eq!(*listed, (freed_by(&names[at..=at]), freed_by(&names[..=at])));
            }

            let (mut chosen, mut alone_bytes) = (Vec::new(), 0);
            for (text, (exclusive_bytes, _)) in names.iter().zip(figures) {
                if round == 11 || random.bool() {
                    chosen.push(text.clone());
                    alone_bytes += exclusive_bytes;
                }
            }
            let (forecast_bytes, before_bytes) = (freed_by(&chosen), fs.settled_bytes());
            was_compressed |= before_bytes < fs.capacity().used_bytes;
            fs.delete_snapshots(&chosen).unwrap();
            let freed_bytes = before_bytes - fs.settled_bytes();
            assert_eq!(forecast_bytes, freed_bytes, "seed {seed}: {chosen:?} of {names:?}");
            freed_together_bytes += freed_bytes - alone_bytes;
        }
        assert!(was_compressed && freed_together_bytes > 0, "seed {seed} tests too little");
        fs.assert_consistent();
    }
}

#[test]
fn more_shares_than_fit_in_memory_take_more_passes_for_the_same_figures() {
    let rows_read = |search_items| {
        let limits = Limits { search_items, ..Limits::default() };
        let (_backends, fs) = Backends::simulate(&Machine::new(1), limits);
        let [file, copy] = ["file", "copy"].map(|text| fs.make(ROOT, text, Node::File));
        (0..20).for_each(|index| fs.write(file, index * 8192, &noise(index, 4096)).unwrap());
        fs.keep("file");
        fs.copy_range((file, 0..39 * 4096), (copy, 0)).unwrap();
        fs.unlink(ROOT, name("file")).unwrap();
        fs.keep("copy");
        fs.unlink(ROOT, name("copy")).unwrap();
        Work::of(|| assert_eq!(fs.forecast_figures(), [(0, 0), (0, 20 * 4096)])).rows_read
    };
    assert!(rows_read(4) > 3 * rows_read(20));
}

#[test]
fn the_public_figure_counts_bytes_before_compression() {
    let (_backends, fs) = Backends::create();
    fs.make_with("file", &vec![7; 1 << 20]);
    fs.keep("kept");
    fs.unlink(ROOT, name("file")).unwrap();
    let stored_bytes = fs.settled_bytes();
    assert!(stored_bytes < 1 << 16);
    assert_eq!(fs.forecast_figures(), [(stored_bytes, stored_bytes)]);
    assert_eq!(fs.exclusive_bytes(name("kept")).unwrap(), 1 << 20);
}

#[test]
fn many_snapshots_are_deleted_in_batches_and_none_if_a_name_is_unknown() {
    let limits = Limits { batch_rows: 4, ..Limits::default() };
    let (_backends, fs) = Backends::simulate(&Machine::new(1), limits);
    (0..30).for_each(|number| _ = fs.keep(&number.to_string()));
    let with = |extra: &str| [fs.snapshot_names(), vec![extra.into()]].concat();
    assert!(matches!(fs.delete_snapshots(&with("unknown")), Err(Error::NoSnapshot)));
    assert_eq!(fs.snapshots().len(), 30);
    let work = Work::of(|| fs.delete_snapshots(&with("0")).unwrap());
    assert!(fs.snapshots().is_empty() && work.largest_transaction_rows <= 8, "{work:?}");
}
