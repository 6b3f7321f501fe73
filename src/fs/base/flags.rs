//! The immutable and append-only flags of `chattr`, and what they forbid.

use std::ops::BitOr;

use serde::{Deserialize, Serialize};

use crate::fs::{Error, Result};

/// What a file or directory is protected from. Combine flags with `|`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileFlags(u32);

impl FileFlags {
    /// No protection.
    pub const NONE: Self = Self(0);
    /// `chattr +i`: its contents, attributes and names cannot change.
    pub const IMMUTABLE: Self = Self(0x10);
    /// `chattr +a`: like `IMMUTABLE`, but a file can grow at its end and a directory can gain
    /// entries.
    pub const APPEND_ONLY: Self = Self(0x20);

    /// Whether all of `other` are set.
    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    /// The flags as `FS_IOC_GETFLAGS` gives them.
    pub(crate) fn bits(self) -> u32 {
        self.0
    }

    /// `None` if a bit is set that is not supported.
    pub(crate) fn from_bits(bits: u32) -> Option<Self> {
        (Self::IMMUTABLE | Self::APPEND_ONLY).contains(Self(bits)).then_some(Self(bits))
    }

    pub(crate) fn permit(self, edit: Edit) -> Result<()> {
        if self.contains(Self::IMMUTABLE) {
            Err(Error::Immutable)
        } else if self.contains(Self::APPEND_ONLY) && edit != Edit::Append {
            Err(Error::AppendOnly)
        } else {
            Ok(())
        }
    }
}

impl BitOr for FileFlags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// The kinds of change that flags distinguish.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Edit {
    /// Adds to the end of a file, or adds an entry to a directory.
    Append,
    Alter,
}

impl Edit {
    pub(crate) fn append_if(only_appends: bool) -> Self {
        if only_appends { Self::Append } else { Self::Alter }
    }
}
