//! Mount namespaces, as containers and systemd services have them.

use std::fs;

use super::{Pool, Process, wait_until};

/// The first command of any script in a new mount namespace. The namespace starts with private copies
/// of the other tests' mounts, which would make their `unmount` fail. Any of the copies may vanish by
/// itself meanwhile.
pub(crate) const DROP_COPIED_MOUNTS: &str = r"findmnt -ln -o TARGET | grep /twillfs-test- | tac |
    xargs -r -d '\n' umount --lazy --no-canonicalize --internal-only || true";

/// Starts a process in a mount namespace of its own, and returns the namespace's file. Of the tests'
/// mounts it keeps only this pool's, since the copies would keep other daemons from ending.
pub(crate) fn start_mount_namespace(pool: &Pool) -> (Process, String) {
    let script = format!(
        r"findmnt -ln -o TARGET | grep /twillfs-test- | grep -vF '{}/' | tac |
              xargs -r -d '\n' umount --lazy --no-canonicalize --internal-only
          echo ready; exec sleep 600",
        pool.root().display()
    );
    fs::write(pool.path("namespace.sh"), script).unwrap();
    let process = pool.start("unshare --mount bash namespace.sh");
    wait_until("the namespace is ready", || process.stdout().contains("ready"));
    let file = format!("/proc/{}/ns/mnt", process.pid());
    (process, file)
}
