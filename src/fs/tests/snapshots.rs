//! Snapshots against a model, with histories longer than the simulation's, and what they cost.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;

use super::copies::noise;
use super::{Backends, FRAGMENTS, ROOT, name};
use crate::backend::Limits;
use crate::backend::simulated::Machine;
use crate::catalog::{Changed, RowKey, Rows, Version, Versions};
use crate::fs::tables::{Inodes, Owners};
use crate::fs::{Change, Changes, Creator, Error, Filesystem, InodeId, Node, Origin};
use crate::fs::{RenameMode, Tolerance, XattrMode};
use crate::store::{Address, Span};

/// The files in a root.
type Model = BTreeMap<OsString, Vec<u8>>;

impl Filesystem {
    pub(super) fn keep(&self, text: &str) -> InodeId {
        self.add_snapshot(Some(name(text)), Origin::Manual).unwrap().root
    }

    pub(super) fn drop_snapshot(&self, text: &str) {
        self.delete_snapshot(name(text)).unwrap();
        while self.free_deleted_snapshots().unwrap() {}
    }

    pub(super) fn find(&self, parent: InodeId, text: &str) -> InodeId {
        self.lookup(parent, name(text)).unwrap().inode
    }

    fn files(&self, root: InodeId) -> Model {
        let entries = self.list(root, 0, usize::MAX).unwrap().into_iter();
        entries.map(|entry| (entry.name, self.contents(entry.attributes.inode))).collect()
    }

    pub(super) fn version_count(&self) -> usize {
        self.catalog().scan::<Versions>(.., usize::MAX).unwrap().len()
    }

    pub(super) fn diff(&self, from: &str, to: Option<&str>) -> Vec<String> {
        let found = self.differences(name(from), to.map(name)).unwrap().map(Result::unwrap);
        let mut lines: Vec<_> =
            found.map(|found| format!("{} {:?}", found.path.display(), found.change)).collect();
        lines.sort();
        lines
    }
}

/// Makes one random change to a file, or copies into it from one of `snapshots`.
fn change(
    fs: &Filesystem,
    live: &mut Model,
    snapshots: &BTreeMap<String, Model>,
    random: &mut Rng,
) {
    let text = random.char('a'..='f').to_string();
    let Some(bytes) = live.get_mut(name(&text)) else {
        fs.make(ROOT, &text, Node::File);
        return drop(live.insert(text.into(), Vec::new()));
    };
    let (file, offset) = (fs.find(ROOT, &text), random.usize(..20_000));
    let source =
        random.choice(snapshots).and_then(|(text, files)| Some((text, random.choice(files)?)));
    let written = match (random.u8(..40), source) {
        (0, _) => return drop((fs.unlink(ROOT, name(&text)).unwrap(), live.remove(name(&text)))),
        (1, _) => {
            let size_bytes = Some(offset as u64);
            fs.set_attributes(file, Changes { size_bytes, ..Changes::default() }).unwrap();
            return bytes.resize(offset, 0);
        }
        (2..6, Some((snapshot, (from, old)))) if !old.is_empty() => {
            let source = fs.lookup(fs.snapshot(name(snapshot)).unwrap().root, from).unwrap().inode;
            let start = random.usize(..old.len());
            let range = start..old.len().min(start + 3000);
            let from = (source, range.start as u64..range.end as u64);
            fs.copy_range(from, (file, offset as u64)).map(|_| old[range].to_vec()).unwrap()
        }
        (kind, _) => {
            let written = noise(random.u64(..), random.usize(1..if kind < 9 { 5000 } else { 60 }));
            fs.write(file, offset as u64, &written).map(|()| written).unwrap()
        }
    };
    bytes.resize(bytes.len().max(offset + written.len()), 0);
    bytes[offset..][..written.len()].copy_from_slice(&written);
}

#[test]
fn random_histories_agree_with_a_model_and_give_all_space_back() {
    check_random_history(Backends::create(), Rng::with_seed(1), || ());
}

#[test]
fn random_histories_agree_with_a_model_when_every_step_is_tiny() {
    let (batch_rows, freeing_step_versions, rollback_step_rows, search_items) = (2, 3, 2, 2);
    let limits = Limits {
        batch_rows,
        freeing_step_versions,
        rollback_step_rows,
        search_items,
        ..Limits::default()
    };
    let seeds = if std::env::var_os("TWILLFS_LONG").is_some() { 2..12 } else { 2..3 };
    for seed in seeds {
        let machine = Machine::new(seed);
        let pass_time = || machine.pass_time(Duration::from_millis(1));
        check_random_history(Backends::simulate(&machine, limits), Rng::with_seed(seed), pass_time);
    }
}

