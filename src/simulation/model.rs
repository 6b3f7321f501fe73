//! What a tree of files should hold. It shares no code with the filesystem.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::rc::Rc;

/// A change that takes effect as a whole or not at all. Paths start with `/`, and the root's is
/// empty.
#[derive(Clone, Debug)]
pub(super) enum Operation {
    Create {
        path: String,
        kind: Kind,
    },
    Link {
        from: String,
        to: String,
    },
    Rename {
        from: String,
        to: String,
    },
    Remove {
        path: String,
        kind: Kind,
    },
    Write {
        path: String,
        offset: usize,
        noise: Noise,
    },
    /// The range is not empty, and lies within the source, which may be in a snapshot.
    Copy {
        snapshot: Option<String>,
        from: String,
        range: Range<usize>,
        to: String,
        offset: usize,
    },
    Truncate {
        path: String,
        len: usize,
    },
    Punch {
        path: String,
        start: usize,
        end: usize,
    },
    SetPermissions {
        path: String,
        permissions: u16,
    },
    SetXattr {
        path: String,
        noise: Noise,
    },
    Protect {
        path: String,
        protection: Protection,
    },
    TakeSnapshot {
        name: String,
    },
    /// No more than one transaction deletes, so that a crash leaves all or none.
    DeleteSnapshots {
        names: Vec<String>,
    },
    /// Takes the snapshot `keep_as` in the same step.
    RollBack {
        name: String,
        keep_as: String,
    },
    /// Tries what a protection forbids. The tree stays as it is.
    Forbidden(Box<Operation>),
    /// Writes to a file that has no name, and keeps it open or not. The tree stays as it is.
    Scribble {
        noise: Noise,
        keep_open: bool,
    },
}

/// Bytes that no other write has, so that stale or misplaced ones cannot pass for them. Those of half
/// of all seeds compress, and those of small seeds do not.
#[derive(Clone, Copy, Debug)]
pub(super) struct Noise {
    pub(super) seed: u64,
    pub(super) len: usize,
}

impl Noise {
    pub(super) fn bytes(self) -> Vec<u8> {
        let bits = [8, 8, 4, 1][(self.seed >> 62) as usize];
        super::secrets::planted_noise(self.len, bits, &mut fastrand::Rng::with_seed(self.seed))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    File,
    Directory,
    /// Its target is the path that it was made at.
    Symlink,
}

impl Kind {
    pub(super) const FIRST_PERMISSIONS: u16 = 0o777;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Protection {
    None,
    AppendOnly,
    Immutable,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Node {
    pub(super) kind: Kind,
    pub(super) permissions: u16,
    pub(super) protection: Protection,
    /// A file's contents, or a link's target.
    pub(super) bytes: Vec<u8>,
    pub(super) xattr: Option<Vec<u8>>,
}

impl fmt::Debug for Node {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { kind, permissions, protection, bytes, xattr } = self;
        let xattr_bytes = xattr.as_ref().map(Vec::len);
        write!(out, "{kind:?} {permissions:o} of {} bytes, ", bytes.len())?;
        write!(out, "xattr {xattr_bytes:?}, protection {protection:?}")
    }
}

/// Everything below the root. Hard links share one node, and so do copies of a tree.
#[derive(Clone, Default)]
pub(super) struct Tree {
    pub(super) nodes: BTreeMap<String, Rc<Node>>,
    /// By name. They have none of their own.
    pub(super) snapshots: BTreeMap<String, Rc<Tree>>,
}

impl Tree {
    /// The snapshot with that name, or with none this tree.
    pub(super) fn or_snapshot(&self, name: Option<&String>) -> &Self {
        name.map_or(self, |name| &self.snapshots[name])
    }

    /// How many names the node at `path` has.
    pub(super) fn links(&self, path: &str) -> usize {
        let named = &self.nodes[path];
        self.nodes.values().filter(|node| Rc::ptr_eq(node, named)).count()
    }

