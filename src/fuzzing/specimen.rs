//! A small pool to tamper with. It has crashed, so rows of every kind are still in its log.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io::IoSlice;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use crate::backend::simulated::Machine;
use crate::backend::{BLOCK_BYTES, Buffer, FileName};
use crate::catalog::log;
use crate::code::{Code, Raid5Layout, Shape};
use crate::engine::{self, Engine, Options};
use crate::fs::{Creator, Filesystem, InodeId, Node, Origin, XattrMode};
use crate::jobs::Request;
use crate::pool::{Access, Settings, label};

/// What its files hold together, counting each name.
pub(super) const FILE_BYTES: usize = 3 * SEALED_BYTES + UNSEALED_BYTES + CARRIED_BYTES;
const SEALED_BYTES: usize = 30_000;
const UNSEALED_BYTES: usize = 5_000;
const CARRIED_BYTES: usize = 200;
/// Both a label and a log record have a header of this size.
const HEADER_BYTES: usize = 32;
const MOST_ENTRIES: usize = 16;
const SNAPSHOT: &str = "kept";

pub(super) type Rows = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// What is done with the pool once it has been tampered with.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Use {
    Check,
    Read,
    Change,
    RollBack,
    Work,
}

impl Use {
    pub(super) const ALL: [Self; 5] =
        [Self::Check, Self::Read, Self::Change, Self::RollBack, Self::Work];
}

pub(super) struct Specimen {
    machine: Machine,
    disks: Vec<PathBuf>,
}

impl Specimen {
    pub(super) fn new() -> Self {
        static ORIGINAL: LazyLock<Specimen> =
            LazyLock::new(|| Specimen::make().expect("a pool is made"));
        Self { machine: ORIGINAL.machine.copy(0), disks: ORIGINAL.disks.clone() }
    }

    fn make() -> Result<Self, Box<dyn std::error::Error>> {
        let machine = Machine::new(0);
        let disks: Vec<_> = (0..4).map(|_| machine.add_disk()).collect();
        disks.iter().for_each(|disk| machine.set_capacity(disk, 8 << 20));
        let shape = Shape::new(Code::Code56, Raid5Layout::default(), disks.len(), 2)?;
        let settings = Settings { shape, element_bytes: Some(BLOCK_BYTES as u32) };
        let engine = Engine::create(machine.host(), &disks, &[], settings, &Options::default())?;
        engine.close()?;

        let engine = Engine::open(machine.host(), &disks, &Options::default())?;
        let (fs, name) = (engine.filesystem(), OsStr::new);
        let create = |parent, text, node| {
            fs.create(parent, name(text), node, 0o755, Creator::default()).map(|it| it.inode)
        };
        let directory = create(InodeId::ROOT, "directory", Node::Directory)?;
        create(directory, "symlink", Node::Symlink(name("target")))?;
        let sealed = create(directory, "sealed", Node::File)?;
        // This file does not compress, and the later ones do.
        let mut noise = [0; SEALED_BYTES];
        fastrand::Rng::with_seed(0).fill(&mut noise);
        fs.write(sealed, 0, &noise)?;
        fs.link(sealed, InodeId::ROOT, name("link"))?;
        fs.set_xattr(sealed, name("user.name"), b"value", XattrMode::Any)?;
        let copy = create(directory, "copy", Node::File)?;
        fs.copy_range((sealed, 0..u64::MAX), (copy, 0))?;
        for snapshot in [SNAPSHOT, "deleted"] {
            fs.add_snapshot(Some(name(snapshot)), Origin::Manual)?;
        }
        fs.write(copy, 20_000, b"changed")?;
        fs.delete_snapshot(name("deleted"))?;
        engine.store().writer.end_segment()?;
        fs.write(fs.create_unnamed(directory, 0o600, Creator::default())?.inode, 0, b"orphan")?;
        fs.write(create(InodeId::ROOT, "unsealed", Node::File)?, 0, &[2; UNSEALED_BYTES])?;
        engine.request(&Request::Scrub, false)?;
        fs.write(create(InodeId::ROOT, "carried", Node::File)?, 0, &[3; CARRIED_BYTES])?;
        fs.sync()?;
        Ok(Self { machine, disks })
    }

    /// One of its labels, without the frame.
    pub(super) fn label(&self) -> Vec<u8> {
        self.label_in(&self.disks[0], "label.0")
    }

    fn label_in(&self, disk: &Path, slot: &str) -> Vec<u8> {
        let bytes = self.read(disk, slot);
        let len = u32::from_le_bytes(*bytes[20..].first_chunk().unwrap()) as usize;
        bytes[HEADER_BYTES..][..len].to_vec()
    }

    /// Edits both labels of each disk whose bit is set in `disks`.
    pub(super) fn edit_labels(&self, disks: u8, edit: impl Fn(&mut Vec<u8>)) {
        for (_, disk) in self.disks.iter().enumerate().filter(|(index, _)| disks >> index & 1 == 1)
        {
            for slot in self.machine.files(disk, "label") {
                let mut body = self.label_in(disk, &slot);
                edit(&mut body);
                self.write(disk, &slot, 0, &label::frame(label::FORMAT_VERSION, 0, &body));
            }
        }
    }

