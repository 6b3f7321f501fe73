//! What the simulated user does to the files. They are kept few and small, as all of them are read
//! back after every crash.

use std::ffi::OsStr;
use std::rc::Rc;

use fastrand::Rng;

use super::model::{Kind, Noise, Operation, Protection, Tree, is_within};
use crate::backend::BLOCK_BYTES;
use crate::fs::{Changes, Creator, Error, Filesystem, InodeId, Node, RenameMode, XattrMode};
use crate::fs::{FileFlags, Origin};

pub(super) const XATTR: &str = "user.noise";
const SNAPSHOTS: &str = "/.twillfs/snapshots";
const MOST_NAMES: usize = 12;
const MOST_SNAPSHOTS: usize = 3;

/// What a run's user mostly does.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Habit {
    SmallFiles,
    /// Enough to fill segments, and small disks.
    LargeFiles,
    /// Enough to fill the log, so that checkpoints start while commits go on.
    LargeXattrs,
}

/// An operation that is valid in `tree`, or one that only a protection stands in the way of.
pub(super) fn choose(tree: &Tree, habit: Habit, rng: &mut Rng) -> Operation {
    loop {
        if let Some(operation) = attempt(tree, habit, rng) {
            if !tree.forbids(&operation) {
                return operation;
            }
            // Mostly something else is tried, so that protections do not thin out the writes.
            if rng.u8(..4) == 0 {
                return Operation::Forbidden(Box::new(operation));
            }
        }
    }
}

/// Something to do about snapshots, which is valid in `tree`.
pub(super) fn choose_on_snapshots(tree: &Tree, rng: &mut Rng) -> Operation {
    let fresh = format!("{:x}", rng.u64(..));
    let has_space = tree.snapshots.len() < MOST_SNAPSHOTS;
    match (rng.choice(tree.snapshots.keys()).cloned(), rng.u8(..8)) {
        (Some(name), 0 | 1) if has_space => Operation::RollBack { name, keep_as: fresh },
        (Some(name), 3) => {
            let another = tree.snapshots.keys().next().cloned();
            Operation::DeleteSnapshots { names: another.into_iter().chain([name]).collect() }
        }
        (Some(name), choice) if choice < 3 || !has_space => {
            Operation::DeleteSnapshots { names: vec![name] }
        }
        _ => Operation::TakeSnapshot { name: fresh },
    }
}

fn attempt(tree: &Tree, habit: Habit, rng: &mut Rng) -> Option<Operation> {
    // No file grows beyond twice this.
    let scale_bytes = if habit == Habit::LargeFiles { 128 << 10 } else { 32 << 10 };
    let existing = rng.choice(&tree.nodes).map(|(path, node)| (path.clone(), node));
    let file = existing.clone().filter(|(_, node)| node.kind == Kind::File);
    let file = file.map(|(path, node)| (path, node.bytes.len()));
    let has_space = tree.nodes.len() < MOST_NAMES;
    Some(match rng.u8(..38) {
        0..3 if has_space => {
            let kind =
                rng.choice([Kind::File, Kind::File, Kind::File, Kind::Directory, Kind::Symlink])?;
            Operation::Create { path: fresh_path(tree, rng)?, kind }
        }
        3 if has_space => Operation::Link { from: file?.0, to: fresh_path(tree, rng)? },
        4 => {
            let (from, to) = (existing?.0, fresh_path(tree, rng)?);
            (!is_within(&to, &from)).then_some(Operation::Rename { from, to })?
        }
        5 => {
            let (to, _) = rng.choice(&tree.nodes).filter(|(_, node)| node.kind == Kind::File)?;
            Operation::Rename { from: file?.0, to: to.clone() }
        }
        6 => {
            let (path, node) = existing?;
            let is_leaf = tree.nodes.keys().filter(|other| is_within(other, &path)).count() == 1;
            is_leaf.then_some(Operation::Remove { path, kind: node.kind })?
        }
        7 | 8 => Operation::Truncate { path: file?.0, len: length(scale_bytes, rng) - 1 },
        9 => {
            let (path, len) = file?;
            let start = rng.usize(..=len);
            Operation::Punch { path, start, end: rng.usize(start..=len) }
        }
        10 => Operation::SetPermissions { path: file?.0, permissions: rng.u16(..0o1000) },
        11 | 12 => Operation::SetXattr { path: file?.0, noise: noise(4 * BLOCK_BYTES, rng) },
        14..26 if habit == Habit::LargeXattrs => Operation::SetXattr {
            path: file?.0,
            noise: Noise { seed: rng.u64(..), len: rng.usize(40 << 10..64 << 10) },
        },
        13 if has_space => {
            Operation::Scribble { noise: noise(scale_bytes, rng), keep_open: rng.bool() }
        }
        32 => {
            let (path, node) = existing.filter(|(_, node)| node.kind != Kind::Symlink)?;
            let protection = match node.protection {
                Protection::None => rng.choice([Protection::AppendOnly, Protection::Immutable])?,
                _ => Protection::None,
            };
            Operation::Protect { path, protection }
        }
        33.. => {
            let snapshot = rng.choice(tree.snapshots.keys()).filter(|_| rng.bool()).cloned();
            let (from, source) = rng.choice(&tree.or_snapshot(snapshot.as_ref()).nodes)?;
            let len =
                Some(source.bytes.len()).filter(|len| *len > 0 && source.kind == Kind::File)?;
            let (to, target) = rng.choice(&tree.nodes).filter(|(_, it)| it.kind == Kind::File)?;
            let start = if rng.bool() { 0 } else { rng.usize(..len) };
            let range = start..len.min(start + length(scale_bytes, rng));
            let offset = rng.usize(..=scale_bytes.min(target.bytes.len() + BLOCK_BYTES));
            let meets_itself = snapshot.is_none()
                && Rc::ptr_eq(target, source)
                && offset < range.end
                && start < offset + range.len();
            let (from, to) = (from.clone(), to.clone());
            (!meets_itself).then_some(Operation::Copy { snapshot, from, range, to, offset })?
        }
        _ => {
            let (path, len) = file?;
            let offset = if rng.bool() && len <= scale_bytes {
                len
            } else {
                rng.usize(..=scale_bytes.min(len + BLOCK_BYTES))
            };
            Operation::Write { path, offset, noise: noise(scale_bytes, rng) }
        }
    })
}