    /// Whether some protection forbids an operation that is otherwise valid.
    pub(super) fn forbids(&self, operation: &Operation) -> bool {
        let of = |path: &str| self.nodes.get(path).map_or(Protection::None, |it| it.protection);
        let of_parent = |path: &str| of(path.rsplit_once('/').map_or("", |(parent, _)| parent));
        let is_fixed = |path: &str| of(path) != Protection::None;
        let cannot_come = |path: &str| of_parent(path) == Protection::Immutable;
        let cannot_go = |path: &str| is_fixed(path) || of_parent(path) != Protection::None;
        match operation {
            Operation::Create { path, .. } => cannot_come(path),
            Operation::Link { from, to } => is_fixed(from) || cannot_come(to),
            Operation::Rename { from, to } => match self.nodes.get(to) {
                Some(target) if Rc::ptr_eq(target, &self.nodes[from]) => false,
                Some(_) => cannot_go(from) || cannot_go(to),
                None => cannot_go(from) || cannot_come(to),
            },
            Operation::Remove { path, .. } => cannot_go(path),
            Operation::Write { path, offset, .. } | Operation::Copy { to: path, offset, .. }
                if of(path) == Protection::AppendOnly =>
            {
                *offset < self.nodes[path].bytes.len()
            }
            Operation::Punch { path, start, end } => start < end && is_fixed(path),
            Operation::Write { path, .. }
            | Operation::Copy { to: path, .. }
            | Operation::Truncate { path, .. }
            | Operation::SetPermissions { path, .. }
            | Operation::SetXattr { path, .. } => is_fixed(path),
            Operation::Protect { .. }
            | Operation::TakeSnapshot { .. }
            | Operation::DeleteSnapshots { .. }
            | Operation::RollBack { .. }
            | Operation::Forbidden(_)
            | Operation::Scribble { .. } => false,
        }
    }

    pub(super) fn after(&self, operation: &Operation) -> Self {
        let mut tree = self.clone();
        match operation {
            Operation::Create { path, kind } => {
                let bytes =
                    if *kind == Kind::Symlink { path.clone().into_bytes() } else { Vec::new() };
                let node = Node {
                    kind: *kind,
                    permissions: Kind::FIRST_PERMISSIONS,
                    protection: Protection::None,
                    bytes,
                    xattr: None,
                };
                tree.nodes.insert(path.clone(), Rc::new(node));
            }
            Operation::Link { from, to } => {
                _ = tree.nodes.insert(to.clone(), Rc::clone(&self.nodes[from]))
            }
            Operation::Rename { from, to } => tree.rename(from, to),
            Operation::Remove { path, .. } => _ = tree.nodes.remove(path),
            Operation::Write { path, offset, noise } => tree.write(path, *offset, &noise.bytes()),
            Operation::Copy { snapshot, from, range, to, offset } => {
                let source = &self.or_snapshot(snapshot.as_ref()).nodes[from];
                tree.write(to, *offset, &source.bytes[range.clone()])
            }
            Operation::TakeSnapshot { name } => tree.keep_as(name),
            Operation::DeleteSnapshots { names } => {
                tree.snapshots.retain(|name, _| !names.contains(name))
            }
            Operation::RollBack { name, keep_as } => {
                tree.keep_as(keep_as);
                tree.nodes = self.snapshots[name].nodes.clone();
            }
            Operation::Truncate { path, len } => {
                tree.change(path, |node| node.bytes.resize(*len, 0))
            }
            Operation::Punch { path, start, end } => {
                tree.change(path, |node| node.bytes[*start..*end].fill(0))
            }
            Operation::SetPermissions { path, permissions } => {
                tree.change(path, |node| node.permissions = *permissions)
            }
            Operation::SetXattr { path, noise } => {
                tree.change(path, |node| node.xattr = Some(noise.bytes()))
            }
            Operation::Protect { path, protection } => {
                tree.change(path, |node| node.protection = *protection)
            }
            Operation::Forbidden(_) | Operation::Scribble { .. } => {}
        }
        tree
    }

    fn keep_as(&mut self, name: &str) {
        let snapshot = Self { nodes: self.nodes.clone(), ..Self::default() };
        self.snapshots.insert(name.into(), Rc::new(snapshot));
    }

    fn write(&mut self, path: &str, offset: usize, bytes: &[u8]) {
        self.change(path, |node| {
            node.bytes.resize(node.bytes.len().max(offset + bytes.len()), 0);
            node.bytes[offset..][..bytes.len()].copy_from_slice(bytes);
        })
    }

    fn change(&mut self, path: &str, edit: impl FnOnce(&mut Node)) {
        let old = Rc::clone(&self.nodes[path]);
        let mut new = Node::clone(&old);
        edit(&mut new);
        let new = Rc::new(new);
        self.nodes
            .values_mut()
            .filter(|node| Rc::ptr_eq(node, &old))
            .for_each(|node| *node = Rc::clone(&new));
    }

    fn rename(&mut self, from: &str, to: &str) {
        if self.nodes.get(to).is_some_and(|target| Rc::ptr_eq(target, &self.nodes[from])) {
            return;
        }
        let moved: Vec<_> = self.nodes.extract_if(.., |path, _| is_within(path, from)).collect();
        self.nodes.extend(
            moved.into_iter().map(|(path, node)| (format!("{to}{}", &path[from.len()..]), node)),
        );
    }
}

/// Whether `path` is `top` or lies below it.
pub(super) fn is_within(path: &str, top: &str) -> bool {
    path.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}
