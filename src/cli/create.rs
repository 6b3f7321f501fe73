//! `twillfs create`.

use std::path::PathBuf;
use std::sync::Arc;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueHint, value_parser};
use indicatif::HumanBytes;

use super::Failure;
use super::keys::new_keys::NewKeys;
use super::output::{self, count, quoted_all};
use super::risks::Risks;
use crate::backend::LocalHost;
use crate::code::{Code, Raid5Layout, Shape, max_new_width};
use crate::daemon::{self, KeySource, parse_size};
use crate::engine::{Engine, Options};
use crate::pool::{Compression, NewPool, Refusal, Settings};

/// Below this, a second parity would take half of the space or more.
const FEWEST_FOR_TWO_PARITIES: usize = 5;

#[derive(Args)]
pub(crate) struct Create {
    /// How many backends may fail; only code56 has 3 [default: 2, but 1 for code56 on fewer than five]
    #[arg(long, value_name = "1|2|3", value_parser = value_parser!(u8).range(1..=3))]
    parity: Option<u8>,

    /// The erasure code; `twillfs codes compare` helps to choose
    #[arg(long, value_parser = code(), default_value = "code56")]
    code: Code,

    /// Where code56 puts its row parities [default: left-symmetric]
    #[arg(long, value_parser = raid5_layout())]
    layout: Option<Raid5Layout>,

    /// How many backends a stripe spans [default: all, up to 17, or 18 with three parities]
    #[arg(long, value_name = "N")]
    width: Option<usize>,

    /// The size of a stripe's elements, a multiple of 4K [default: depends on the width]
    #[arg(long, value_name = "SIZE", value_parser = element_size)]
    element_size: Option<u32>,

    /// How data is compressed; zstd has the levels 1 to 19
    #[arg(long, value_name = "zstd|zstd:LEVEL|off", default_value_t = Compression::ZSTD)]
    compression: Compression,

    /// Encrypt the pool with a passphrase, and print its recovery key
    #[arg(long)]
    encrypt: bool,

    /// A file that holds the passphrase [default: ask]
    #[arg(long, value_name = "FILE", requires = "encrypt", value_hint = ValueHint::FilePath)]
    key_file: Option<PathBuf>,

    /// An extra backend, usually on an SSD, that holds only metadata; may be repeated
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    metadata: Vec<PathBuf>,

    /// Accept a backend whose files every user can read
    #[arg(long)]
    force: bool,

    /// Empty directories, one on each disk; they are created if they do not exist
    #[arg(value_name = "DIR", required = true, value_hint = ValueHint::DirPath)]
    directories: Vec<PathBuf>,
}

fn element_size(text: &str) -> Result<u32, String> {
    u32::try_from(parse_size(text)?).map_err(|_| "the element size can be a few MiB at most".into())
}

pub(super) fn code() -> impl TypedValueParser<Value = Code> {
    let names = Code::STORED.iter().map(|code| code.name());
    PossibleValuesParser::new(names).try_map(|name| name.parse())
}

fn raid5_layout() -> impl TypedValueParser<Value = Raid5Layout> {
    let names = Raid5Layout::ALL.iter().map(|layout| layout.name());
    PossibleValuesParser::new(names).try_map(|name| name.parse())
}

pub(super) fn run(arguments: &Create) -> Result<(), Failure> {
    let (shape, Create { directories, metadata, .. }) = (shape(arguments)?, arguments);
    let all_backends = [&directories[..], metadata].concat();
    Risks::of_new_backends(&all_backends, arguments.force).accept_with(&[])?;
    let settings = Settings { shape, element_bytes: arguments.element_size };
    let keys = match arguments.encrypt {
        true => NewKeys::for_new_encryption(&KeySource::new(arguments.key_file.as_deref()))?,
        false => NewKeys::default(),
    };
    let new =
        NewPool { settings, compression: arguments.compression, key_slots: keys.slots.clone() };
    let engine =
        Engine::create(Arc::new(LocalHost), directories, metadata, new, &Options::default())
            .map_err(daemon::Error::from)?;
    let status = engine.status();
    engine.close().map_err(daemon::Error::from)?;

    status.warnings.iter().for_each(output::warning);
    output::say(format_args!("Created pool {}: {shape}.", status.id))?;
    keys.show_recovery_key()?;
    Ok(output::say(format_args!(
        "It has space for {} and survives {}. To mount it, run:\n  twillfs mount {} MOUNT_POINT",
        HumanBytes(status.available_bytes),
        count(status.survives, "failure", "failures"),
        quoted_all(all_backends),
    ))?)
}

fn shape(arguments: &Create) -> Result<Shape, Failure> {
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
