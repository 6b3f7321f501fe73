//! What a mount cannot show: states between the steps of long work, and the audit itself.

mod bounds;
mod copies;
mod corners;
mod damage;
mod encodings;
mod forecasts;
mod refusals;
mod repairs;
mod snapshots;

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tempfile::TempDir;

use super::data::extents::{self, Extent};
use super::gc::reclaim;
use super::tables::{Extents, Flags, Inode, Listing, Owners, Trims};
use super::*;
use crate::backend::simulated::Machine;
use crate::backend::{Host, Limits, LocalHost};
use crate::catalog::{Attempt, Rows, read_log};
use crate::code::{Code, Raid5Layout, Shape};
use crate::pool::{Access, Pool, Settings};
use crate::store::{Address, Span, Store};

const ROOT: InodeId = InodeId::ROOT;
/// Three batches of rows.
const FRAGMENTS: u64 = 1536;

struct Backends {
    host: Arc<dyn Host>,
    paths: [PathBuf; 3],
    _directory: Option<TempDir>,
}

impl Backends {
    fn create() -> (Self, Arc<Filesystem>) {
        let directory = TempDir::new().unwrap();
        let paths = ["a", "b", "c"].map(|name| directory.path().join(name));
        Self { host: Arc::new(LocalHost), paths, _directory: Some(directory) }.with_new_pool()
    }

    fn simulate(machine: &Machine, limits: Limits) -> (Self, Arc<Filesystem>) {
        let paths = [(); 3].map(|()| machine.add_disk());
        paths.iter().for_each(|disk| machine.set_capacity(disk, 256 << 20));
        Self { host: machine.host_with(limits, None), paths, _directory: None }.with_new_pool()
    }

    fn with_new_pool(self) -> (Self, Arc<Filesystem>) {
        let shape = Shape::new(Code::Code56, Raid5Layout::default(), 3, 1).unwrap();
        let settings = Settings { shape, element_bytes: None };
        let pool = Pool::create(Arc::clone(&self.host), &self.paths, &[], settings, read_log);
        (self, assemble(pool.unwrap()))
    }

    fn open_on(&self, host: Arc<dyn Host>) -> Arc<Filesystem> {
        assemble(Pool::open(host, &self.paths, Access::default(), None, read_log).unwrap())
    }

    /// Syncs, drops the filesystem without closing it, and opens it again.
    fn crash(&self, filesystem: Arc<Filesystem>) -> Arc<Filesystem> {
        filesystem.sync().unwrap();
        filesystem.store.pool().close();
        drop(filesystem);
        self.open_on(Arc::clone(&self.host))
    }
}

fn assemble(pool: Arc<Pool>) -> Arc<Filesystem> {
    Filesystem::open(Store::open(pool, 32 << 20).unwrap()).unwrap()
}

fn name(name: &str) -> &OsStr {
    name.as_ref()
}

impl Filesystem {
    fn make(&self, parent: InodeId, text: &str, node: Node<'_>) -> InodeId {
        self.create(parent, name(text), node, 0o755, Creator::default()).unwrap().inode
    }

    /// A file with one byte of 7 at every even offset, each an extent of its own.
    fn make_fragmented(&self) -> InodeId {
        let file = self.make(ROOT, "fragmented", Node::File);
        (0..FRAGMENTS).for_each(|index| self.write(file, 2 * index, &[7]).unwrap());
        file
    }

    fn begin(&self) -> FsTransaction<'_> {
        FsTransaction::begin(&self.store, &self.snapshots, &self.summary, Attempt::ONLY).unwrap()
    }

    /// Takes only the first step of a truncation.
    fn begin_truncating(&self, file: InodeId, size_bytes: u64) {
        let mut txn = self.begin();
        let mut inode = Inode::load(&txn, file).unwrap();
        inode.size_bytes = size_bytes;
        assert!(!reclaim::trim_some(&mut txn, file, &mut inode).unwrap());
        inode.save(&mut txn, file);
        txn.apply().unwrap();
    }

    fn contents(&self, file: InodeId) -> Vec<u8> {
        let mut bytes = vec![0xff; self.attributes(file).unwrap().size_bytes as usize];
        assert_eq!(self.read(file, 0, &mut bytes).unwrap(), bytes.len());
        bytes
    }

    fn extent_count(&self) -> usize {
        self.catalog().scan::<Extents>(.., usize::MAX).unwrap().len()
    }

    fn written_span(&self) -> Span {
        Span { start: Address(0), len: self.store.writer.end_segment().unwrap().0 }
    }

    /// The extents that have bytes in `span`, once for each tree that shows them.
    fn owners(&self, span: Span) -> Result<Vec<Extent>> {
        let (mut search, mut owners) = (OwnerSearch::new(vec![span]), Vec::new());
        while let Some(extents) = search.next_batch(self)? {
            for extent in extents {
                let inodes =
                    self.owners_of(extent)?.flat_map(|owner| self.inodes_of(owner, &mut None));
                owners.extend(inodes.map(|inode| Extent { inode, ..extent }));
            }
        }
        Ok(owners)
    }

    /// Whether the tree differs from the newest snapshot.
    fn has_changed_since_snapshot(&self) -> Result<bool> {
        let (number, _) = self.snapshots.read().newest().unwrap();
        self.has_changed_since(number)
    }

    fn findings(&self) -> Vec<String> {
        self.sync().unwrap();
        self.audit().unwrap()
    }

    #[track_caller]
    fn assert_consistent(&self) {
        assert_eq!(self.findings(), [""; 0]);
    }
}

