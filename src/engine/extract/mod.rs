//! Copies the files out of a pool that is not mounted, to a place outside its backends.

mod attributes;
mod links;
mod salvage;
mod tree;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::open_pool::{Engine, Options};
use crate::backend::{Host, RawPath};
use crate::fs::InodeId;
use crate::jobs::Rejection;
use salvage::Salvage;

/// Copies every whole file, of a snapshot or else of the live tree, to `destination`, which must be
/// empty or not exist yet. `progress` is told the bytes done and in all.
pub(crate) fn extract(
    host: Arc<dyn Host>,
    directories: &[PathBuf],
    (snapshot, destination): (Option<&RawPath>, &Path),
    options: &Options,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<Salvage, Rejection> {
    let engine = Engine::open(host, directories, &options.read_only())?;
    let root_of = |name: &RawPath| {
        let found = engine.filesystem().snapshot(name.as_os_str());
        found.map(|it| it.root).map_err(|error| Rejection::of_snapshot(name, error))
    };
    let source = snapshot.map_or(Ok(InodeId::ROOT), root_of)?;
    let root = prepare(&engine, destination)?;
    let mut salvage = Salvage::new(engine.status());
    tree::copy(engine.filesystem(), (source, &root), &mut salvage, progress).map_err(
        |(path, cause)| Rejection::Destination { path: RawPath(destination.join(path)), cause },
    )?;
    engine.close()?;
    Ok(salvage)
}

fn prepare(engine: &Engine, destination: &Path) -> Result<File, Rejection> {
    let path = RawPath(destination.to_owned());
    let unwritable = |cause| Rejection::Destination { path: path.clone(), cause };
    let resolved = engine.pool().host().resolve(destination).map_err(unwritable)?;
    if let Some(member) =
        engine.pool().members().iter().find(|member| resolved.starts_with(member.path()))
    {
        let backend = RawPath(member.path());
        return Err(Rejection::Impossible(format!(
            "{path} is inside the backend {backend}; extract to another place"
        )));
    }
    std::fs::create_dir_all(destination).map_err(unwritable)?;
    if std::fs::read_dir(destination).map_err(unwritable)?.next().is_some() {
        return Err(Rejection::Impossible(format!(
            "{path} is not empty; extract to an empty or new directory"
        )));
    }
    File::open(destination).map_err(unwritable)
}
