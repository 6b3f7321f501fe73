//! `twillfs status`, `damaged` and `history`: what is wrong, what it means, and what to type next.

mod advice;
mod all_pools;
pub(super) mod damaged;
pub(super) mod history;
mod prometheus;
pub(super) mod text;

use std::path::PathBuf;

use clap::{Args, ValueHint};

use super::pool_argument::{PoolLocation, with_engine};
use super::{Failure, output};
use crate::daemon;
use crate::jobs::DataHealth;

#[derive(Args)]
pub(crate) struct StatusArguments {
    /// Print JSON
    #[arg(long)]
    json: bool,

    /// Print metrics in the Prometheus text format
    #[arg(long, conflicts_with = "json", requires = "pool")]
    prometheus: bool,

    /// The mount point, or the backends of a pool that is not mounted [default: every mounted pool]
    #[arg(value_name = "POOL", value_hint = ValueHint::DirPath)]
    pool: Vec<PathBuf>,
}

pub(super) fn run(arguments: &StatusArguments) -> Result<DataHealth, Failure> {
    if arguments.prometheus {
        prometheus::with_liveness(&arguments.pool, || show_one_pool(arguments))
    } else if arguments.pool.is_empty() {
        all_pools::status(arguments.json)
    } else {
        show_one_pool(arguments)
    }
}

fn show_one_pool(arguments: &StatusArguments) -> Result<DataHealth, Failure> {
    let location = PoolLocation::find(&arguments.pool)?;
    let status = match &location {
        PoolLocation::Mounted(mount) => daemon::status_of(mount)?,
        PoolLocation::Unmounted(paths) => with_engine(paths, true, |engine| {
            engine.finish_inventory();
            Ok::<_, daemon::Error>(text::as_unmounted(engine.status()))
        })?,
    };
    if arguments.json {
        output::say_json(&status)?;
    } else if arguments.prometheus {
        output::say(prometheus::render(&status))?;
    } else {
        output::say(text::render(&status, &location))?;
    }
    Ok(status.data_health())
}