#[test]
fn a_file_that_grows_during_its_truncation_shows_no_old_bytes() {
    let (_backends, filesystem) = Backends::create();
    let file = filesystem.make_fragmented();
    filesystem.begin_truncating(file, 1);
    filesystem.assert_consistent();
    assert_eq!(filesystem.contents(file), [7]);

    filesystem.write(file, 2 * FRAGMENTS, &[9]).unwrap();
    let zeros = vec![0; 2 * FRAGMENTS as usize - 1];
    assert_eq!(filesystem.contents(file), [&[7], &zeros[..], &[9]].concat());
    filesystem.assert_consistent();
}

#[test]
fn a_truncation_cut_short_by_a_crash_is_finished() {
    let (backends, filesystem) = Backends::create();
    filesystem.begin_truncating(filesystem.make_fragmented(), 3);
    let filesystem = backends.crash(filesystem);
    assert_eq!((filesystem.extent_count(), filesystem.capacity().used_bytes), (2, 2));
    assert!(filesystem.catalog().last::<Trims>(..).unwrap().is_none());
    filesystem.assert_consistent();
}

#[test]
fn a_backlog_is_freed_in_steps_that_spare_what_is_in_use() {
    let (backends, filesystem) = Backends::create();
    let step_transactions = filesystem.limits().backlog_step_transactions;
    for _ in 0..2 * step_transactions {
        let file = filesystem.create_unnamed(ROOT, 0o600, Creator::default()).unwrap().inode;
        filesystem.write(file, 0, &[1]).unwrap();
    }
    let in_use = filesystem.make(ROOT, "in use", Node::Directory);
    let file = filesystem.make_fragmented();
    filesystem.begin_truncating(file, 3);
    let used_bytes = filesystem.capacity().used_bytes;

    let filesystem = backends.crash(filesystem);
    assert_eq!(filesystem.capacity().used_bytes, used_bytes - step_transactions as u64);
    assert_eq!(filesystem.contents(file), [7, 0, 7]);
    let owners = filesystem.owners(filesystem.written_span()).unwrap();
    assert_eq!(owners.iter().filter(|extent| extent.inode == file).count(), 2);
    filesystem.await_forgets();
    filesystem.remove_directory(ROOT, name("in use")).unwrap();
    while filesystem.reclaim_backlog() {
        filesystem.assert_consistent();
    }
    assert_eq!((filesystem.extent_count(), filesystem.capacity().used_bytes), (2, 2));
    assert!(filesystem.attributes(in_use).is_ok(), "the kernel had not forgotten it");
}

