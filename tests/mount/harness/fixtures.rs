//! The archived pools in `tests/data/pools`.

use std::path::{Path, PathBuf};

pub(crate) fn archive(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/data/pools/{name}.tar.xz"))
}