    /// Makes one record of the whole log, with its rows edited, on every disk.
    pub(super) fn edit_rows(&self, edit: impl FnOnce(&mut Rows)) {
        let logs = self.machine.files(&self.disks[0], "catalog/log").into_iter();
        let word = |bytes: &[u8], index: usize| u64::from_le_bytes(bytes.as_chunks().0[index]);
        let mut logs = logs.map(|file| (self.read(&self.disks[0], &file), file));
        let is_newest =
            |bytes: &[u8]| bytes.windows(b"unsealed".len()).any(|window| window == b"unsealed");
        let (bytes, file) =
            logs.find(|(bytes, _)| is_newest(bytes)).expect("the files are in the log");
        let (nonce, sequence) = (word(&bytes, 1), word(&bytes, 2));
        let (mut rows, mut rest) = (Rows::new(), &bytes[..]);
        while !rest.is_empty() && word(rest, 1) == nonce {
            rows.append(&mut postcard::from_bytes(&rest[HEADER_BYTES..]).unwrap());
            rest = &rest[(HEADER_BYTES + word(rest, 3) as usize).next_multiple_of(BLOCK_BYTES)..];
        }
        edit(&mut rows);
        let start =
            postcard::from_bytes(&postcard::to_stdvec(&(nonce, sequence, false)).unwrap()).unwrap();
        let mut record = log::frame(start, &postcard::to_stdvec(&rows).unwrap());
        record.resize(record.len().max(bytes.len() - rest.len()), 0);
        self.disks.iter().for_each(|disk| self.write(disk, &file, 0, &record));
    }

    /// Edits the last block of some column, which in a sealed segment is its table.
    pub(super) fn edit_end_of_column(&self, choice: u8, edit: impl FnOnce(&mut Vec<u8>)) {
        let disk = &self.disks[usize::from(choice) % self.disks.len()];
        let files = self.machine.files(disk, "segments");
        let file = &files[usize::from(choice) / self.disks.len() % files.len()];
        let mut bytes = self.read(disk, file);
        let offset = bytes.len().saturating_sub(BLOCK_BYTES);
        let mut block = bytes.split_off(offset);
        edit(&mut block);
        self.write(disk, file, offset, &block);
    }

    fn read(&self, disk: &Path, file: &str) -> Vec<u8> {
        let mut buffer = Buffer::scratch(15);
        let len = self
            .machine
            .host()
            .open(disk)
            .unwrap()
            .read(&FileName::direct(file), 0, &mut buffer)
            .unwrap();
        buffer[..len].to_vec()
    }

    fn write(&self, disk: &Path, file: &str, offset: usize, bytes: &[u8]) {
        let backend = self.machine.host().open(disk).unwrap();
        backend
            .write(&FileName::direct(file), offset as u64, &[IoSlice::new(&Buffer::padded(bytes))])
            .unwrap();
    }

    /// Any use may fail, as long as it returns. Says how many bytes of files could be read.
    pub(super) fn exercise(&self, uses: &[Use]) -> usize {
        let access = Access { degraded: true, ..Access::default() };
        let options = Options { access, ..Options::default() };
        if uses.contains(&Use::Check) {
            _ = engine::check(self.machine.host(), &self.disks, &options, &mut |_, _| {});
        }
        let options = match uses {
            [Use::Check] => return 0,
            [Use::Read] => options.read_only(),
            _ => options,
        };
        let Ok(engine) = Engine::open(self.machine.host(), &self.disks, &options) else {
            return 0;
        };
        let (fs, snapshot, mut read_bytes) = (engine.filesystem(), OsStr::new(SNAPSHOT), 0);
        if uses.contains(&Use::Read) || uses.contains(&Use::Change) {
            read_bytes = visit(fs, InodeId::ROOT, 2);
        }
        if uses.contains(&Use::Read) {
            visit(fs, InodeId::SNAPSHOTS, 3);
            _ = (fs.differences(snapshot, None).map(Iterator::count), fs.exclusive_bytes(snapshot));
        }
        if uses.contains(&Use::RollBack) {
            _ = (fs.roll_back(snapshot, None), fs.delete_snapshot(snapshot));
        }
        if uses.contains(&Use::Work) {
            (0..12).for_each(|_| _ = engine.step());
        }
        engine.status();
        _ = engine.close();
        read_bytes
    }
}

/// Reads each entry and then changes it.
fn visit(fs: &Filesystem, directory: InodeId, depth: usize) -> usize {
    let mut read_bytes = 0;
    for entry in fs.list(directory, 0, MOST_ENTRIES).unwrap_or_default() {
        let id = entry.attributes.inode;
        read_bytes += fs.read(id, 0, &mut vec![0; 2 * SEALED_BYTES]).unwrap_or(0);
        read_bytes += if depth > 0 { visit(fs, id, depth - 1) } else { 0 };
        _ = (fs.read_link(id), fs.xattr_names(id), fs.path_of(id));
        _ = (fs.write(id, 100, b"over"), fs.unlink(directory, &entry.name));
    }
    read_bytes
}
