//! `twillfs snapshot delete`, and which of its words name snapshots.
//!
//! To the parser, `--name` takes one value, so that it cannot swallow a pool that follows it. The
//! further names in `POOL --name A B C` thus arrive among the pool's words.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{ArgMatches, Args, Command, FromArgMatches};

use super::names::{required, take_further_names, take_names};
use crate::backend::RawPath;
use crate::cli::Failure;
use crate::cli::jobs::submit::JobArguments;
use crate::cli::risks::Risks;
use crate::jobs::{Request, SnapshotSelection};

pub(crate) struct DeleteArguments {
    options: Options,
    /// How many of the pool's words were typed before the first `--name`.
    leading_words: usize,
}

#[derive(Args)]
struct Options {
    /// A snapshot to delete; after the pool, more names may follow this one
    #[arg(long)]
    name: Vec<OsString>,

    /// Delete this snapshot and all older ones
    #[arg(long, value_name = "NAME", conflicts_with = "name")]
    through: Option<OsString>,

    #[command(flatten)]
    job: JobArguments,
}

impl DeleteArguments {
    pub(super) fn run(self) -> Result<(), Failure> {
        let Options { name: mut names, through, mut job } = self.options;
        let words = &mut job.pool.words;
        names.extend(take_further_names(words, self.leading_words)?);
        let is_range = through.is_some();
        let mut names = names.into_iter();
        let [first] = take_names(words, [through.or_else(|| names.next())])?;
        let first = required(first, "--name or --through")?;
        let selection = if is_range {
            SnapshotSelection::Through(first)
        } else {
            let others = names.map(PathBuf::from).map(RawPath);
            SnapshotSelection::Named([first].into_iter().chain(others).collect())
        };
        job.run(Request::DeleteSnapshots(selection), &Risks::default())
    }
}

impl FromArgMatches for DeleteArguments {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let (words, name) = (matches.indices_of("words"), matches.index_of("name"));
        let is_leading = |word: &usize| name.is_some_and(|name| *word < name);
        let leading_words = words.into_iter().flatten().filter(is_leading).count();
        Ok(Self { options: Options::from_arg_matches(matches)?, leading_words })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|parsed| *self = parsed)
    }
}

impl Args for DeleteArguments {
    fn augment_args(command: Command) -> Command {
        Options::augment_args(command)
    }

    fn augment_args_for_update(command: Command) -> Command {
        Options::augment_args_for_update(command)
    }
}
