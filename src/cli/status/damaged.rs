//! `twillfs damaged`, which prints each path as it arrives, so that the list can have any length.

use std::ops::ControlFlow;

use serde_json::json;

use crate::backend::RawPath;
use crate::cli::pool_argument::{ListArguments, PoolLocation, with_engine};
use crate::cli::{Failure, output};
use crate::daemon::{Call, Client};
use crate::jobs::DataHealth;

pub(crate) fn run(ListArguments { json, pool }: &ListArguments) -> Result<DataHealth, Failure> {
    // In JSON the last path is not printed yet, since only the next shows that it needs a comma.
    let (mut last, mut printed) = (None, Ok(()));
    let mut print_path = |path: RawPath| match last.replace(json!(path)) {
        _ if !json => output::say(path),
        None => output::say("{\n  \"damaged_files\": ["),
        Some(previous) => output::say(format_args!("    {previous},")),
    };
    let mut print = |page: Vec<RawPath>| {
        if printed.is_ok() {
            printed = page.into_iter().try_for_each(&mut print_path);
        }
        if printed.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    };
    match pool.location()? {
        PoolLocation::Mounted(mount) => {
            Client::connect(&mount)?.call_for_many(&Call::DamagedFiles, |page| _ = print(page))?
        }
        PoolLocation::Unmounted(paths) => {
            with_engine(paths, &pool.key, true, |engine| engine.damaged_files(print))?
        }
    }
    printed?;
    match &last {
        _ if !json => {}
        None => output::say("{\n  \"damaged_files\": []\n}")?,
        Some(last) => output::say(format_args!("    {last}\n  ]\n}}"))?,
    }
    Ok(if last.is_some() { DataHealth::Damaged } else { DataHealth::Healthy })
}
