//! The ioctls: those behind `chattr` and `lsattr`, and the one that reads a `report`.
//!
//! The kernel checks a caller who sets flags as it does for ext4: the caller owns the file or has
//! `CAP_FOWNER`, and has `CAP_LINUX_IMMUTABLE` if a flag changes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use fuser::{Errno, ReplyIoctl};
use rustix::ioctl::opcode;

use super::changes::InodeChange;
use super::public_status::READ_REPORT;
use super::server::Server;
use crate::fs::{FileFlags, InodeId};

/// `struct fsxattr`: the flags, then hints and a project that are always zero here.
type Extended = [u8; 28];

const GET_FLAGS: u32 = libc::FS_IOC_GETFLAGS as u32;
const SET_FLAGS: u32 = libc::FS_IOC_SETFLAGS as u32;
const GET_EXTENDED: u32 = opcode::read::<Extended>(b'X', 31) as _;
const SET_EXTENDED: u32 = opcode::write::<Extended>(b'X', 32) as _;
/// `FS_XFLAG_IMMUTABLE` and `FS_XFLAG_APPEND` are one bit below the matching `FS_*_FL` flags.
const EXTENDED_SHIFT: u32 = 1;

impl Server {
    pub fn serve_ioctl(
        self: &Arc<Self>,
        id: InodeId,
        command: u32,
        input: &[u8],
        capacity_bytes: u32,
        reply: ReplyIoctl,
    ) {
        let shift = if matches!(command, GET_EXTENDED | SET_EXTENDED) { EXTENDED_SHIFT } else { 0 };
        match command {
            GET_FLAGS | GET_EXTENDED => match self.serve(|fs| fs.flags(id)) {
                Ok(flags) => {
                    let mut output = (flags.bits() >> shift).to_ne_bytes().to_vec();
                    output.resize(size_of::<Extended>().min(capacity_bytes as usize), 0);
                    reply.ioctl(0, &output);
                }
                Err(errno) => reply.error(errno),
            },
            SET_FLAGS | SET_EXTENDED if self.kernel_checks_set_flags.load(Relaxed) => {
                match parse(input, shift) {
                    Some(flags) => self.set_flags(id, flags, reply),
                    None => reply.error(Errno::EOPNOTSUPP),
                }
            }
            READ_REPORT => match self.reports.answer(input) {
                Ok(piece) => reply.ioctl(0, &piece),
                Err(errno) => reply.error(errno),
            },
            _ => reply.error(Errno::ENOTTY),
        }
    }

    fn set_flags(self: &Arc<Self>, id: InodeId, flags: FileFlags, reply: ReplyIoctl) {
        // Pages that are already dirty belong to the file, and their write-back would fail later.
        let change = InodeChange {
            needs_write_back: flags != FileFlags::NONE,
            ..InodeChange::attributes(id)
        };
        let answer = move |server: &Self, outcome| {
            server.cache.expire_attributes(id);
            match outcome {
                Ok(()) => reply.ioctl(0, &[]),
                Err(errno) => reply.error(errno),
            }
        };
        self.serve_change(change, move |_, fs| fs.set_flags(id, flags), answer);
    }
}

/// The requested flags, or `None` if anything unsupported is requested.
fn parse(input: &[u8], shift: u32) -> Option<FileFlags> {
    let (bits, rest) = input.split_first_chunk()?;
    let bits = u32::from_ne_bytes(*bits).checked_mul(1 << shift)?;
    FileFlags::from_bits(bits).filter(|_| rest.iter().all(|&byte| byte == 0))
}
