//! `twillfs create`.

use std::sync::Arc;

use indicatif::HumanBytes;

use super::output::{self, count, quoted};
use super::{Failure, grammar};
use crate::backend::LocalHost;
use crate::code::{Code, Shape};
use crate::daemon::{self};
use crate::jobs::{Engine, Options};
use crate::pool::{Refusal, Settings};

/// One more is kept for the promotion of a stripe this wide.
const WIDEST: usize = 17;

/// Below this, a second parity would take half of the space or more.
const FEWEST_FOR_TWO_PARITIES: usize = 5;

pub(super) fn run(arguments: &grammar::Create) -> Result<(), Failure> {
    let shape = shape(arguments)?;
    // A size that is too large for the field is refused like any other that is too large.
    let element_bytes = arguments
        .element_size
        .map(|bytes| bytes.try_into().unwrap_or(u32::MAX));
    let settings = Settings {
        shape,
        element_bytes,
    };
    let engine = Engine::create(
        Arc::new(LocalHost),
        &arguments.directories,
        settings,
        &Options::default(),
    )
    .map_err(daemon::Error::from)?;
    let status = engine.status();
    engine.close().map_err(daemon::Error::from)?;

    status.warnings.iter().for_each(output::warning);
    let directories: Vec<_> = arguments
        .directories
        .iter()
        .map(|path| quoted(path))
        .collect();
    Ok(output::say(format_args!(
        "Created pool {}: {shape}.\nIt has room for {} and survives {}. To mount it, run:\n  twillfs mount {} MOUNT_POINT",
        status.id,
        HumanBytes(status.available_bytes),
        count(shape.parity(), "failure", "failures"),
        directories.join(" "),
    ))?)
}

fn shape(arguments: &grammar::Create) -> Result<Shape, Failure> {
    let (code, backends) = (arguments.code, arguments.directories.len());
    if backends < 2 {
        return Err(daemon::Error::from(Refusal::MemberCount(backends)).into());
    }
    if arguments.layout.is_some() && code != Code::Code56 {
        return Err(Failure::Usage(format!(
            "only code56 has a --layout; leave it out for {code}"
        )));
    }
    let is_small = code == Code::Code56 && backends < FEWEST_FOR_TWO_PARITIES;
    let parity = arguments
        .parity
        .map_or(if is_small { 1 } else { 2 }, usize::from);
    let widest_within = |limit| {
        Shape::widths(code, parity)
            .into_iter()
            .rfind(|&width| width <= limit)
    };
    let width = match arguments.width {
        Some(width) if width > WIDEST => {
            return Err(Failure::Refused(format!(
                "a stripe spans 2 to {WIDEST} backends; lower --width"
            )));
        }
        Some(width) => width,
        None if backends > WIDEST => widest_within(WIDEST).unwrap_or(WIDEST),
        None => backends,
    };
    Shape::new(code, arguments.layout.unwrap_or_default(), width, parity).map_err(|error| {
        Failure::Refused(match widest_within(backends.min(WIDEST)) {
            Some(width) => {
                format!("{error}. With --width {width}, stripes still spread over all {backends}")
            }
            None => format!("{error}. Give more backends, or choose another code or parity"),
        })
    })
}
