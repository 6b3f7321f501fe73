//! The names of files within a backend.

use std::fmt;
use std::sync::Arc;

/// A file's path within a backend, and how it is best accessed.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct FileName {
    path: Arc<str>,
    pub(super) cached: bool,
}

impl FileName {
    /// A file that gains nothing from the operating system's cache.
    pub(crate) fn direct(path: &str) -> Self {
        Self { path: path.into(), cached: false }
    }

    /// A file that is read and written in small scattered pieces.
    pub(crate) fn cached(path: &str) -> Self {
        Self { path: path.into(), cached: true }
    }

    /// The path, with `/` between its parts.
    pub(crate) fn as_str(&self) -> &str {
        &self.path
    }

    /// The directory that holds the file.
    pub(crate) fn directory(&self) -> &str {
        split_name(&self.path).0
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.path)
    }
}

/// Splits a path within a backend into its directory and its last part.
pub(super) fn split_name(name: &str) -> (&str, &str) {
    name.rsplit_once('/').unwrap_or(("", name))
}
