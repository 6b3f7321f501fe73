//! `twillfs add`, `remove`, `replace` and `convert`, which change a pool's backends or how it
//! stores data.

use std::path::{Path, PathBuf};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueHint, value_parser};

use super::submit::JobArguments;
use crate::backend::RawPath;
use crate::cli::Failure;
use crate::cli::create::code;
use crate::cli::keys::new_keys::NewKeys;
use crate::cli::pool_argument::PoolLocation;
use crate::cli::risks::Risks;
use crate::code::Code;
use crate::daemon::{Client, MountTable};
use crate::jobs::{BackendSelector, FramingChange, Purpose, Request};
use crate::pool::Compression;

#[derive(Args)]
pub(crate) struct Add {
    /// Empty directories; they are created if they do not exist
    #[arg(long, value_name = "DIR", required = true, num_args = 1.., value_hint = ValueHint::DirPath)]
    backend: Vec<PathBuf>,

    /// What the backends are for [default: capacity, but the first is for parity if the pool has one parity]
    #[arg(long = "as", value_parser = purpose(&["parity", "capacity", "spare", "metadata"]))]
    purpose: Option<Purpose>,

    /// Accept a backend that lowers redundancy, is on the system disk, or that every user can read
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    job: JobArguments,
}

#[derive(Args)]
pub(crate) struct Remove {
    /// The backend, by its path or its id
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    backend: PathBuf,

    /// What the pool gives up
    #[arg(long = "as", value_parser = purpose(&["parity", "capacity"]), default_value = "capacity")]
    purpose: Purpose,

    #[command(flatten)]
    job: JobArguments,
}

#[derive(Args)]
pub(crate) struct Replace {
    /// The backend to replace, by its path or its id; it may be missing
    #[arg(long, value_name = "OLD", value_hint = ValueHint::DirPath)]
    backend: PathBuf,

    /// An empty directory or a spare; it may be the old path, now empty
    #[arg(long, value_name = "NEW", value_hint = ValueHint::DirPath)]
    with: PathBuf,

    /// Accept a backend that lowers redundancy, is on the system disk, or that every user can read
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    job: JobArguments,
}

#[derive(Args)]
pub(crate) struct Convert {
    /// The new erasure code
    #[arg(long, value_parser = code())]
    code: Option<Code>,

    /// How many backends may fail from now on
    #[arg(long, value_name = "1|2|3", value_parser = value_parser!(u8).range(1..=3))]
    parity: Option<u8>,

    /// How many backends a stripe spans from now on
    #[arg(long, value_name = "N")]
    width: Option<usize>,

    /// How data is compressed from now on; zstd has the levels 1 to 19
    #[arg(long, value_name = "zstd|zstd:LEVEL|off")]
    compression: Option<Compression>,

    /// Encrypt the pool with a new passphrase, and print its recovery key; this cannot be undone
    #[arg(long)]
    encrypt: bool,

    #[command(flatten)]
    job: JobArguments,
}

fn purpose(names: &[&'static str]) -> impl TypedValueParser<Value = Purpose> {
    PossibleValuesParser::new(names).map(|name| match name.as_str() {
        "parity" => Purpose::Parity,
        "capacity" => Purpose::Capacity,
        "metadata" => Purpose::Metadata,
        _ => Purpose::Spare,
    })
}

pub(crate) fn add(Add { backend, purpose, force, job }: Add) -> Result<(), Failure> {
    let table = MountTable::read()?;
    let paths: Vec<_> = backend.iter().map(|path| table.resolve(path)).collect::<Result<_, _>>()?;
    let risks = Risks::of_new_backends(&paths, force);
    job.run(Request::Add { backends: paths.into_iter().map(RawPath).collect(), purpose }, &risks)
}

pub(crate) fn remove(Remove { backend, purpose, job }: Remove) -> Result<(), Failure> {
    job.run(Request::Remove { backend: select(&backend, &job)?, purpose }, &Risks::default())
}

pub(crate) fn replace(Replace { backend, with, force, job }: Replace) -> Result<(), Failure> {
    let (old, new) = (select(&backend, &job)?, MountTable::read()?.resolve(&with)?);
    let risks = Risks::of_new_backends(&[&new], force);
    job.run(Request::Replace { old, new: RawPath(new) }, &risks)
}

pub(crate) fn convert(arguments: Convert) -> Result<(), Failure> {
    let Convert { code, parity, width, compression, encrypt, job } = arguments;
    // In a pool that has its keys already, `--encrypt` only resumes the conversion.
    let keys = match encrypt && job.location()?.key_slots()?.is_empty() {
        false => NewKeys::default(),
        // A dry run asks for no passphrase, and its key is thrown away.
        true if job.dry_run => NewKeys::recovery()?,
        true => NewKeys::for_new_encryption(job.pool.key.source())?,
    };
    let (parity, key_slots) = (parity.map(usize::from), keys.slots.clone());
    let framing = FramingChange { compression, key_slots };
    job.run_with_keys(Request::Convert { code, parity, width, framing }, &keys)
}

/// Selects a backend. If possible its path is not looked up, as it may be leaving because it hangs.
fn select(typed: &Path, job: &JobArguments) -> Result<BackendSelector, Failure> {
    if let PoolLocation::Mounted(mount) = job.location()? {
        let path = RawPath(std::path::absolute(typed)?);
        let mut backends = Client::connect(&mount)?.status()?.backends;
        backends.retain(|backend| backend.path == path);
        if let [only] = &backends[..] {
            return Ok(BackendSelector::new(Path::new(&only.id)));
        }
    }
    Ok(BackendSelector::new(typed))
}