fn fresh_path(tree: &Tree, rng: &mut Rng) -> Option<String> {
    let directory = rng.choice(&tree.nodes).filter(|(_, node)| node.kind == Kind::Directory);
    let path = format!("{}/{}", directory.map_or("", |(path, _)| path), rng.lowercase());
    (!tree.nodes.contains_key(&path)).then_some(path)
}

fn noise(most_bytes: usize, rng: &mut Rng) -> Noise {
    Noise { seed: rng.u64(..), len: length(most_bytes, rng) }
}

/// From 1 to `most_bytes`: short ones, long ones, and whole blocks.
fn length(most_bytes: usize, rng: &mut Rng) -> usize {
    match rng.u8(..4) {
        0 => rng.usize(1..=100),
        1 => rng.usize(1..=2 * BLOCK_BYTES),
        2 => rng.usize(1..=most_bytes / BLOCK_BYTES) * BLOCK_BYTES,
        _ => rng.usize(1..=most_bytes),
    }
}

pub(super) fn perform(fs: &Filesystem, operation: &Operation) -> Result<(), Error> {
    let (permissions, creator) = (Kind::FIRST_PERMISSIONS, Creator::default());
    let set = |path, changes| fs.set_attributes(inode(fs, path)?, changes).map(drop);
    match operation {
        Operation::Create { path, kind } => {
            let node = match kind {
                Kind::File => Node::File,
                Kind::Directory => Node::Directory,
                Kind::Symlink => Node::Symlink(OsStr::new(path)),
            };
            let (parent, name) = place(fs, path)?;
            fs.create(parent, name, node, permissions, creator).map(drop)
        }
        Operation::Link { from, to } => {
            let (parent, name) = place(fs, to)?;
            fs.link(inode(fs, from)?, parent, name).map(drop)
        }
        Operation::Rename { from, to } => {
            fs.rename(place(fs, from)?, place(fs, to)?, RenameMode::Replace)
        }
        Operation::Remove { path, kind } => {
            let (parent, name) = place(fs, path)?;
            if *kind == Kind::Directory {
                fs.remove_directory(parent, name)
            } else {
                fs.unlink(parent, name)
            }
        }
        Operation::Write { path, offset, noise } => {
            fs.write(inode(fs, path)?, *offset as u64, &noise.bytes())
        }
        Operation::Copy { snapshot, from, range, to, offset } => {
            let root =
                snapshot.as_ref().map_or(String::new(), |name| format!("{SNAPSHOTS}/{name}"));
            let from = (inode(fs, &format!("{root}{from}"))?, range.start as u64..range.end as u64);
            fs.copy_range(from, (inode(fs, to)?, *offset as u64)).map(drop)
        }
        Operation::TakeSnapshot { name } => {
            fs.add_snapshot(Some(name.as_ref()), Origin::Manual).map(drop)
        }
        Operation::DeleteSnapshots { names } => fs.delete_snapshots(names),
        Operation::RollBack { name, keep_as } => {
            fs.roll_back(name.as_ref(), Some(keep_as.as_ref())).map(drop)
        }
        Operation::Truncate { path, len } => {
            set(path, Changes { size_bytes: Some(*len as u64), ..Changes::default() })
        }
        Operation::Punch { path, start, end } => {
            fs.punch_hole(inode(fs, path)?, *start as u64..*end as u64)
        }
        Operation::SetPermissions { path, permissions } => {
            set(path, Changes { permissions: Some(*permissions), ..Changes::default() })
        }
        Operation::SetXattr { path, noise } => {
            fs.set_xattr(inode(fs, path)?, OsStr::new(XATTR), &noise.bytes(), XattrMode::Any)
        }
        Operation::Protect { path, protection } => {
            let flags = match protection {
                Protection::None => FileFlags::NONE,
                Protection::AppendOnly => FileFlags::APPEND_ONLY,
                Protection::Immutable => FileFlags::IMMUTABLE,
            };
            fs.set_flags(inode(fs, path)?, flags)
        }
        Operation::Forbidden(attempt) => match perform(fs, attempt) {
            Ok(()) => panic!("a protection did not stop {attempt:?}"),
            Err(Error::Immutable | Error::AppendOnly) => Ok(()),
            Err(error) => Err(error),
        },
        Operation::Scribble { noise, keep_open } => {
            let id = fs.create_unnamed(InodeId::ROOT, permissions, creator)?.inode;
            let written = fs.write(id, 0, &noise.bytes());
            if !keep_open {
                fs.release(id);
            }
            written
        }
    }
}

fn inode(fs: &Filesystem, path: &str) -> Result<InodeId, Error> {
    let mut names = path.split('/').skip(1);
    names.try_fold(InodeId::ROOT, |parent, name| Ok(fs.lookup(parent, OsStr::new(name))?.inode))
}

fn place<'a>(fs: &Filesystem, path: &'a str) -> Result<(InodeId, &'a OsStr), Error> {
    let (parent, name) = path.rsplit_once('/').expect("paths start with a slash");
    Ok((inode(fs, parent)?, OsStr::new(name)))
}
