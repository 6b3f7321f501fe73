//! A program that changes its own files, and requires that it reads back what it wrote.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;

use super::history::{Change, History, NEVER};
use super::mount::{Killed, Mount};
use super::tree::{self, DIRECTORIES, FIRST_PERMISSIONS, File, Name, Tree, XATTR};
use crate::fs::{Changes, Creator, Error, InodeId, Node, RenameMode, XattrMode};
use crate::simulation::secrets::planted_noise;

const ROOT: InodeId = InodeId::ROOT;

/// How large a client's files get, and how often it syncs.
#[derive(Clone, Copy, Debug)]
pub(super) struct Habits {
    most_files: usize,
    file_bytes: usize,
    xattr_bytes: usize,
    changes_per_sync: u32,
}

impl Habits {
    pub(super) fn draw(rng: &mut Rng) -> Self {
        let (most_files, file_bytes) = match rng.u8(..8) {
            0 => (3, 1200 << 10),
            1 | 2 => (16, 100 << 10),
            _ => (80, 10 << 10),
        };
        let (xattr_bytes, changes_per_sync) = (64 << rng.u8(2..9), 2 << rng.u8(..9));
        Self { most_files, file_bytes, xattr_bytes, changes_per_sync }
    }
}

pub(super) struct Client<'a> {
    mount: &'a Mount<'a>,
    habits: Habits,
    rng: Rng,
    tree: Tree,
    /// The inode of each name, which tells the links of one file.
    inodes: BTreeMap<Name, InodeId>,
    history: History,
}

type Edits = Vec<(Name, Option<Arc<File>>)>;

impl<'a> Client<'a> {
    /// Takes on the files of the client `number` in the `whole` tree.
    pub(super) fn new(
        mount: &'a Mount<'a>,
        number: usize,
        habits: Habits,
        whole: &Tree,
        rng: Rng,
    ) -> Self {
        let mut tree = whole.clone();
        tree.retain(|name, _| name.client() == number);
        let history = History { client: number, start: tree.clone(), changes: Vec::new() };
        Self { mount, habits, rng, tree, inodes: BTreeMap::new(), history }
    }

    pub(super) fn work(mut self) -> History {
        let names = Vec::from_iter(self.tree.keys().copied());
        let mut outcome = names.into_iter().try_for_each(|name| self.note_inode(name));
        while outcome.is_ok() && self.mount.goes_on() {
            outcome = self.act();
        }
        self.history
    }

    fn act(&mut self) -> Result<(), Killed> {
        if self.rng.u32(..self.habits.changes_per_sync) == 0 {
            self.mount.sync()?;
        }
        let name = self.any_name();
        let is_file = matches!(name, Name::File { .. });
        let has_space = self.tree.len() <= self.habits.most_files;
        match self.rng.u8(..32) {
            0..5 if has_space => self.create(),
            5 if has_space && is_file => self.link(name),
            0 | 1 | 6 if is_file => self.unlink(name),
            7 if is_file => self.rename(name),
            8 if is_file => self.truncate(name),
            9..13 if is_file => self.set_xattr(name),
            13 if is_file => self.set_permissions(name),
            14 => self.punch(name),
            15 | 16 => self.copy_to(name),
            17..24 => self.write(name),
            _ => self.verify(name),
        }
    }

    fn verify(&self, name: Name) -> Result<(), Killed> {
        let seen = self.mount.require(name.read(self.mount.fs(), ROOT))?;
        assert_eq!(seen.as_ref(), self.tree.get(&name).map(|it| &**it), "{name:?} reads wrong");
        Ok(())
    }

    fn create(&mut self) -> Result<(), Killed> {
        let (name, fs) = (self.new_name(), self.mount.fs());
        self.change(vec![(name, Some(Arc::new(File::of(Vec::new()))))], false, || {
            let (parent, name) = name.place(fs, ROOT)?;
            fs.create(parent, name.as_ref(), Node::File, FIRST_PERMISSIONS, Creator::default())
                .map(drop)
        })
    }

    fn link(&mut self, name: Name) -> Result<(), Killed> {
        let (new, inode, fs) = (self.new_name(), self.inodes[&name], self.mount.fs());
        let mut edits = self.edit(name, |file| file.links += 1);
        edits.push((new, edits[0].1.clone()));
        self.change(edits, false, || {
            let (parent, new) = new.place(fs, ROOT)?;
            fs.link(inode, parent, new.as_ref()).map(drop)
        })
    }

