//! `twillfs status`, `damaged` and `history`: what is wrong, what it means, and what to type next.

mod advice;
pub(super) mod damaged;
pub(super) mod history;
mod locked;
mod prometheus;
pub(super) mod text;

use std::collections::BTreeMap;
use std::path::PathBuf;

use clap::{Args, ValueHint};
use serde::Serialize;

use super::keys::argument::KeyArgument;
use super::pool_argument::{PoolLocation, read_labels, with_engine};
use super::{Failure, output};
use crate::backend::RawPath;
use crate::daemon::{self, MountTable};
use crate::jobs::{DataHealth, EncryptionState, Status};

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

    #[command(flatten)]
    key: KeyArgument,
}

pub(super) fn run(arguments: &StatusArguments) -> Result<DataHealth, Failure> {
    if arguments.prometheus {
        prometheus::with_liveness(&arguments.pool, || show_one_pool(arguments))
    } else if arguments.pool.is_empty() {
        show_all_pools(arguments.json)
    } else {
        show_one_pool(arguments)
    }
}

fn show_one_pool(arguments: &StatusArguments) -> Result<DataHealth, Failure> {
    let location = PoolLocation::find_with_key(&arguments.pool, &arguments.key)?;
    if let PoolLocation::Unmounted(paths) = location
        && !arguments.prometheus
        && arguments.key.source().given()?.is_none()
        && let labels = read_labels(paths)?
        && labels.encryption == EncryptionState::Locked
    {
        match arguments.json {
            true => output::say_json(&labels)?,
            false => output::say(locked::render(&labels, &location.spelling()))?,
        }
        return Ok(labels.data_health());
    }
    let status = match &location {
        PoolLocation::Mounted(mount) => daemon::status_of(mount)?,
        PoolLocation::Unmounted(paths) => with_engine(paths, &arguments.key, true, |engine| {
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

#[derive(Serialize)]
struct MountedPool {
    mount_point: RawPath,
    #[serde(flatten)]
    status: Status,
}

/// Returns the worst condition. A pool that does not answer fails the command after the rest are
/// shown. A pool that this user may not access gets only a warning.
fn show_all_pools(json: bool) -> Result<DataHealth, Failure> {
    let (table, mut pools, mut has_failed) = (MountTable::read()?, Vec::new(), false);
    for mount in table.pools() {
        let status = match daemon::status_of(mount) {
            Ok(status) => status,
            Err(refusal @ daemon::Error::NotOwner(..)) => {
                output::warning(refusal);
                continue;
            }
            Err(error) => {
                output::error(error);
                has_failed = true;
                continue;
            }
        };
        let mount_point = RawPath(mount.path.clone());
        if !json {
            let gap = if pools.is_empty() { "" } else { "\n" };
            let report = text::render(&status, &PoolLocation::Mounted(mount.clone()));
            output::say(format_args!("{gap}mount     {mount_point}\n{report}"))?;
        }
        pools.push(MountedPool { mount_point, status });
    }
    let worst = pools.iter().map(|pool| pool.status.data_health()).max();
    if json {
        output::say_json(&BTreeMap::from([("pools", pools)]))?;
    } else if table.pools().next().is_none() {
        output::say("No pool is mounted. To see one that is not, run: twillfs status DIR...")?;
    }
    if has_failed { Err(Failure::Reported(1)) } else { Ok(worst.unwrap_or(DataHealth::Healthy)) }
}
