//! Copies the tree of files, entry by entry.
//!
//! Names come from the backends and are not trusted. Every entry is newly created, one checked name
//! at a time, relative to a directory that this module created and holds open. So nothing is
//! written outside the destination, whatever symbolic links the pool contains.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self as system, AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::attributes::copy_attributes;
use super::destination::DIRECTORY;
use super::links::LinkedFiles;
use super::report::{EntryError, ExtractReport};
use crate::backend::RawPath;
use crate::fs::{self, Attributes, DirectoryEntry, Filesystem, InodeId, Kind, is_plain_name};

const CHUNK_BYTES: u64 = 1 << 20;
const LISTED_ENTRIES: usize = 256;
/// Each file is private until its own mode is set, which comes last.
const PRIVATE_FILE: Mode = Mode::RUSR.union(Mode::WUSR);
/// How a more limited filesystem refuses a large file, a name, a name that differs only in case, or
/// a link.
const PER_ENTRY_ERRORS: [Errno; 10] = [
    Errno::FBIG,
    Errno::INVAL,
    Errno::ILSEQ,
    Errno::NAMETOOLONG,
    Errno::NOENT,
    Errno::EXIST,
    Errno::MLINK,
    Errno::PERM,
    Errno::OPNOTSUPP,
    Errno::NOSYS,
];

/// Copies everything below `source` into the directory `root`. An error comes with the path of its
/// entry.
pub(super) fn copy(
    fs: &Filesystem,
    (source, root): (InodeId, &File),
    report: &mut ExtractReport,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<(), (PathBuf, io::Error)> {
    let mut extraction = Extraction {
        fs,
        path: PathBuf::new(),
        linked_files: LinkedFiles::new(fs, source, root),
        buffer: Vec::new(),
        progress,
        report,
    };
    let copied = extraction.copy_all(source, root);
    let Extraction { path, linked_files, report, .. } = extraction;
    let finished = linked_files.finish(fs, report);
    copied.and(finished).map_err(|cause| (path, cause))
}

struct Extraction<'a> {
    fs: &'a Filesystem,
    /// The current entry, relative to the root.
    path: PathBuf,
    linked_files: LinkedFiles<'a>,
    buffer: Vec<u8>,
    progress: &'a mut dyn FnMut(u64, u64),
    report: &'a mut ExtractReport,
}

/// A directory that is being filled.
struct Level {
    directory: File,
    inode: InodeId,
    /// `None` for the destination itself, which is finished last of all.
    attributes: Option<Attributes>,
    listed: VecDeque<DirectoryEntry>,
    cookie: u64,
}

impl Level {
    fn new(directory: File, inode: InodeId, attributes: Option<Attributes>) -> Self {
        Self { directory, inode, attributes, listed: VecDeque::new(), cookie: 0 }
    }

    fn next(&mut self, fs: &Filesystem) -> Result<Option<DirectoryEntry>, fs::Error> {
        if self.listed.is_empty() {
            // Listing one entry at a time reaches the entries before a damaged one.
            let list = |limit| fs.list(self.inode, self.cookie, limit);
            self.listed = list(LISTED_ENTRIES).or_else(|_| list(1))?.into();
        }
        Ok(self.listed.pop_front().inspect(|entry| self.cookie = entry.cookie))
    }
}