#[test]
fn flags_survive_a_crash_apply_to_every_call_and_let_bytes_move() {
    let (backends, mut filesystem) = Backends::create();
    let directory = filesystem.make(ROOT, "directory", Node::Directory);
    let file = filesystem.make(ROOT, "file", Node::File);
    filesystem.make(directory, "child", Node::File);
    filesystem.make(ROOT, "other", Node::File);
    filesystem.write(file, 0, b"kept").unwrap();
    filesystem.set_xattr(file, name("user.a"), b"", XattrMode::Any).unwrap();
    for flags in [FileFlags::IMMUTABLE, FileFlags::APPEND_ONLY] {
        [file, directory].into_iter().for_each(|id| filesystem.set_flags(id, flags).unwrap());
        filesystem = backends.crash(filesystem);
        let (fs, creator) = (&filesystem, Creator::default());
        let set = |changes| fs.set_attributes(file, changes).map(drop);
        let [here, other, child, free] =
            [(ROOT, "file"), (ROOT, "other"), (directory, "child"), (ROOT, "free")]
                .map(|(parent, text)| (parent, name(text)));
        for outcome in [
            fs.write(file, 3, b"lost"),
            fs.punch_hole(file, 0..1),
            set(Changes { size_bytes: Some(9), ..Changes::default() }),
            set(Changes { uid: Some(1), ..Changes::default() }),
            set(Changes { modified: Some(SetTime::Now), ..Changes::default() }),
            fs.set_xattr(file, name("user.b"), b"", XattrMode::Any),
            fs.remove_xattr(file, name("user.a")),
            fs.link(file, ROOT, name("free")).map(drop),
            fs.unlink(ROOT, name("file")),
            fs.unlink(directory, name("child")),
            fs.rename(here, free, RenameMode::Replace),
            fs.rename(other, here, RenameMode::Replace),
            fs.rename(other, child, RenameMode::Exchange),
            fs.rename_with_whiteout(child, free, RenameMode::Replace, creator),
        ] {
            assert_eq!(outcome.map_err(|error| error.errno()), Err(libc::EPERM));
        }
        let additions = [
            fs.write(file, 4, b"!"),
            fs.create(directory, name("new"), Node::Fifo, 0, creator).map(drop),
        ];
        assert_eq!(additions.map(|outcome| outcome.is_ok()), [flags == FileFlags::APPEND_ONLY; 2]);
        let span = fs.written_span();
        assert_eq!((fs.evacuate(span).unwrap(), fs.owners(span).unwrap()), (vec![], vec![]));
    }
    assert_eq!(filesystem.contents(file), b"kept!");
    let unnamed = filesystem.create_unnamed(ROOT, 0o600, Creator::default()).unwrap().inode;
    filesystem.set_flags(unnamed, FileFlags::IMMUTABLE).unwrap();
    filesystem.release(unnamed);
    filesystem.assert_consistent();
}

#[test]
fn flags_that_only_a_snapshot_has_are_shown_and_restored_after_reopening() {
    let (backends, fs) = Backends::simulate(&Machine::new(1), Limits::default());
    let file = fs.make(ROOT, "file", Node::File);
    fs.set_flags(file, FileFlags::IMMUTABLE).unwrap();
    let old = fs.find(fs.keep("protected"), "file");
    fs.set_flags(file, FileFlags::NONE).unwrap();
    let fs = backends.crash(fs);
    assert_eq!(fs.flags(old).unwrap(), FileFlags::IMMUTABLE);
    fs.roll_back(name("protected"), None).unwrap();
    assert!(matches!(fs.write(file, 0, b"refused"), Err(Error::Immutable)));
}

#[test]
fn a_held_orphan_lives_until_it_is_released_or_the_pool_crashes() {
    let (backends, filesystem) = Backends::create();
    let file = filesystem.make_fragmented();
    filesystem.hold(file).unwrap();
    filesystem.unlink(ROOT, name("fragmented")).unwrap();
    filesystem.forget(file);
    assert_eq!(filesystem.contents(file)[..3], [7, 0, 7]);

    let released = filesystem.create_unnamed(ROOT, 0o600, Creator::default()).unwrap().inode;
    filesystem.assert_consistent();
    filesystem.release(released);
    assert!(matches!(filesystem.attributes(released), Err(Error::Stale)));

    let filesystem = backends.crash(filesystem);
    assert_eq!((filesystem.extent_count(), filesystem.capacity().used_bytes), (0, 0));
    assert!(filesystem.make(ROOT, "later", Node::File) > released, "a number was used again");
    filesystem.assert_consistent();
}

#[test]
fn a_writer_out_of_space_frees_only_the_orphans_that_have_bytes_and_are_not_open() {
    let (_backends, filesystem) = Backends::create();
    filesystem.await_forgets();
    let names = ["open", "closed", "empty"];
    let [open, closed, empty] = names.map(|text| filesystem.make(ROOT, text, Node::File));
    filesystem.hold(open).unwrap();
    for file in [open, closed] {
        filesystem.write(file, 0, &[1]).unwrap();
    }
    for text in names {
        filesystem.unlink(ROOT, name(text)).unwrap();
    }
    let survivors = || [open, closed, empty].map(|file| filesystem.attributes(file).is_ok());
    assert_eq!(survivors(), [true; 3]);
    filesystem.reclaim_bytes().unwrap();
    assert_eq!(survivors(), [true, false, true]);
}

#[test]
fn one_write_replaces_many_batches_of_extents_with_one() {
    let (_backends, filesystem) = Backends::create();
    let file = filesystem.make_fragmented();
    let bytes: Vec<_> = (0..2 * FRAGMENTS).map(|index| index as u8).collect();
    filesystem.write(file, 0, &bytes).unwrap();
    assert_eq!((filesystem.contents(file), filesystem.extent_count()), (bytes, 1));
    filesystem.assert_consistent();
}