/// A diff finds a changed file by its inode, so `pass_time` must give each round its own timestamps.
fn check_random_history(
    (backends, mut fs): (Backends, Arc<Filesystem>),
    mut random: Rng,
    pass_time: impl Fn(),
) {
    let (mut live, mut snapshots) = (Model::new(), BTreeMap::<String, Model>::new());
    for round in 1..=240 {
        pass_time();
        (0..random.usize(..40)).for_each(|_| change(&fs, &mut live, &snapshots, &mut random));
        let (fresh, old) = (round.to_string(), random.choice(snapshots.keys()).cloned());
        match (random.u8(..12), old) {
            (0, Some(old)) => {
                fs.roll_back(name(&old), Some(name(&fresh))).unwrap();
                snapshots.insert(fresh, std::mem::replace(&mut live, snapshots[&old].clone()));
            }
            (1..3, Some(old)) => {
                while fs.free_deleted_snapshots().unwrap() {}
                let promised_bytes = fs.exclusive_bytes(name(&old)).unwrap();
                let before = (fs.capacity().used_bytes, fs.snapshot_bytes().unwrap());
                fs.drop_snapshot(&old);
                let after = (fs.capacity().used_bytes, fs.snapshot_bytes().unwrap());
                assert_eq!(
                    (before.0 - after.0, before.1 - after.1),
                    (promised_bytes, promised_bytes)
                );
                snapshots.remove(&old);
            }
            (3..6, Some(old)) => {
                fs.delete_snapshot(name(&old)).unwrap();
                fs.free_deleted_snapshots().unwrap();
                snapshots.remove(&old);
            }
            _ => drop((fs.keep(&fresh), snapshots.insert(fresh, live.clone()))),
        }
        if round % 20 == 0 {
            let (before_bytes, span) = (fs.capacity().used_bytes, fs.written_span());
            assert_eq!((fs.evacuate(span).unwrap(), fs.owners(span).unwrap()), (vec![], vec![]));
            fs = backends.crash(fs);
            assert_eq!(fs.capacity().used_bytes, before_bytes);
            assert!(fs.files(ROOT) == live, "round {round}");
            for (text, files) in &snapshots {
                let root = fs.snapshot(name(text)).unwrap().root;
                assert!(fs.files(root) == *files, "snapshot {text} in round {round}");
                let named: Vec<_> = fs
                    .differences(name(text), None)
                    .unwrap()
                    .map(|found| found.unwrap().path)
                    .collect();
                let mut unnamed = files
                    .keys()
                    .chain(live.keys())
                    .filter(|file| !named.contains(&PathBuf::from(file)));
                assert!(
                    unnamed.all(|file| files.get(file) == live.get(file)),
                    "since snapshot {text}"
                );
            }
            fs.assert_consistent();
        }
    }
    assert!(snapshots.len() > 20 && fs.snapshot_bytes().unwrap() > 100_000);
    live.keys().for_each(|file| fs.unlink(ROOT, file).unwrap());
    snapshots.keys().for_each(|text| fs.drop_snapshot(text));
    assert_eq!((fs.capacity().used_bytes, fs.version_count()), (0, 0));
    assert!(fs.catalog().last::<Owners>(..).unwrap().is_none());
    fs.assert_consistent();
}

#[test]
fn a_row_with_hundreds_of_versions_is_right_in_every_snapshot() {
    let (_backends, fs) = Backends::create();
    let file = fs.make_with("file", &[0; 9]);
    let mut roots = Vec::new();
    for index in 0..300_u16 {
        fs.write(file, 3, &index.to_le_bytes()).unwrap();
        roots.push(fs.keep(&index.to_string()));
    }
    for (index, root) in (0_u16..).zip(roots) {
        let (old, mut byte) = (fs.find(root, "file"), [9]);
        assert_eq!(fs.contents(old), [&[0; 3][..], &index.to_le_bytes(), &[0; 4]].concat());
        assert_eq!((fs.read(old, 4, &mut byte).unwrap(), byte[0]), (1, index.to_le_bytes()[1]));
    }
}

