//! A report from the daemon, readable by anyone who can open a file or directory in the mount.
//!
//! An ioctl carries only a few KiB, so a report is read in pieces. A request names a report and an
//! offset, with the number 0 for a new report. The reply has the report's number, and then its bytes.

use std::collections::VecDeque;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::OnceLock;

use fuser::Errno;
use parking_lot::Mutex;
use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

const PIECE_BYTES: usize = 8192;
/// The report's number and the piece's length, or in a request its offset, as two 32-bit words.
const HEADER_BYTES: usize = 8;
type Message = [u8; HEADER_BYTES + PIECE_BYTES];
const OPCODE: Opcode = opcode::read_write::<Message>(b't', 0xe1);
pub(crate) const READ_REPORT: u32 = OPCODE as _;

/// How many reports are kept for readers that have not finished. A reader whose report has been
/// dropped starts again.
const KEPT_REPORTS: usize = 16;
const ATTEMPTS: usize = 10;

type Generator = Box<dyn Fn() -> io::Result<Vec<u8>> + Send + Sync>;

#[derive(Default)]
pub(crate) struct Reports {
    pub generator: OnceLock<Generator>,
    /// Each with its number, the newest last.
    recent: Mutex<VecDeque<(u32, Vec<u8>)>>,
}

impl Reports {
    pub fn answer(&self, request: &[u8]) -> Result<Vec<u8>, Errno> {
        let (mut number, offset) = parse_header(request).ok_or(Errno::EINVAL)?;
        let generator = self.generator.get().ok_or(Errno::ENOTTY)?;
        let fresh = (number == 0).then(generator).transpose().map_err(|_| Errno::EIO)?;
        let mut recent = self.recent.lock();
        if let Some(report) = fresh {
            number = recent.back().map_or(1, |(last, _)| last.wrapping_add(1).max(1));
            if recent.len() == KEPT_REPORTS {
                recent.pop_front();
            }
            recent.push_back((number, report));
        }
        let (_, report) = recent.iter().find(|(kept, _)| *kept == number).ok_or(Errno::ESTALE)?;
        let rest = report.get(offset..).ok_or(Errno::EINVAL)?;
        let piece = &rest[..rest.len().min(PIECE_BYTES)];
        Ok([&header(number, piece.len()), piece].concat())
    }
}

/// Reads a new report from the daemon of the mount that `file` lies in.
pub(crate) fn read_report(file: &OwnedFd) -> io::Result<Vec<u8>> {
    let mut attempts = (0..ATTEMPTS).map(|_| read_pieces(file));
    let is_final = |outcome: &_| !matches!(outcome, Err(rustix::io::Errno::STALE));
    Ok(attempts.find(is_final).unwrap_or(Err(rustix::io::Errno::BUSY))?)
}

fn read_pieces(file: &OwnedFd) -> rustix::io::Result<Vec<u8>> {
    let (mut number, mut report, mut message) = (0, Vec::new(), [0; size_of::<Message>()]);
    loop {
        message[..HEADER_BYTES].copy_from_slice(&header(number, report.len()));
        // SAFETY: the opcode carries the size of `message`, which the kernel reads and fills, and
        // any bytes are a valid array.
        unsafe { ioctl(file, Updater::<OPCODE, Message>::new(&mut message)) }?;
        let len;
        (number, len) = parse_header(&message).ok_or(rustix::io::Errno::PROTO)?;
        report.extend(message[HEADER_BYTES..].iter().take(len));
        if len < PIECE_BYTES {
            return Ok(report);
        }
    }
}

fn header(number: u32, bytes: usize) -> Vec<u8> {
    [number, bytes as u32].map(u32::to_ne_bytes).concat()
}

fn parse_header(message: &[u8]) -> Option<(u32, usize)> {
    let [number, bytes, ..] = message.as_chunks().0 else { return None };
    Some((u32::from_ne_bytes(*number), u32::from_ne_bytes(*bytes) as usize))
}
