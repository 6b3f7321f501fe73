//! What the clients did and when, and which trees that allows.
//!
//! Time is a counter that all threads draw on before and after each call. A call takes effect at
//! some time between the two. A tree is allowed if there is one time at which the files of every
//! client can have been as the tree has them.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::tree::{File, Name, Tree};

/// The end of a call that a crash cut short.
pub(super) const NEVER: u64 = u64::MAX;

/// The times at which something may have been so.
pub(super) type Times = Vec<RangeInclusive<u64>>;

/// One call that changed files.
#[derive(Debug)]
pub(super) struct Change {
    pub during: RangeInclusive<u64>,
    /// What each name holds afterwards.
    pub edits: Vec<(Name, Option<Arc<File>>)>,
    /// Whether it may change a file's bytes in several steps.
    pub is_stepwise: bool,
}

/// One client's files when the pool was mounted, and its changes since.
pub(super) struct History {
    pub client: usize,
    pub start: Tree,
    pub changes: Vec<Change>,
}

impl Change {
    /// Whether `seen` can be left of `old` by a part of this change.
    pub(super) fn may_leave(&self, name: Name, old: Option<&File>, seen: Option<&File>) -> bool {
        let new = self.edits.iter().find(|edit| edit.0 == name).and_then(|edit| edit.1.as_deref());
        let (Some(old), Some(new), Some(seen), true) = (old, new, seen, self.is_stepwise) else {
            return false;
        };
        let lengths = [old.bytes.len(), new.bytes.len()];
        let byte = |file: &File, offset: usize| file.bytes.get(offset).copied().unwrap_or(0);
        (seen.permissions, seen.links, &seen.xattr) == (old.permissions, old.links, &old.xattr)
            && (lengths[0].min(lengths[1])..=lengths[0].max(lengths[1])).contains(&seen.bytes.len())
            && (0..seen.bytes.len())
                .all(|at| [byte(old, at), byte(new, at)].contains(&seen.bytes[at]))
    }

    pub(super) fn apply_to(&self, tree: &mut Tree) {
        for (name, file) in &self.edits {
            match file {
                Some(file) => tree.insert(*name, Arc::clone(file)),
                None => tree.remove(name),
            };
        }
    }
}

impl History {
    /// When this client's files can have been as `seen` has them.
    fn times_of(&self, seen: &Tree) -> Times {
        let mut tree = self.start.clone();
        let mut differing = self.differences(&tree, seen);
        let (mut times, mut since) = (Times::new(), 0);
        for change in &self.changes {
            let is_partly_done = |name: &Name| {
                change.may_leave(
                    *name,
                    tree.get(name).map(|it| &**it),
                    seen.get(name).map(|it| &**it),
                )
            };
            if differing.is_empty() {
                times.push(since..=*change.during.end());
            } else if differing.iter().all(is_partly_done) {
                times.push(change.during.clone());
            }
            change.apply_to(&mut tree);
            for (name, _) in &change.edits {
                match tree.get(name) == seen.get(name) {
                    true => differing.remove(name),
                    false => differing.insert(*name),
                };
            }
            since = *change.during.start();
        }
        times.extend(differing.is_empty().then_some(since..=NEVER));
        times
    }

    fn differences(&self, tree: &Tree, seen: &Tree) -> BTreeSet<Name> {
        let names = tree.keys().chain(seen.keys()).filter(|name| name.client() == self.client);
        names.copied().filter(|name| tree.get(name) != seen.get(name)).collect()
    }

    /// How `seen` differs from what the client had at `time`, and what it went on to do to that.
    fn describe(&self, seen: &Tree, time: u64) -> String {
        let mut tree = self.start.clone();
        let done = self.changes.partition_point(|change| *change.during.end() < time);
        self.changes[..done].iter().for_each(|change| change.apply_to(&mut tree));
        let describe = |name: Name| {
            let touches = |change: &&Change| change.edits.iter().any(|edit| edit.0 == name);
            let later: Vec<_> = self.changes[done..].iter().filter(touches).take(3).collect();
            format!(
                "\n{name:?} is {:?}, was {:?}, then {later:?}",
                seen.get(&name),
                tree.get(&name)
            )
        };
        self.differences(&tree, seen).into_iter().take(5).map(describe).collect()
    }
}

/// Requires that `seen` is the tree of one of `times`, and returns those that it can be of.
#[track_caller]
pub(super) fn require_allowed(
    what: &str,
    seen: &Tree,
    histories: &[History],
    mut times: Times,
) -> Times {
    for history in histories {
        let (own, earliest) = (history.times_of(seen), times.iter().map(|it| *it.start()).min());
        let common = intersection(&times, &own);
        assert!(
            !common.is_empty(),
            "{what} must be of {times:?}, but the files of client {} are of {own:?}: {}",
            history.client,
            history.describe(seen, earliest.unwrap_or(0))
        );
        times = common;
    }
    times
}

pub(super) fn intersection(first: &Times, second: &Times) -> Times {
    let pairs = first.iter().flat_map(|one| second.iter().map(move |other| (one, other)));
    let common =
        pairs.map(|(one, other)| *one.start().max(other.start())..=*one.end().min(other.end()));
    let mut common: Times = common.filter(|range| !range.is_empty()).collect();
    common.sort_by_key(|range| *range.start());
    common.dedup_by(|next, last| {
        let overlaps = next.start() <= last.end();
        if overlaps {
            *last = *last.start()..=*last.end().max(next.end());
        }
        overlaps
    });
    common
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tree_is_allowed_only_if_all_its_files_are_of_one_time() {
        let file =
            |client, bytes: &[u8]| (Name::Region { client }, Arc::new(File::of(bytes.into())));
        let history = |client, during| {
            let (name, new) = file(client, b"new");
            let change = Change { during, edits: vec![(name, Some(new))], is_stepwise: true };
            History { client, start: [file(client, b"old")].into(), changes: vec![change] }
        };
        let histories = [history(0, 1..=2), history(1, 3..=4)];
        let times = |first: &[u8], second: &[u8]| {
            let seen = [file(0, first), file(1, second)].into();
            intersection(&histories[0].times_of(&seen), &histories[1].times_of(&seen))
        };
        assert_eq!(times(b"new", b"old"), [1..=4]);
        assert_eq!(times(b"new", b"nld"), [3..=4]);
        assert_eq!(times(b"old", b"new"), []);
        assert_eq!(times(b"new", b"odd"), []);
    }
}
