//! Running the program as an ordinary user, or in a `chroot`.

use super::{Pool, TWILLFS};

/// Runs what follows as an ordinary user.
pub(crate) const AS_NOBODY: &str = "setpriv --reuid=65534 --regid=65534 --clear-groups";

/// Puts a copy of the program at `./twillfs`, since other users may not reach the build directory.
pub(crate) fn share_program(pool: &Pool) {
    pool.shell(&format!("install -m 755 '{TWILLFS}' twillfs")).succeeds();
}

/// Makes the scratch directory fit for `chroot`, with `/twillfs` and an empty `/dev` and `/proc`.
pub(crate) fn make_jail(pool: &Pool) {
    share_program(pool);
    pool.shell("mkdir dev proc; ldd twillfs | grep -o '/[^ ]*' | xargs cp --parents -L -t .")
        .succeeds();
}
