//! A real journal, and what an import does with one, with no mount and no source.

use std::path::{Component, Path};

use rustix::fs::{IFlags, Timestamps};

use super::attributes::Attributes;
use super::exclusions::Pattern;
use super::journal::Journal;
use super::plan::Directories;
use super::survey::{Folder, Listing};
use super::tree::{ROOT, Tree};

const DESTINATION: &str = "/pool";

/// That of a move from two sources.
pub(crate) fn real_journal() -> Journal {
    let mut journal = merge(Journal::default()).journal;
    (journal.sources, journal.moves) = (vec!["/a".into(), "/b".into()], true);
    journal.first_inode = 1000;
    journal.excludes = vec!["/old/**/[a-c]*.tmp".into()];
    // Planning leaves these out for root.
    journal.finish_mut(1).permissions = Some(0o500);
    journal
}

/// Plans the same move again from `journal`, and goes through its directories as the end does.
pub(crate) fn resume(journal: Journal) {
    let journal = merge(journal).journal;
    for pattern in journal.excludes.iter().filter_map(|text| Pattern::new(text.clone()).ok()) {
        pattern.matches(b"old/films/a.tmp", false);
    }
    for id in ROOT + 1..journal.tree.count() {
        let path = journal.tree.path(Path::new(DESTINATION), id);
        let mut names = path.strip_prefix(DESTINATION).expect("it is below the root").components();
        assert!(names.all(|name| matches!(name, Component::Normal(_))), "{path:?} leads out");
        let finish = journal.finish(id);
        _ = (Timestamps::from(finish.times), finish.final_permissions(0o755));
    }
    assert!(Journal::decode(&journal.encode()).is_some(), "the next run would refuse it");
}

fn merge(journal: Journal) -> Directories {
    let listings = [
        listing(&[(ROOT, "films"), (1, "old"), (2, "a")]),
        listing(&[(ROOT, "b"), (ROOT, "films"), (2, "new")]),
    ];
    Directories::merge(&listings, journal, Path::new(DESTINATION), &|_| true, &mut None)
        .expect("only a destination that exists can fail")
}

/// A source with these directories, each after the number of its parent.
fn listing(directories: &[(usize, &str)]) -> Listing {
    let mut tree = Tree::default();
    for (parent, name) in directories {
        tree.add(*parent, name.into());
    }
    let attributes = || Attributes::bare(0o755, IFlags::APPEND);
    let folder = |_| Folder { attributes: attributes(), lets_entries_go: true, stays: false };
    Listing { folders: (0..tree.count()).map(folder).collect(), tree, entries: Vec::new() }
}
