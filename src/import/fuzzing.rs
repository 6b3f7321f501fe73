//! A real journal, and what an import does with one, with no mount and no source.

use std::path::{Component, Path};

use rustix::fs::{IFlags, Timestamps};

use super::destination::Journal;
use super::inode::{Attributes, DirectoryTree, ROOT};
use super::plan::Directories;
use super::scan::{Listing, Pattern, SourceDirectory};

const DESTINATION: &str = "/pool";

/// The journal of a move from two sources.
pub(crate) fn real_journal() -> Journal {
    let mut journal = merge(Journal::default()).journal;
    (journal.sources, journal.moves) = (vec!["/a".into(), "/b".into()], true);
    journal.first_inode = 1000;
    journal.excludes = vec!["/old/**/[a-c]*.tmp".into()];
    // Planning leaves these out for root.
    journal.final_attributes_mut(1).permissions = Some(0o500);
    journal
}

/// Plans the same move again from `journal`, and visits its directories as the last step of an import does.
pub(crate) fn resume(journal: Journal) {
    let journal = merge(journal).journal;
    for pattern in journal.excludes.iter().filter_map(|text| Pattern::new(text.clone()).ok()) {
        pattern.matches(b"old/films/a.tmp", false);
    }
    for id in ROOT + 1..journal.tree.count() {
        let path = journal.tree.path(Path::new(DESTINATION), id);
        let mut names = path.strip_prefix(DESTINATION).expect("it is below the root").components();
        assert!(names.all(|name| matches!(name, Component::Normal(_))), "{path:?} leads out");
        let finals = journal.final_attributes(id);
        _ = (Timestamps::from(finals.times), finals.final_permissions(0o755));
    }
    assert!(Journal::decode(&journal.encode()).is_some(), "the next run would refuse it");
}

fn merge(journal: Journal) -> Directories {
    let listings = [
        listing(&[(ROOT, "films"), (1, "old"), (2, "a")]),
        listing(&[(ROOT, "b"), (ROOT, "films"), (2, "new")]),
    ];
    Directories::merge(&listings, journal, &mut None)
        .expect("only a destination that exists can fail")
}

/// A source with these directories, each after the number of its parent.
fn listing(directories: &[(usize, &str)]) -> Listing {
    let mut tree = DirectoryTree::default();
    for (parent, name) in directories {
        tree.add(*parent, name.into());
    }
    let attributes = || Attributes::bare(0o755, IFlags::APPEND);
    let directory = |_| SourceDirectory {
        attributes: attributes(),
        allows_removal: true,
        is_kept: false.into(),
    };
    Listing { directories: (0..tree.count()).map(directory).collect(), tree, files: Vec::new() }
}