#[test]
fn evacuation_empties_its_span_and_loses_no_concurrent_write() {
    let (_backends, filesystem) = Backends::create();
    let file = filesystem.make(ROOT, "file", Node::File);
    let mut expected = vec![1; 3 << 20];
    filesystem.write(file, 0, &expected).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for round in 2..12 {
        let span = filesystem.written_span();
        std::thread::scope(|scope| {
            let evacuation = scope.spawn(|| filesystem.evacuate(span).unwrap());
            for _ in 0..200 {
                let offset = random.usize(..expected.len() - 5000);
                let bytes = &mut expected[offset..][..random.usize(1..5000)];
                bytes.fill(round);
                filesystem.write(file, offset as u64, bytes).unwrap();
            }
            assert_eq!(evacuation.join().unwrap(), []);
        });
        assert_eq!(filesystem.owners(span).unwrap(), []);
        assert!(filesystem.contents(file) == expected, "round {round}");
    }
    let before = filesystem.attributes(file).unwrap();
    filesystem.evacuate(filesystem.written_span()).unwrap();
    assert_eq!(filesystem.attributes(file).unwrap(), before);
    filesystem.assert_consistent();
}

#[test]
fn a_file_has_a_path_while_it_has_any_name() {
    let (_backends, filesystem) = Backends::create();
    let directory = filesystem.make(ROOT, "directory", Node::Directory);
    let file = filesystem.make(ROOT, "first", Node::File);
    filesystem.link(file, directory, name("second")).unwrap();
    filesystem.unlink(ROOT, name("first")).unwrap();
    assert_eq!(filesystem.path_of(file).unwrap().unwrap(), Path::new("/directory/second"));
    filesystem.unlink(directory, name("second")).unwrap();
    assert_eq!(filesystem.path_of(file).unwrap(), None);
}

/// On a mount the kernel refuses these before we see them.
#[test]
fn requests_that_would_break_the_tree_are_refused() {
    let (_backends, filesystem) = Backends::create();
    let outer = filesystem.make(ROOT, "outer", Node::Directory);
    let inner = filesystem.make(outer, "inner", Node::Directory);
    let file = filesystem.make(ROOT, "file", Node::File);
    let rename = |from: (_, _), to: (_, _), mode| {
        filesystem.rename((from.0, name(from.1)), (to.0, name(to.1)), mode)
    };
    let create = |parent, text| {
        filesystem.create(parent, name(text), Node::File, 0, Creator::default()).map(drop)
    };
    for (outcome, errno) in [
        (rename((ROOT, "outer"), (inner, "loop"), RenameMode::Replace), libc::EINVAL),
        (rename((outer, "inner"), (ROOT, "outer"), RenameMode::Exchange), libc::EINVAL),
        (rename((outer, "inner"), (ROOT, "outer"), RenameMode::Replace), libc::ENOTEMPTY),
        (rename((ROOT, "file"), (outer, "inner"), RenameMode::Replace), libc::EISDIR),
        (rename((outer, "inner"), (ROOT, "file"), RenameMode::Replace), libc::ENOTDIR),
        (filesystem.link(inner, ROOT, name("again")).map(drop), libc::EPERM),
        (filesystem.unlink(outer, name("inner")), libc::EISDIR),
        (filesystem.write(inner, 0, &[1]), libc::EISDIR),
        (filesystem.write(file, MAX_FILE_BYTES, &[1]), libc::EFBIG),
        (create(ROOT, "file"), libc::EEXIST),
        (create(file, "child"), libc::ENOTDIR),
        (create(ROOT, ".."), libc::EINVAL),
        (create(ROOT, "a/b"), libc::EINVAL),
    ] {
        assert_eq!(outcome.map_err(|error| error.errno()), Err(errno));
    }
    filesystem.assert_consistent();
}

#[test]
fn the_audit_finds_each_kind_of_contradiction() {
    let (_backends, filesystem) = Backends::create();
    let file = filesystem.make(ROOT, "file", Node::File);
    filesystem.write(file, 0, &[1; 100]).unwrap();
    filesystem.assert_consistent();

    let mut txn = filesystem.store.begin().unwrap();
    Inode { links: 2, stored_bytes: 99, ..Inode::load(&txn, file).unwrap() }.save(&mut txn, file);
    txn.delete::<Listing>(&(ROOT, 1));
    let (owner, _) = txn.last::<Owners>(..).unwrap().unwrap();
    txn.delete::<Owners>(&owner);
    txn.put::<Flags>(&InodeId(99), &FileFlags::NONE);
    txn.apply();
    let findings = filesystem.findings().join("\n");
    let of_rows = ["link count", "miscounts its bytes", "unlisted", "not indexed", "100 live"];
    for expected in of_rows.into_iter().chain(["has flags but", "mean nothing"]) {
        assert!(findings.contains(expected), "no {expected:?} in:\n{findings}");
    }
}
