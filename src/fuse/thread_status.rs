//! What `/proc` says of one thread.

use std::fs::File;
use std::os::unix::fs::FileExt;

/// The fields of a `stat` file, counted from the one after the thread's name.
const STATE_FIELD: usize = 0;
const CORE_FIELD: usize = 36;

pub(super) struct ThreadStatus(File);

impl ThreadStatus {
    pub fn of(thread: u32) -> Option<Self> {
        File::open(format!("/proc/{thread}/task/{thread}/stat")).ok().map(Self)
    }

    pub fn of_this_thread() -> Option<Self> {
        File::open("/proc/thread-self/stat").ok().map(Self)
    }

    /// Whether it is running or waiting for a processor.
    pub fn is_runnable(&self) -> bool {
        self.field(STATE_FIELD) == Some('R')
    }

    /// The core that it last ran on.
    pub fn core(&self) -> Option<usize> {
        self.field(CORE_FIELD)
    }

    fn field<T: std::str::FromStr>(&self, index: usize) -> Option<T> {
        let mut line = [0; 1024];
        let len = self.0.read_at(&mut line, 0).ok()?;
        // The line starts with `ID (NAME)`, and the name may hold any bytes.
        let fields = line[..len].rsplit(|&byte| byte == b')').next()?;
        str::from_utf8(fields).ok()?.split_ascii_whitespace().nth(index)?.parse().ok()
    }
}

#[cfg(test)]
mod tests {
    use std::thread;
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_running_thread_is_told_from_one_that_is_blocked() {
        let own_status = ThreadStatus::of_this_thread().unwrap();
        assert!(own_status.is_runnable());
        // This thread blocks until the other has seen it do so.
        let watch = move || {
            (0..60_000).any(|_| {
                thread::sleep(Duration::from_millis(1));
                !own_status.is_runnable()
            })
        };
        assert!(thread::spawn(watch).join().unwrap());
    }
}