impl Extraction<'_> {
    fn copy_all(&mut self, source: InodeId, root: &File) -> io::Result<()> {
        let mut levels = vec![Level::new(root.try_clone()?, source, None)];
        while let Some(mut level) = levels.pop() {
            let Some(entry) = level.next(self.fs).unwrap_or_else(|_| self.report_lost()) else {
                if let Some(attributes) = &level.attributes {
                    let entry = (&*self.path, &level.directory);
                    copy_attributes(self.fs, entry, attributes, false, self.report);
                }
                self.path.pop();
                continue;
            };
            let is_cycle =
                levels.iter().chain([&level]).any(|above| above.inode == entry.attributes.inode);
            let below = if is_plain_name(&entry.name) && !is_cycle {
                self.save(&level.directory, entry)?
            } else {
                self.report_lost()
            };
            levels.push(level);
            levels.extend(below);
        }
        Ok(())
    }

    /// Saves one entry. A directory is returned, and remains the current entry.
    fn save(&mut self, parent: &File, entry: DirectoryEntry) -> io::Result<Option<Level>> {
        let DirectoryEntry { name, attributes, .. } = entry;
        self.path.push(&name);
        let saved = match attributes.kind {
            Kind::Directory => match make_directory(parent, &name) {
                Ok(made) => return Ok(Some(Level::new(made, attributes.inode, Some(attributes)))),
                Err(errno) => Err(errno.into()),
            },
            _ => self.save_file(parent, &name, &attributes),
        };
        match saved {
            Ok(()) => {}
            Err(EntryError::Pool(_)) => _ = self.report_lost::<()>(),
            Err(EntryError::Destination(error)) => match Errno::from_io_error(&error) {
                Some(errno) if PER_ENTRY_ERRORS.contains(&errno) => {
                    self.report.refused.push((self.path_in_pool(), errno.raw_os_error()));
                }
                _ => return Err(error),
            },
        }
        self.path.pop();
        Ok(None)
    }

    fn save_file(
        &mut self,
        parent: &File,
        name: &OsStr,
        attributes: &Attributes,
    ) -> Result<(), EntryError> {
        // If the destination cannot link the file, it gets another copy.
        if attributes.links > 1 && self.linked_files.link(attributes.inode, parent, name) {
            self.report.files += 1;
            return Ok(());
        }
        let file = match attributes.kind {
            Kind::File => {
                let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
                let file = File::from(system::openat(parent, name, flags, PRIVATE_FILE)?);
                if let Err(failure) = self.copy(attributes, &file) {
                    system::unlinkat(parent, name, AtFlags::empty())?;
                    return Err(failure);
                }
                file
            }
            Kind::Symlink => {
                system::symlinkat(self.fs.read_link(attributes.inode)?, parent, name)?;
                open_node(parent, name, Kind::Symlink)?
            }
            kind => {
                let device = attributes.device.into();
                match system::mknodat(parent, name, node_type(kind), PRIVATE_FILE, device) {
                    // This user or this filesystem cannot create special files. They hold no data.
                    Err(errno @ (Errno::PERM | Errno::OPNOTSUPP | Errno::NOSYS)) => {
                        self.report.warn(&self.path, "not made", &errno);
                        return Ok(());
                    }
                    made => made.and_then(|()| open_node(parent, name, kind))?,
                }
            }
        };
        let awaits_links =
            attributes.links > 1 && self.linked_files.remember(attributes.inode, parent, name);
        copy_attributes(self.fs, (&self.path, &file), attributes, awaits_links, self.report);
        self.report.files += 1;
        Ok(())
    }

    /// Copies a file's data, leaving its holes as holes.
    fn copy(&mut self, attributes: &Attributes, file: &File) -> Result<(), EntryError> {
        let (inode, mut offset, mut copied_bytes) = (attributes.inode, 0, 0);
        while let Some(start) = self.fs.seek_data(inode, offset)? {
            let end = self.fs.seek_hole(inode, start)?.filter(|&end| end > start);
            offset = end.ok_or(fs::Error::Inconsistent(inode))?;
            for position in (start..offset).step_by(CHUNK_BYTES as usize) {
                self.buffer.resize((offset - position).min(CHUNK_BYTES) as usize, 0);
                let len = self.fs.read(inode, position, &mut self.buffer)?;
                file.write_all_at(&self.buffer[..len], position)?;
                copied_bytes += len as u64;
                (self.progress)(self.report.bytes + copied_bytes, self.report.status.used_bytes);
            }
        }
        file.set_len(attributes.size_bytes)?;
        self.report.bytes += copied_bytes;
        Ok(())
    }

    /// Lists the current entry as lost.
    fn report_lost<T>(&mut self) -> Option<T> {
        self.report.lost_files.push(self.path_in_pool());
        None
    }

    fn path_in_pool(&self) -> RawPath {
        RawPath(Path::new("/").join(&self.path))
    }
}

fn make_directory(parent: &File, name: &OsStr) -> Result<File, Errno> {
    system::mkdirat(parent, name, Mode::RWXU)?;
    system::openat(parent, name, DIRECTORY, Mode::empty()).map(File::from)
}

/// Opens a symbolic link or a special file that has just been created, unless something else has
/// taken its name.
fn open_node(parent: &File, name: &OsStr, kind: Kind) -> Result<File, Errno> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let node = system::openat(parent, name, flags, Mode::empty())?;
    let stat = system::fstat(&node)?;
    let is_new = FileType::from_raw_mode(stat.st_mode) == node_type(kind) && stat.st_nlink == 1;
    if is_new { Ok(node.into()) } else { Err(Errno::EXIST) }
}

fn node_type(kind: Kind) -> FileType {
    match kind {
        Kind::CharDevice => FileType::CharacterDevice,
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::Socket => FileType::Socket,
        Kind::Fifo => FileType::Fifo,
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStrExt;

    use super::*;

    #[test]
    fn no_name_leads_out_of_its_directory() {
        for name in ["", ".", "..", "../up", "/etc", "a/b", "a\0b"] {
            assert!(!is_plain_name(OsStr::new(name)), "{name:?}");
        }
        assert!(is_plain_name(OsStr::from_bytes(b"...\xff\n")));
    }
}