#[test]
fn taking_a_snapshot_copies_nothing_and_later_files_leave_no_versions() {
    let (_backends, fs) = Backends::create();
    fs.make_fragmented();
    fs.keep("first");
    assert_eq!((fs.version_count(), fs.has_changed_since_snapshot().unwrap()), (0, false));
    let directory = fs.make(ROOT, "later", Node::Directory);
    for index in 0..100 {
        fs.write(fs.make(directory, &index.to_string(), Node::File), 0, b"new").unwrap();
    }
    // The root's inode, and the two rows of the one new name in it.
    assert_eq!((fs.version_count(), fs.has_changed_since_snapshot().unwrap()), (3, true));
}

#[test]
fn a_file_that_a_snapshot_shows_is_defragmented_and_stays_shared() {
    let ((_backends, fs), bytes) = (Backends::create(), noise(1, 1 << 20));
    let file = fs.make(ROOT, "file", Node::File);
    for offset in (0..bytes.len()).step_by(16 << 10).rev() {
        fs.write(file, offset as u64, &bytes[offset..][..16 << 10]).unwrap();
        fs.store.commit().unwrap();
    }
    let (root, window) = (fs.keep("kept"), || fs.window_from(file, 0).unwrap().unwrap());
    assert!(window().is_fragmented(Tolerance::Strict));
    fs.rewrite(&window()).unwrap();
    assert!(
        !window().is_fragmented(Tolerance::Strict) && !fs.has_changed_since_snapshot().unwrap()
    );
    assert_eq!((fs.capacity().used_bytes, fs.contents(fs.find(root, "file"))), (1 << 20, bytes));
    fs.assert_consistent();
}

#[test]
fn a_snapshot_in_the_middle_of_a_long_truncation_keeps_none_of_what_was_cut() {
    let (_backends, fs) = Backends::create();
    let file = fs.make_fragmented();
    fs.keep("whole");
    fs.begin_truncating(file, 1);
    assert_eq!(fs.contents(fs.find(fs.keep("cut"), "fragmented")), [7]);
    assert_eq!(fs.exclusive_bytes(name("whole")).unwrap(), FRAGMENTS - 1);
    fs.drop_snapshot("whole");
    assert_eq!(fs.capacity().used_bytes, 1);
}

#[test]
fn nothing_in_a_snapshot_can_be_changed_and_once_it_is_deleted_all_is_stale() {
    let (_backends, fs) = Backends::create();
    let live = fs.make_with("file", b"kept");
    let (root, creator) = (fs.keep("kept"), Creator::default());
    let file = fs.hold(fs.find(root, "file")).unwrap().inode;
    let create = |parent| fs.create(parent, name("new"), Node::File, 0, creator).map(drop);
    for outcome in [
        fs.write(file, 0, b"lost"),
        fs.punch_hole(file, 0..1),
        fs.copy_range((live, 0..4), (file, 0)).map(drop),
        fs.set_attributes(file, Changes { uid: Some(1), ..Changes::default() }).map(drop),
        fs.set_xattr(file, name("user.a"), b"", XattrMode::Any),
        fs.link(file, ROOT, name("link")).map(drop),
        fs.link(live, root, name("link")).map(drop),
        fs.unlink(root, name("file")),
        fs.rename((root, name("file")), (ROOT, name("moved")), RenameMode::Replace),
        fs.rename((ROOT, name("file")), (root, name("moved")), RenameMode::Replace),
        fs.remove_directory(InodeId::SNAPSHOTS, name("kept")),
        fs.create_unnamed(root, 0, creator).map(drop),
        create(root),
        create(InodeId::SNAPSHOTS),
    ] {
        assert_eq!(outcome.map_err(|error| error.errno()), Err(libc::EROFS));
    }
    assert_eq!(fs.path_of(file).unwrap(), Some("/.twillfs/snapshots/kept/file".into()));
    fs.drop_snapshot("kept");
    assert!(matches!(fs.read(file, 0, &mut [0; 4]), Err(Error::Stale)));
    fs.release(file);
    assert_ne!(fs.keep("kept"), root, "a number was used again");
    fs.assert_consistent();
}

