//! Reading the kernel's table of mounts, whose lines are like this one:
//!
//! ```text
//! 86 30 0:57 / /mnt/pool rw,nosuid shared:9 - fuse.twillfs /a:/b rw,user_id=0,group_id=0
//! ```

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

pub(crate) struct MountLine<'a> {
    pub(crate) id: u64,
    pub(crate) device: u64,
    /// The directory of its filesystem that it shows.
    pub(crate) root: PathBuf,
    pub(crate) path: PathBuf,
    pub(crate) kind: &'a [u8],
    /// This and the options keep their escapes, which hide any separator within a path.
    pub(crate) source: &'a [u8],
    options: &'a [u8],
}

impl<'a> MountLine<'a> {
    /// The mounts in `table`, oldest first.
    pub(crate) fn all(table: &'a [u8]) -> impl Iterator<Item = Self> {
        table.split(|byte| *byte == b'\n').filter_map(Self::parse)
    }

    fn parse(line: &'a [u8]) -> Option<Self> {
        let mut fields = line.split(|byte| *byte == b' ');
        let id = str::from_utf8(fields.next()?).ok()?.parse().ok()?;
        let (major, minor) = str::from_utf8(fields.nth(1)?).ok()?.split_once(':')?;
        let device = rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?);
        let (root, path) = (unescape(fields.next()?), unescape(fields.next()?));
        let mut fields = fields.skip_while(|field| *field != b"-").skip(1);
        let (kind, source, options) = (fields.next()?, fields.next()?, fields.next()?);
        Some(Self { id, device, root, path, kind, source, options })
    }

    /// Whether the filesystem has an option that takes no value.
    pub(crate) fn has_flag(&self, name: &str) -> bool {
        self.options.split(|byte| *byte == b',').any(|option| option == name.as_bytes())
    }

    /// The values of the filesystem's options that have this name.
    pub(crate) fn option(&self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        let options = self.options.split(|byte| *byte == b',');
        options.filter_map(move |option| option.strip_prefix(name.as_bytes())?.strip_prefix(b"="))
    }
}

/// Undoes the kernel's octal escapes, such as `\040` for a space.
pub(crate) fn unescape(mut field: &[u8]) -> PathBuf {
    let octal = |digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok();
    let mut bytes = Vec::with_capacity(field.len());
    while let Some((&first, rest)) = field.split_first() {
        let escaped = rest.get(..3).filter(|_| first == b'\\').and_then(octal);
        bytes.push(escaped.unwrap_or(first));
        field = if escaped.is_some() { &rest[3..] } else { rest };
    }
    OsString::from_vec(bytes).into()
}
