//! `twillfs repair`, which rebuilds the catalog of a pool that is not mounted.

use std::sync::Arc;

use clap::Args;

use crate::backend::LocalHost;
use crate::cli::Failure;
use crate::cli::output::{self, sanitized};
use crate::cli::pool_argument::{BackendsArgument, require_unmounted};
use crate::daemon::{self, when_released};
use crate::engine::Repair;
use crate::jobs::DataHealth;

#[derive(Args)]
pub(crate) struct RepairArguments {
    /// Show what would be lost, and change nothing
    #[arg(long)]
    dry_run: bool,

    /// Rebuild the catalog even if files, attributes or snapshots are lost
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    backends: BackendsArgument,
}

pub(crate) fn run(arguments: &RepairArguments) -> Result<DataHealth, Failure> {
    let RepairArguments { backends: BackendsArgument { directories }, dry_run, force } = arguments;
    let location = require_unmounted(directories, "unmount it and name its backends")?;
    let repair = when_released(|| Repair::prepare(Arc::new(LocalHost), directories, *dry_run))?;
    let is_lossless = repair.losses.is_empty();
    let condition = if is_lossless { DataHealth::Healthy } else { DataHealth::Damaged };

    // The losses are shown first, since nothing records them once the catalog is rebuilt.
    if !is_lossless {
        output::say("The catalog can be rebuilt only with these losses:")?;
    }
    for loss in &repair.losses {
        output::say(format_args!("  {}", sanitized(loss)))?;
    }
    if *dry_run {
        if is_lossless {
            output::say("The catalog can be rebuilt, and nothing would be lost.")?;
        }
        return Ok(condition);
    }
    if !is_lossless && !force {
        let first = match repair.lacks_backends() {
            true => "reconnect the missing backends, which may have the lost metadata, or else ",
            false => "",
        };
        return Err(Failure::Refused(format!(
            "nothing was changed; {first}save what you need with `twillfs extract`, also from snapshots, and accept the losses with --force"
        )));
    }
    repair.commit().map_err(daemon::Error::from)?;
    output::say(match is_lossless {
        true => "Rebuilt the catalog. Nothing is lost.",
        false => "Rebuilt the catalog, with those losses.",
    })?;
    output::say(format_args!("To verify the pool, run:\n  twillfs check {}", location.spelling()))?;
    Ok(condition)
}
