//! Whether the kernel's end of a connection is still there.

use std::io;
use std::os::fd::OwnedFd;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// False once the filesystem has been unmounted everywhere, or its connection aborted.
pub(super) fn is_connected(connection: &OwnedFd) -> io::Result<bool> {
    let mut polled = [PollFd::new(connection, PollFlags::empty())];
    rustix::io::retry_on_intr(|| poll(&mut polled, Some(&Timespec::default())))?;
    Ok(!polled[0].revents().contains(PollFlags::ERR))
}
