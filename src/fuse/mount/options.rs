//! What the kernel is told about a mount, by `mount(2)` or through fusermount3.

use fuser::MountOption;
use rustix::mount::MountFlags;

/// How to mount. The default is read-write, `nodev,nosuid`, and for the mounting user alone.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Options {
    /// What the mount table shows as the source.
    pub source: String,
    /// With `SYNCHRONOUS` every change is durable before its call returns, and with `DIRSYNC` every
    /// change to a directory.
    pub flags: MountFlags,
    /// The pool is read-only until more backends arrive. A mount by root marks only its superblock
    /// read-only, so that one change there makes all its bind mounts writable. Other users cannot
    /// make that change, so on their mounts each write is refused instead.
    pub awaits_backends: bool,
    pub allow_other: bool,
    /// Whether other users may enter `.twillfs`.
    pub snapshots_for_all: bool,
    /// Whether to try a `fuseblk` mount, for which `sync`, `syncfs` and `umount` wait.
    pub syncfs: bool,
    /// SELinux options, as the kernel spells them: `context="..."`.
    pub contexts: Vec<String>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            source: "twillfs".to_owned(),
            flags: MountFlags::NOATIME | MountFlags::NODEV | MountFlags::NOSUID,
            awaits_backends: false,
            allow_other: false,
            snapshots_for_all: false,
            syncfs: true,
            contexts: Vec::new(),
        }
    }
}

impl Options {
    /// The options that go to `mount(2)` as text, beside the flags.
    pub fn data_options(&self) -> impl Iterator<Item = &str> {
        let options = [
            (true, "subtype=twillfs"),
            (true, "default_permissions"),
            (self.allow_other, "allow_other"),
            (self.awaits_backends, "ro"),
        ];
        enabled(options).chain(self.contexts.iter().map(String::as_str))
    }

    pub fn for_fusermount(&self) -> Vec<MountOption> {
        let has = |flag| self.flags.contains(flag);
        let options = [
            (true, MountOption::FSName(self.source.clone())),
            // Unlike `MountOption::Subtype`, this reaches the kernel also without fusermount3.
            (true, MountOption::CUSTOM("subtype=twillfs".to_owned())),
            (true, MountOption::DefaultPermissions),
            (true, MountOption::NoAtime),
            (has(MountFlags::RDONLY), MountOption::RO),
            (!has(MountFlags::NODEV), MountOption::Dev),
            (!has(MountFlags::NOSUID), MountOption::Suid),
            (has(MountFlags::NOEXEC), MountOption::NoExec),
            (has(MountFlags::NOSYMFOLLOW), MountOption::CUSTOM("nosymfollow".to_owned())),
            (has(MountFlags::SYNCHRONOUS), MountOption::Sync),
            (has(MountFlags::DIRSYNC), MountOption::DirSync),
        ];
        enabled(options).chain(self.contexts.iter().cloned().map(MountOption::CUSTOM)).collect()
    }
}

fn enabled<T>(choices: impl IntoIterator<Item = (bool, T)>) -> impl Iterator<Item = T> {
    choices.into_iter().filter_map(|(is_set, choice)| is_set.then_some(choice))
}
