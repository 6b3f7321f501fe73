//! `twillfs damaged`, which prints each path as it arrives, so that the list can have any length.

use std::io;
use std::ops::ControlFlow;

use crate::backend::RawPath;
use crate::cli::pool_argument::{ListArguments, PoolLocation, with_engine};
use crate::cli::{Failure, output};
use crate::daemon::Client;
use crate::jobs::DataHealth;

pub(crate) fn run(arguments: &ListArguments) -> Result<DataHealth, Failure> {
    let mut printer = Printer { is_json: arguments.json, last: None };
    let mut printed = Ok(());
    let mut print = |page: Vec<RawPath>| {
        if printed.is_ok() {
            printed = page.into_iter().try_for_each(|path| printer.add(path));
        }
        if printed.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    };
    match PoolLocation::find(&arguments.pool.words)? {
        PoolLocation::Mounted(mount) => {
            Client::connect(&mount)?.damaged_files(|page| _ = print(page))?
        }
        PoolLocation::Unmounted(paths) => {
            with_engine(paths, true, |engine| engine.damaged_files(print))?
        }
    }
    printed?;
    Ok(printer.finish()?)
}

struct Printer {
    is_json: bool,
    /// In JSON it is not printed yet, since only the next path shows that it needs a comma.
    last: Option<RawPath>,
}

impl Printer {
    fn add(&mut self, path: RawPath) -> io::Result<()> {
        match &self.last {
            _ if !self.is_json => output::say(&path)?,
            None => output::say("{\n  \"damaged_files\": [")?,
            Some(last) => output::say(format_args!("    {},", serde_json::to_string(last)?))?,
        }
        self.last = Some(path);
        Ok(())
    }

    fn finish(self) -> io::Result<DataHealth> {
        match &self.last {
            _ if !self.is_json => {}
            None => output::say("{\n  \"damaged_files\": []\n}")?,
            Some(last) => {
                output::say(format_args!("    {}\n  ]\n}}", serde_json::to_string(last)?))?
            }
        }
        Ok(if self.last.is_some() { DataHealth::Damaged } else { DataHealth::Healthy })
    }
}