#[test]
fn a_segment_that_ends_while_delayed_writes_are_allocated_changes_no_snapshot() {
    let (_backends, fs) = Backends::create();
    let (file, is_over) = (fs.make(ROOT, "file", Node::File), AtomicBool::new(false));
    fs.extend(file, 40 << 20).unwrap();
    let old = fs.find(fs.keep("empty"), "file");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Relaxed) {
                fs.store.writer.end_segment().unwrap();
            }
        });
        for start in (1..40).map(|index| index << 20) {
            (0..1000).for_each(|index| fs.write(file, start + index * 999, &[1; 999]).unwrap());
            fs.store.begin().map(|mut txn| txn.allocate_delayed()).unwrap();
        }
        is_over.store(true, Relaxed);
    });
    assert_eq!((fs.seek_data(old, 0).unwrap(), fs.extent_count()), (None, 39));
}

#[test]
fn damage_to_later_writes_is_not_attributed_to_a_snapshot() {
    let (_backends, fs) = Backends::create();
    let file = fs.make_with("file", &[1; 9000]);
    let (root, first) = (fs.keep("kept"), fs.written_span());
    fs.write(file, 0, &[2; 9000]).unwrap();
    fs.store.commit().unwrap();
    let owners_at = |start: Address| {
        let owners = fs.owners(Span { start: start + 5000, len: 1 }).unwrap();
        owners.iter().map(|extent| extent.inode).collect::<Vec<_>>()
    };
    assert_eq!(
        (owners_at(first.start), owners_at(first.end())),
        (vec![fs.find(root, "file")], vec![file])
    );
}

#[test]
fn a_diff_names_what_changed_and_nothing_else() {
    let (_backends, fs) = Backends::create();
    let directory = fs.make(ROOT, "old", Node::Directory);
    let inside = fs.make(directory, "inside", Node::File);
    fs.make(directory, "untouched", Node::File);
    let [written, tagged, linked, backdated, ..] =
        ["written", "tagged", "linked", "backdated", "saved", "gone"]
            .map(|text| fs.make_with(text, b"1"));
    fs.keep("before");
    let rename = |from, to| fs.rename((ROOT, name(from)), (ROOT, name(to)), RenameMode::Replace);
    let modified = Some(crate::fs::SetTime::At(fs.attributes(backdated).unwrap().modified));
    [written, inside, backdated].into_iter().for_each(|file| fs.write(file, 0, b"2").unwrap());
    fs.set_attributes(backdated, Changes { modified, ..Changes::default() }).unwrap();
    fs.keep("halfway");
    fs.write(written, 0, b"3").unwrap();
    fs.set_xattr(tagged, name("user.a"), b"", XattrMode::Any).unwrap();
    fs.link(linked, ROOT, name("link")).unwrap();
    ["draft", "fleeting"].into_iter().for_each(|text| _ = fs.make_with(text, b"2"));
    [("draft", "saved"), ("old", "new"), ("written", "rewritten")]
        .into_iter()
        .for_each(|(from, to)| rename(from, to).unwrap());
    ["gone", "fleeting"].into_iter().for_each(|text| fs.unlink(ROOT, name(text)).unwrap());
    let expected = [
        "backdated Modified",
        "gone Removed",
        "link Added",
        "new Renamed(\"old\")",
        "new/inside Modified",
        "rewritten Modified",
        "rewritten Renamed(\"written\")",
        "saved Modified",
        "tagged Modified",
    ];
    assert_eq!(fs.diff("before", None), expected);
    fs.keep("after");
    fs.drop_snapshot("halfway");
    fs.evacuate(fs.written_span()).unwrap();
    assert_eq!(
        (fs.diff("before", Some("after")), fs.diff("after", None)),
        (expected.map(Into::into).into(), vec![])
    );
    let mut back = fs.differences(name("after"), Some(name("before"))).unwrap().map(Result::unwrap);
    assert!(back.any(|found| found.path.ends_with("gone") && found.change == Change::Added));
    fs.roll_back(name("before"), None).unwrap();
    assert_eq!(fs.diff("before", None), [""; 0]);
}

#[test]
fn the_audit_finds_versions_that_are_leaked_or_not_indexed() {
    let (_backends, fs) = Backends::create();
    let file = fs.make_with("file", b"kept");
    fs.keep("kept");
    fs.write(file, 0, b"new").unwrap();
    fs.assert_consistent();
    let mut txn = fs.store.begin().unwrap();
    let (index, ()) = txn.last::<Changed>(..).unwrap().unwrap();
    txn.delete::<Changed>(&index);
    Version { key: RowKey::of::<Inodes>(&file), number: 9, value: None }.put(txn.rows());
    txn.apply();
    let findings = fs.findings().join("\n");
    assert!(findings.contains("not indexed") && findings.contains("nothing shows"), "{findings}");
}
