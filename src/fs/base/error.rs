//! Why a filesystem operation failed.

use std::io;

use crate::fs::InodeId;
use crate::pool::Fault;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a filesystem operation failed. Each cause has the errno that ext4 would give.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The directory has no such name, or has itself been removed.
    #[error("no such file or directory")]
    NotFound,
    /// The inode has been deleted.
    #[error("the file no longer exists")]
    Stale,
    /// The name, or the extended attribute, is already there.
    #[error("already exists")]
    Exists,
    /// The operation needs a directory.
    #[error("not a directory")]
    NotDirectory,
    /// The operation does not apply to a directory.
    #[error("is a directory")]
    IsDirectory,
    /// The directory still has entries.
    #[error("directory not empty")]
    NotEmpty,
    /// A name is over 255 bytes, or a symbolic link's target over 4,095.
    #[error("name too long")]
    NameTooLong,
    /// The file already has [`MAX_LINKS`](crate::fs::MAX_LINKS) names.
    #[error("too many links")]
    TooManyLinks,
    /// A directory cannot have a second name.
    #[error("a directory cannot be hard-linked")]
    LinkToDirectory,
    /// The file would grow beyond [`MAX_FILE_BYTES`](crate::fs::MAX_FILE_BYTES).
    #[error("file too large")]
    FileTooLarge,
    /// The inode has no extended attribute of that name.
    #[error("no such extended attribute")]
    NoXattr,
    /// The extended attribute's name is in no known namespace.
    #[error("extended attributes of that kind are not supported")]
    UnsupportedXattr,
    /// The extended attribute's name is over 255 bytes, or its value over 64 KiB.
    #[error("extended attribute too large")]
    XattrTooLarge,
    /// The inode has as many extended attributes as it can have.
    #[error("too many extended attributes")]
    TooManyXattrs,
    /// The request makes no sense, for the reason given.
    #[error("{0}")]
    Invalid(&'static str),
    /// The catalog's rows about this inode contradict each other.
    #[error("the records of inode {0} are inconsistent: unmount and run `twillfs check`")]
    Inconsistent(InodeId),
    /// The pool is full or read-only, or could not serve the request.
    #[error(transparent)]
    Storage(#[from] Fault),
    /// The file or directory is [immutable](crate::fs::FileFlags::IMMUTABLE).
    #[error("it is immutable: `chattr -i` clears the flag")]
    Immutable,
    /// The file or directory is [append-only](crate::fs::FileFlags::APPEND_ONLY).
    #[error("it is append-only: `chattr -a` clears the flag")]
    AppendOnly,
    /// The file or directory is part of a snapshot.
    #[error("a snapshot cannot be changed")]
    InSnapshot,
    /// No snapshot has that name.
    #[error("there is no such snapshot")]
    NoSnapshot,
}

impl Error {
    /// The error number that a mount reports for this failure.
    pub fn errno(&self) -> i32 {
        match self {
            Self::NotFound | Self::NoSnapshot => libc::ENOENT,
            Self::InSnapshot => libc::EROFS,
            Self::Stale => libc::ESTALE,
            Self::Exists => libc::EEXIST,
            Self::NotDirectory => libc::ENOTDIR,
            Self::IsDirectory => libc::EISDIR,
            Self::NotEmpty => libc::ENOTEMPTY,
            Self::NameTooLong => libc::ENAMETOOLONG,
            Self::TooManyLinks => libc::EMLINK,
            Self::LinkToDirectory | Self::Immutable | Self::AppendOnly => libc::EPERM,
            Self::FileTooLarge => libc::EFBIG,
            Self::NoXattr => libc::ENODATA,
            Self::UnsupportedXattr => libc::EOPNOTSUPP,
            Self::XattrTooLarge => libc::ERANGE,
            Self::TooManyXattrs => libc::ENOSPC,
            Self::Invalid(_) => libc::EINVAL,
            Self::Inconsistent(_) => libc::EIO,
            Self::Storage(fault) => fault.errno(),
        }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::new(Self::from_raw_os_error(error.errno()).kind(), error)
    }
}
