//! A wall clock that only the daemon sees, and that the test sets.

use std::fs;

use super::Pool;

impl Pool {
    /// Mounts with the clock `hours` ahead. It needs libfaketime.
    #[track_caller]
    pub(crate) fn mount_with_clock(&self, hours: i64) {
        self.set_clock(hours);
        let found = self.shell("find /usr/lib* -name libfaketimeMT.so.1 | grep -m 1 .").succeeds();
        let (library, clock) = (found.stdout.trim(), self.path("clock"));
        let environment = format!(
            "LD_PRELOAD={library} FAKETIME_TIMESTAMP_FILE={} FAKETIME_NO_CACHE=1 \
             FAKETIME_DONT_FAKE_MONOTONIC=1 NO_FAKE_STAT=1",
            clock.display()
        );
        self.mount_in(&environment, "");
    }

    /// Puts the daemon's clock `hours` ahead of the real one.
    pub(crate) fn set_clock(&self, hours: i64) {
        fs::write(self.path("clock.new"), format!("{hours:+}h")).unwrap();
        fs::rename(self.path("clock.new"), self.path("clock")).unwrap();
    }
}
