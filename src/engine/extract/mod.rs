//! Copies the files out of a pool that is not mounted, to a place outside its backends.

mod attributes;
mod destination;
mod links;
mod report;
mod tree;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::open_pool::{Engine, Options};
use crate::backend::{Host, RawPath};
use crate::fs::InodeId;
use crate::jobs::Rejection;
use destination::{Destination, DestinationError};
use report::ExtractReport;

/// Copies every intact file, of a snapshot or else of the live tree, to `destination`, which must
/// be empty or not exist yet. `progress` is told the bytes done and the total.
///
/// The copy of a snapshot stays private, since it has permissions that may have been revoked since.
pub(crate) fn extract(
    host: Arc<dyn Host>,
    directories: &[PathBuf],
    (snapshot, destination): (Option<&RawPath>, &Path),
    options: &Options,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<ExtractReport, Rejection> {
    let engine = Engine::open(host, directories, &options.read_only())?;
    let root_of = |name: &RawPath| {
        let found = engine.filesystem().snapshot(name.as_os_str());
        found.map(|snapshot| snapshot.root).map_err(|error| Rejection::of_snapshot(name, error))
    };
    let source = snapshot.map_or(Ok(InodeId::ROOT), root_of)?;
    let target = prepare(&engine, destination)?;
    let (fs, mut report) = (engine.filesystem(), ExtractReport::new(engine.status()));
    let failed = |path, cause| Rejection::Destination { path: RawPath(path), cause };
    tree::copy(fs, (source, &target.root), &mut report, progress)
        .map_err(|(path, cause)| failed(destination.join(path), cause))?;
    let published = match fs.attributes(source) {
        Ok(_) if snapshot.is_some() => Ok(()),
        Ok(top) => target.publish(fs, top, &mut report),
        Err(error) => Err(std::io::Error::other(error)),
    };
    if let Err(error) = published {
        report.warn(destination, "permissions not set, so it stays private", &error);
    }
    rustix::fs::syncfs(&target.root).map_err(|errno| failed(destination.into(), errno.into()))?;
    engine.close()?;
    Ok(report)
}

fn prepare(engine: &Engine, destination: &Path) -> Result<Destination, Rejection> {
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
    Destination::claim(destination, &resolved).map_err(|reason| match reason {
        DestinationError::Io(cause) => unwritable(cause),
        reason => Rejection::Impossible(format!("{path} {reason}")),
    })
}
