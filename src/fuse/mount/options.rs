//! What the kernel is told about a mount, by `mount(2)` or through fusermount3.

use fuser::MountOption;
use rustix::mount::MountFlags;

/// How to mount. The default is read-write, `nodev,nosuid`, and for the mounting user alone.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Options {
    /// What the mount table shows as the source.
    pub source: String,
    /// The user asked for `ro`.
    pub read_only: bool,
    /// The pool is read-only until more backends arrive. A mount by root marks only its superblock
    /// read-only, so that one change there makes all its bind mounts writable. Other users cannot
    /// make that change, so on their mounts each write is refused instead.
    pub awaits_backends: bool,
    pub allow_other: bool,
    /// Whether other users may enter `.twillfs`.
    pub snapshots_for_all: bool,
    pub dev: bool,
    pub suid: bool,
    pub exec: bool,
    pub symfollow: bool,
    /// Every change is durable before its call returns.
    pub sync: bool,
    /// Every change to a directory is durable before its call returns.
    pub dirsync: bool,
    /// Whether to try a `fuseblk` mount, for which `sync`, `syncfs` and `umount` wait.
    pub syncfs: bool,
    /// SELinux options, as the kernel spells them: `context="..."`.
    pub contexts: Vec<String>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            source: "twillfs".to_owned(),
            read_only: false,
            awaits_backends: false,
            allow_other: false,
            snapshots_for_all: false,
            dev: false,
            suid: false,
            exec: true,
            symfollow: true,
            sync: false,
            dirsync: false,
            syncfs: true,
            contexts: Vec::new(),
        }
    }
}

impl Options {
    pub fn flags(&self) -> MountFlags {
        let flags = [
            (true, MountFlags::NOATIME),
            (self.read_only, MountFlags::RDONLY),
            (!self.dev, MountFlags::NODEV),
            (!self.suid, MountFlags::NOSUID),
            (!self.exec, MountFlags::NOEXEC),
            (!self.symfollow, MountFlags::NOSYMFOLLOW),
            (self.sync, MountFlags::SYNCHRONOUS),
            (self.dirsync, MountFlags::DIRSYNC),
        ];
        enabled(flags).collect()
    }

    /// The options that go to `mount(2)` as text, beside the [`flags`](Self::flags).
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
        let options = [
            (true, MountOption::FSName(self.source.clone())),
            // Unlike `MountOption::Subtype`, this reaches the kernel also without fusermount3.
            (true, MountOption::CUSTOM("subtype=twillfs".to_owned())),
            (true, MountOption::DefaultPermissions),
            (true, MountOption::NoAtime),
            (self.read_only, MountOption::RO),
            (self.dev, MountOption::Dev),
            (self.suid, MountOption::Suid),
            (!self.exec, MountOption::NoExec),
            (!self.symfollow, MountOption::CUSTOM("nosymfollow".to_owned())),
            (self.sync, MountOption::Sync),
            (self.dirsync, MountOption::DirSync),
        ];
        enabled(options).chain(self.contexts.iter().cloned().map(MountOption::CUSTOM)).collect()
    }
}

fn enabled<T>(choices: impl IntoIterator<Item = (bool, T)>) -> impl Iterator<Item = T> {
    choices.into_iter().filter_map(|(is_set, choice)| is_set.then_some(choice))
}