    /// Half of the time the file is open meanwhile, and must stay readable until it is closed.
    fn unlink(&mut self, name: Name) -> Result<(), Killed> {
        let (inode, old, fs) = (self.inodes[&name], Arc::clone(&self.tree[&name]), self.mount.fs());
        let is_open = self.rng.bool();
        if is_open {
            self.mount.require(fs.hold(inode))?;
        }
        self.change(self.without(name), false, || {
            let (parent, name) = name.place(fs, ROOT)?;
            fs.unlink(parent, name.as_ref())
        })?;
        if is_open {
            let seen = self.mount.require(tree::read_file(fs, inode))?;
            assert!(seen.bytes == old.bytes, "the open file {name:?} changed when it was deleted");
            fs.release(inode);
        }
        Ok(())
    }

    fn rename(&mut self, name: Name) -> Result<(), Killed> {
        let (other, fs) = (self.any_name(), self.mount.fs());
        let replaces =
            matches!(other, Name::File { .. }) && self.inodes[&other] != self.inodes[&name];
        let (to, mut edits) = match replaces && self.rng.bool() {
            true => (other, self.without(other)),
            false => (self.new_name(), Edits::new()),
        };
        edits.retain(|edit| edit.0 != to);
        edits.extend([(name, None), (to, self.tree.get(&name).cloned())]);
        self.change(edits, false, || {
            let (from, to) = (name.place(fs, ROOT)?, to.place(fs, ROOT)?);
            fs.rename((from.0, from.1.as_ref()), (to.0, to.1.as_ref()), RenameMode::Replace)
        })
    }

    fn truncate(&mut self, name: Name) -> Result<(), Killed> {
        let len = self.rng.usize(..=self.habits.file_bytes);
        let changes = Changes { size_bytes: Some(len as u64), ..Changes::default() };
        self.set_attributes(name, changes, |file| file.bytes.resize(len, 0))
    }

    fn set_permissions(&mut self, name: Name) -> Result<(), Killed> {
        let permissions = self.rng.u16(..=0o777);
        let changes = Changes { permissions: Some(permissions), ..Changes::default() };
        self.set_attributes(name, changes, |file| file.permissions = permissions)
    }

    fn set_attributes(
        &mut self,
        name: Name,
        changes: Changes,
        edit: impl FnOnce(&mut File),
    ) -> Result<(), Killed> {
        let (inode, fs) = (self.inodes[&name], self.mount.fs());
        self.change(self.edit(name, edit), false, || fs.set_attributes(inode, changes).map(drop))
    }

    fn set_xattr(&mut self, name: Name) -> Result<(), Killed> {
        let (inode, fs) = (self.inodes[&name], self.mount.fs());
        let len = self.rng.usize(..=self.habits.xattr_bytes);
        let value = self.noise(len);
        let edits = self.edit(name, |file| file.xattr = Some(value.clone()));
        self.change(edits, false, || fs.set_xattr(inode, XATTR.as_ref(), &value, XattrMode::Any))
    }

    fn write(&mut self, name: Name) -> Result<(), Killed> {
        let (range, fs) = (self.range_to_change(name), self.mount.fs());
        let bytes = self.noise(range.len());
        self.change(self.overwritten(name, range.start, &bytes), true, || {
            let (inode, start) = name.locate(fs, ROOT)?;
            fs.write(inode, start + range.start as u64, &bytes)
        })
    }

    fn punch(&mut self, name: Name) -> Result<(), Killed> {
        let (range, fs) = (self.range_to_change(name), self.mount.fs());
        let zeroed = |file: &mut File| {
            file.bytes.iter_mut().take(range.end).skip(range.start).for_each(|byte| *byte = 0)
        };
        self.change(self.edit(name, zeroed), true, || {
            let (inode, start) = name.locate(fs, ROOT)?;
            fs.punch_hole(inode, start + range.start as u64..start + range.end as u64)
        })
    }

    fn copy_to(&mut self, name: Name) -> Result<(), Killed> {
        let (source, range, fs) = (self.any_name(), self.range_to_change(name), self.mount.fs());
        let original = Arc::clone(&self.tree[&source]);
        if self.inodes[&source] == self.inodes[&name] || original.bytes.is_empty() {
            return Ok(());
        }
        let first = self.rng.usize(..original.bytes.len());
        let bytes = &original.bytes[first..original.bytes.len().min(first + range.len())];
        self.change(self.overwritten(name, range.start, bytes), true, || {
            let (from, to) = (source.locate(fs, ROOT)?, name.locate(fs, ROOT)?);
            let first = from.1 + first as u64;
            let from = (from.0, first..first + bytes.len() as u64);
            fs.copy_range(from, (to.0, to.1 + range.start as u64)).map(drop)
        })
    }

