//! A mount's source: its backends, as fstab spells them.
//!
//! That is `DIR:DIR:...`, or the same after `pool=`. systemd requires whatever is mounted above a
//! source that starts with a slash, so only the second form boots when the first disk is dead.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::daemon::is_backend;

const PREFIX: &str = "pool=";

/// The kernel takes no longer name.
const LIMIT_BYTES: usize = 4000;

pub(crate) struct Source {
    /// Absolute paths.
    pub directories: Vec<PathBuf>,
    has_prefix: bool,
}

impl Source {
    /// Takes the arguments of `twillfs mount`: directories, or one word that starts with `pool=`.
    pub fn new(arguments: &[PathBuf]) -> io::Result<Self> {
        let listed = match arguments {
            [word] => without_prefix(word.as_os_str()).filter(|_| !is_backend(word)).map(split),
            _ => None,
        };
        let absolute = |directory| {
            std::path::absolute(directory).map_err(|error| {
                let remedy = "write the source as pool=DIR:DIR:...";
                io::Error::other(format!("a backend's path cannot be used ({error}); {remedy}"))
            })
        };
        let directories = listed.as_deref().unwrap_or(arguments).iter().map(absolute);
        Ok(Self {
            directories: directories.collect::<Result<_, _>>()?,
            has_prefix: listed.is_some(),
        })
    }

    /// The arguments of `twillfs mount` that mean what `source` does in fstab.
    pub fn arguments(source: &OsStr) -> Vec<PathBuf> {
        if without_prefix(source).is_some() {
            vec![source.into()]
        } else {
            split(source.as_bytes())
        }
    }

    /// The name in the mount table. It has no colon, by which `df -l` would take the pool for remote.
    pub fn name(&self) -> String {
        let names: Vec<_> = self.directories.iter().map(|path| path.to_string_lossy()).collect();
        let mut name = [if self.has_prefix { PREFIX } else { "" }, &names.join("+")]
            .concat()
            .replace(':', "%3A");
        name.truncate(name.floor_char_boundary(LIMIT_BYTES));
        name
    }
}

fn without_prefix(source: &OsStr) -> Option<&[u8]> {
    source.as_bytes().strip_prefix(PREFIX.as_bytes())
}

fn split(list: &[u8]) -> Vec<PathBuf> {
    list.split(|&byte| byte == b':').map(|name| OsStr::from_bytes(name).into()).collect()
}
