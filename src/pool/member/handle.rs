//! How a member's directory is reached: held open and locked, or opened anew for each request.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;

use crate::backend::{Backend, Host};
use crate::pool::label::slots::LabelError;

#[derive(Clone)]
pub(in crate::pool) enum Handle {
    /// Open and locked, as a member must be in order to take writes.
    Held(Arc<dyn Backend>),
    /// For a member that has been set aside and can still be read. It holds no descriptor and no
    /// lock between requests, so its disk can be unmounted. Reading needs no lock, because all that
    /// is read is verified against checksums.
    ByPath { host: Arc<dyn Host>, path: PathBuf, identity: u64 },
}

impl Handle {
    /// The directory, for one request. It may block, so callers are on the member's own threads.
    pub(in crate::pool) fn open(self) -> io::Result<Arc<dyn Backend>> {
        let (opened, identity) = match self {
            Self::Held(backend) => return Ok(backend),
            Self::ByPath { host, path, identity } => (host.open(&path), identity),
        };
        match opened.and_then(|backend| Ok((backend.identity()?, backend))) {
            Ok((found, backend)) if found == identity => Ok(backend),
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Err(io::Error::new(ErrorKind::NotFound, LabelError::Absent.to_string())),
        }
    }
}