    /// Makes a call that should have the effect of `edits`, and records it.
    fn change(
        &mut self,
        edits: Edits,
        is_stepwise: bool,
        call: impl FnOnce() -> Result<(), Error>,
    ) -> Result<(), Killed> {
        let (outcome, during) = self.mount.timed(call);
        let mut change = Change { during, edits, is_stepwise };
        let outcome = match self.mount.unless_full(outcome) {
            Ok(None) => self.find_what_is_left(&mut change),
            outcome => outcome.map(drop),
        };
        if outcome.is_err() {
            change.during = *change.during.start()..=NEVER;
        }
        change.apply_to(&mut self.tree);
        let names: Vec<_> = change.edits.iter().map(|edit| edit.0).collect();
        self.history.changes.push(change);
        outcome.and_then(|()| names.into_iter().try_for_each(|name| self.note_inode(name)))
    }

    /// Makes `change` say what a call that was refused has done, which may be its first steps.
    fn find_what_is_left(&self, change: &mut Change) -> Result<(), Killed> {
        let mut edits = Edits::new();
        for (name, _) in &change.edits {
            let seen = self.mount.require(name.read(self.mount.fs(), ROOT))?;
            let old = self.tree.get(name).map(|it| &**it);
            assert!(
                seen.as_ref() == old || change.may_leave(*name, old, seen.as_ref()),
                "{change:?} was refused, and turned {old:?} into {seen:?}"
            );
            edits.push((*name, seen.map(Arc::new)));
        }
        change.edits = edits;
        Ok(())
    }

    fn note_inode(&mut self, name: Name) -> Result<(), Killed> {
        match self.tree.contains_key(&name) {
            true => {
                self.inodes.insert(name, self.mount.require(name.locate(self.mount.fs(), ROOT))?.0)
            }
            false => self.inodes.remove(&name),
        };
        Ok(())
    }

    /// What all names of a file hold after a change to it.
    fn edit(&self, name: Name, change: impl FnOnce(&mut File)) -> Edits {
        let mut file = File::clone(&self.tree[&name]);
        change(&mut file);
        let (file, inode) = (Arc::new(file), self.inodes[&name]);
        let links = self.inodes.iter().filter(|(_, other)| **other == inode);
        links.map(|(name, _)| (*name, Some(Arc::clone(&file)))).collect()
    }

    fn without(&self, name: Name) -> Edits {
        let mut edits = self.edit(name, |file| file.links -= 1);
        edits.iter_mut().filter(|edit| edit.0 == name).for_each(|edit| edit.1 = None);
        edits
    }

    fn overwritten(&self, name: Name, offset: usize, bytes: &[u8]) -> Edits {
        self.edit(name, |file| {
            file.bytes.resize(file.bytes.len().max(offset + bytes.len()), 0);
            file.bytes[offset..][..bytes.len()].copy_from_slice(bytes);
        })
    }

    /// A range that is not empty. It is mostly short, and often at the end of the file.
    fn range_to_change(&mut self, name: Name) -> Range<usize> {
        let len = self.tree[&name].bytes.len();
        let most = if let Name::Region { .. } = name { len } else { self.habits.file_bytes };
        let start = if len < most && self.rng.bool() { len } else { self.rng.usize(..most) };
        let longest = (most - start) >> self.rng.u8(..5);
        start..start + self.rng.usize(1..=longest.max(1))
    }

    fn any_name(&mut self) -> Name {
        *self.rng.choice(self.tree.keys()).expect("every client has its region")
    }

    fn new_name(&mut self) -> Name {
        let (client, directory) = (self.history.client, self.rng.u8(..DIRECTORIES));
        let name = Name::File { client, directory, number: self.rng.u32(..) };
        if self.tree.contains_key(&name) { self.new_name() } else { name }
    }

    fn noise(&mut self, len: usize) -> Vec<u8> {
        let bits = [8, 8, 4, 1][self.rng.usize(..4)];
        planted_noise(len, bits, &mut self.rng)
    }
}
