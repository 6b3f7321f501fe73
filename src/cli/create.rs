//! `twillfs create`.

use std::sync::Arc;

use indicatif::HumanBytes;

use super::jobs::submit as change;
use super::output::{self, count, quoted_all};
use super::{Failure, grammar};
use crate::backend::LocalHost;
use crate::code::{Code, Shape, max_new_width};
use crate::daemon;
use crate::engine::{Engine, Options};
use crate::pool::{Refusal, Settings, refuse_if_readable_by_all};

/// Below this, a second parity would take half of the space or more.
const FEWEST_FOR_TWO_PARITIES: usize = 5;

pub(super) fn run(arguments: &grammar::Create) -> Result<(), Failure> {
    let shape = shape(arguments)?;
    let element_bytes = arguments.element_size;
    let settings = Settings { shape, element_bytes };
    let (host, grammar::Create { directories, metadata, .. }) = (Arc::new(LocalHost), arguments);
    let exposed = directories.iter().chain(metadata).map(|path| refuse_if_readable_by_all(path));
    let risks: Vec<_> = exposed.filter_map(Result::err).map(|it| it.to_string()).collect();
    change::accept_risks(&risks, arguments.force)?;
    let engine = Engine::create(host, directories, metadata, settings, &Options::default())
        .map_err(daemon::Error::from)?;
    let status = engine.status();
    engine.close().map_err(daemon::Error::from)?;

    status.warnings.iter().for_each(output::warning);
    output::say(format_args!("Created pool {}: {shape}.", status.id))?;
    Ok(output::say(format_args!(
        "It has room for {} and survives {}. To mount it, run:\n  twillfs mount {} MOUNT_POINT",
        HumanBytes(status.available_bytes),
        count(status.survives, "failure", "failures"),
        quoted_all([&directories[..], metadata].concat()),
    ))?)
}

fn shape(arguments: &grammar::Create) -> Result<Shape, Failure> {
    let (code, backends) = (arguments.code, arguments.directories.len());
    if backends < 2 {
        return Err(daemon::Error::from(Refusal::MemberCount(backends)).into());
    }
    if arguments.layout.is_some() && code != Code::Code56 {
        return Err(Failure::Usage(format!("only code56 has a --layout; leave it out for {code}")));
    }
    let is_small = code == Code::Code56 && backends < FEWEST_FOR_TWO_PARITIES;
    let parity = arguments.parity.map_or(if is_small { 1 } else { 2 }, usize::from);
    let widest_within =
        |limit| Shape::widths(code, parity).into_iter().rfind(|&width| width <= limit);
    let max_width = max_new_width(parity);
    let width = match arguments.width {
        Some(width) if width > max_width => {
            return Err(Failure::Refused(format!(
                "a stripe spans 2 to {max_width} backends; lower --width"
            )));
        }
        Some(width) => width,
        None if backends > max_width => widest_within(max_width).unwrap_or(max_width),
        None => backends,
    };
    Shape::new(code, arguments.layout.unwrap_or_default(), width, parity).map_err(|error| {
        let fitting = widest_within(backends.min(max_width));
        Failure::Refused(match fitting.filter(|_| arguments.width.is_none()) {
            Some(width) => {
                format!("{error}. With --width {width}, stripes spread over all {backends}")
            }
            None => error.to_string(),
        })
    })
}
