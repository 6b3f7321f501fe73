//! Telling whether a directory is a view of this mount, through whatever union or network filesystem.
//!
//! A name that exists nowhere is looked up in the directory. If the lookup arrives here, the directory
//! leads to this mount. Nothing is written.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use parking_lot::Mutex;

use crate::backend::{Host, LocalHost};

const PREFIX: &str = ".twillfs-probe-";

/// The names that are being looked up, each with whether its lookup has arrived.
#[derive(Default)]
pub(crate) struct Probes(Mutex<HashMap<OsString, bool>>);

impl Probes {
    pub fn is_reached_through(&self, directory: &Path) -> bool {
        let name = OsString::from(format!("{PREFIX}{:016x}", LocalHost.random()));
        self.0.lock().insert(name.clone(), false);
        // The lookup is meant to fail.
        _ = directory.join(&name).symlink_metadata();
        self.0.lock().remove(&name) == Some(true)
    }

    pub fn note_lookup(&self, name: &OsStr) {
        if name.as_bytes().starts_with(PREFIX.as_bytes())
            && let Some(has_arrived) = self.0.lock().get_mut(name)
        {
            *has_arrived = true;
        }
    }
}
