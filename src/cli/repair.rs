//! `twillfs repair`, which rebuilds the catalog of a pool that is not mounted.

use std::sync::Arc;

use super::output::{self, inert};
use super::target::unmounted;
use super::{Failure, grammar};
use crate::backend::LocalHost;
use crate::daemon::when_released;
use crate::engine::{self, Consent, Repair};
use crate::jobs::Condition;

pub(super) fn run(arguments: &grammar::Repair) -> Result<Condition, Failure> {
    let grammar::Repair { directories, dry_run, force } = arguments;
    let target = unmounted(directories, "unmount it and name its backends")?;
    let consent = match (dry_run, force) {
        (true, _) => Consent::Never,
        (_, true) => Consent::Always,
        _ => Consent::IfNothingIsLost,
    };
    let Repair { is_done, losses, lacks_backends } =
        when_released(|| engine::repair(Arc::new(LocalHost), directories, consent))?;

    output::say(match (is_done, losses.is_empty()) {
        (true, true) => "Rebuilt the catalog. Nothing is lost.",
        (true, false) => "Rebuilt the catalog, with these losses:",
        (false, true) => "The catalog can be rebuilt, and nothing would be lost.",
        (false, false) => "The catalog can be rebuilt only with these losses:",
    })?;
    losses
        .iter()
        .try_for_each(|loss| output::say(format_args!("  {}", inert(&loss.to_string()))))?;
    if is_done {
        output::say(format_args!(
            "To verify the pool, run:\n  twillfs check {}",
            target.spelling()
        ))?;
    } else if !dry_run {
        let first = match lacks_backends {
            true => "reconnect the missing backends, which may have the lost rows, or else ",
            false => "",
        };
        return Err(Failure::Refused(format!(
            "nothing was changed; {first}save what you need with `twillfs extract`, also from snapshots, and accept the losses with --force"
        )));
    }
    Ok(if losses.is_empty() { Condition::Whole } else { Condition::Damaged })
}
