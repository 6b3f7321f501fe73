//! Recreates hard links in the destination.
//!
//! A tree of backups can have millions of hard-linked files, so their paths are not kept in memory.
//! Instead, each file gets one more link, named by its inode number, in a directory that is removed
//! at the end.

use std::ffi::OsStr;
use std::fs::File;
use std::io;

use rustix::fs::{self as system, AtFlags, Dir, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::attributes::copy_flags;
use super::report::ExtractReport;
use crate::fs::{FileFlags, Filesystem, InodeId, Kind};

const OPEN: OFlags = OFlags::RDONLY.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

pub(super) struct LinkedFiles<'a> {
    root: &'a File,
    /// The name of the directory in `root`.
    name: String,
    /// It is created for the first hard-linked file.
    directory: Option<File>,
}

impl<'a> LinkedFiles<'a> {
    /// `root` is the destination for the directory `source`.
    pub fn new(fs: &Filesystem, source: InodeId, root: &'a File) -> Self {
        let mut name = String::from(".twillfs-links");
        while fs.lookup(source, name.as_ref()).is_ok() {
            name.push('_');
        }
        Self { root, name, directory: None }
    }

    /// Notes that `inode` has been saved as `name` in `parent`. Returns whether it can be linked to.
    pub fn remember(&mut self, inode: InodeId, parent: &File, name: &OsStr) -> bool {
        self.directory().is_ok_and(|directory| {
            system::linkat(parent, name, directory, inode.to_string(), AtFlags::empty()).is_ok()
        })
    }

    /// Gives a file that has been saved another name. Returns whether that worked.
    pub fn link(&self, inode: InodeId, parent: &File, name: &OsStr) -> bool {
        let (Some(directory), number) = (&self.directory, inode.to_string()) else {
            return false;
        };
        match system::linkat(directory, &number, parent, name, AtFlags::empty()) {
            // The extra link must not use up the last link that the destination allows.
            Err(Errno::MLINK) => {
                system::renameat_with(directory, &number, parent, name, RenameFlags::NOREPLACE)
                    .is_ok()
            }
            outcome => outcome.is_ok(),
        }
    }

    /// Removes the extra names, and sets the flags that had to wait until every hard link was created.
    pub fn finish(self, fs: &Filesystem, report: &mut ExtractReport) -> io::Result<()> {
        let Some(directory) = self.directory else {
            return Ok(());
        };
        for entry in Dir::read_from(&directory)? {
            let entry = entry?;
            let name = entry.file_name();
            let Ok(inode) = name.to_string_lossy().parse().map(InodeId) else { continue };
            let may_have_flags = !matches!(fs.flags(inode), Ok(FileFlags::NONE))
                && fs.attributes(inode).is_ok_and(|attributes| attributes.kind == Kind::File);
            let file =
                may_have_flags.then(|| system::openat(&directory, name, OPEN, Mode::empty()));
            system::unlinkat(&directory, name, AtFlags::empty())?;
            if let Some(Err(failure)) = file.map(|file| copy_flags(fs, inode, &file?.into())) {
                let path = fs.path_of(inode).ok().flatten();
                let path = path.unwrap_or_else(|| format!("inode {inode}").into());
                report.warn(&path, "flags not set", &failure);
            }
        }
        Ok(system::unlinkat(self.root, &self.name, AtFlags::REMOVEDIR)?)
    }

    fn directory(&mut self) -> Result<&File, Errno> {
        match &mut self.directory {
            Some(directory) => Ok(directory),
            none => {
                system::mkdirat(self.root, &self.name, Mode::RWXU)?;
                let flags = OPEN | OFlags::DIRECTORY;
                Ok(none.insert(system::openat(self.root, &self.name, flags, Mode::empty())?.into()))
            }
        }
    }
}
