//! `twillfs status` with no pool named, which shows every mounted pool.

use serde::Serialize;

use super::text;
use crate::backend::RawPath;
use crate::cli::pool_argument::PoolLocation;
use crate::cli::{Failure, output};
use crate::daemon::{self, MountTable};
use crate::jobs::{DataHealth, Status};

#[derive(Serialize)]
struct Answer {
    pools: Vec<MountedPool>,
}

#[derive(Serialize)]
struct MountedPool {
    mount_point: RawPath,
    #[serde(flatten)]
    status: Status,
}

/// Returns the worst condition. A pool that does not answer fails the command after the rest are
/// shown. A pool that this user may not access gets only a warning.
pub(crate) fn status(json: bool) -> Result<DataHealth, Failure> {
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
        output::say_json(&Answer { pools })?;
    } else if table.pools().next().is_none() {
        output::say("No pool is mounted. To see one that is not, run: twillfs status DIR...")?;
    }
    if has_failed { Err(Failure::Reported(1)) } else { Ok(worst.unwrap_or(DataHealth::Healthy)) }
}
