//! Setting an inode's flags, and enforcing them.
//!
//! The kernel does not enforce them on a FUSE mount, so each transaction that they concern asks
//! here first. Moving bytes between segments changes no file, and does not ask.

use crate::catalog::Rows;
use crate::fs::base::tables::{Flags, Inode};
use crate::fs::{Edit, Error, FileFlags, Filesystem, InodeId, Kind, Result};
use crate::store::Transaction;

impl Filesystem {
    /// The flags of an inode.
    pub fn flags(&self, id: InodeId) -> Result<FileFlags> {
        if id.leads_to_snapshots() {
            return Ok(FileFlags::NONE);
        }
        let (view, id) = self.view_of(id)?;
        Inode::load(&view, id)?;
        self.flags_in(&view, id)
    }

    /// Replaces the flags of a file or directory. They bind every caller, also through inodes that
    /// are already held. This works on a full pool.
    pub fn set_flags(&self, id: InodeId, flags: FileFlags) -> Result<()> {
        self.admit()?;
        if !matches!(self.attributes(id)?.kind, Kind::File | Kind::Directory) {
            return Err(Error::Invalid("only files and directories have flags"));
        }
        if FileFlags::from_bits(flags.bits()).is_none() {
            return Err(Error::Invalid("unsupported flags"));
        }
        let (mut txn, mut inode) = self.begin_on(id)?;
        match flags {
            FileFlags::NONE => self.delete_flags(&mut txn, id)?,
            _ => {
                self.flags.mark_used();
                txn.put::<Flags>(&id, &flags);
            }
        }
        inode.changed = self.now();
        inode.save(&mut txn, id);
        txn.apply()
    }

    /// Fails if the inode's flags forbid `edit`.
    pub(in crate::fs) fn permit(&self, rows: &impl Rows, id: InodeId, edit: Edit) -> Result<()> {
        self.flags_in(rows, id)?.permit(edit)
    }

    pub(in crate::fs) fn delete_flags(&self, txn: &mut Transaction, id: InodeId) -> Result<()> {
        if self.flags_in(txn, id)? != FileFlags::NONE {
            txn.delete::<Flags>(&id);
        }
        Ok(())
    }

    fn flags_in(&self, rows: &impl Rows, id: InodeId) -> Result<FileFlags> {
        Ok(self.flags.get(rows, &id)?.unwrap_or_default())
    }
}
