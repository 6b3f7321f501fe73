//! The options of a mount, as given to `-o` or in fstab.
//!
//! Options are bytes, separated by commas outside double quotes. If two conflict, the later wins,
//! as with `mount(8)`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use indicatif::HumanBytes;

use super::quantity::{QuantityError, parse_seconds, parse_size};
use crate::backend::shown;
use crate::daemon::events::mail::Recipient;
use crate::{engine, fuse};

const MIN_CACHE_BYTES: u64 = 1 << 20;
const MIN_INTERVAL: Duration = Duration::from_millis(100);

/// Options that are meant for `mount(8)` or systemd, that ask for what twillfs always does, or that
/// a remount copies from the mount table.
const IGNORED: &str = "defaults auto noauto nofail _netdev user nouser users nousers owner \
    noowner group nogroup comment helper uhelper seclabel \
    atime noatime relatime norelatime strictatime nostrictatime diratime nodiratime lazytime \
    nolazytime iversion noiversion mand nomand silent loud acl user_xattr default_permissions \
    user_id group_id blksize remount";

/// How a pool is to be mounted.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct MountOptions {
    pub engine: engine::Options,
    pub kernel: fuse::Options,
    /// Everything is durable this long after it was written.
    pub commit: Duration,
    pub on_event: Option<PathBuf>,
    /// Who is mailed about failures.
    pub mail: Option<Recipient>,
}

/// An option that cannot be honoured.
#[derive(Debug, thiserror::Error)]
pub(crate) enum OptionError {
    #[error(
        "unknown mount option `{}`; twillfs accepts ro, degraded, allow_other, allow_suid, \
         allow_dev, nosyncfs, cache=SIZE, commit=SECONDS, io_timeout=SECONDS, spare_after=SECONDS, \
         defragment=auto|never, snapshots=owner|all, mail=ADDRESS|off and on_event=PROGRAM",
        shown(.0)
    )]
    Unknown(String),
    #[error("the mount option {0} needs a value: {0}={1}")]
    NoValue(String, &'static str),
    #[error("mount option {0}: {1}")]
    Quantity(String, QuantityError),
    #[error("the mount option {0} must be at least {1}")]
    TooSmall(String, String),
    #[error("`{}` is not a mail address; give one address or user name, or `off`", shown(.0))]
    Recipient(String),
    #[error("a double quote in the mount options is never closed")]
    OpenQuote,
    #[error(
        "only ro, rw and degraded can be changed; for other options, unmount it and mount it again"
    )]
    Remount,
}

impl Default for MountOptions {
    fn default() -> Self {
        let mut engine = engine::Options::default();
        engine.background.scrubs = true;
        Self {
            engine,
            kernel: fuse::Options::default(),
            commit: Duration::from_secs(5),
            on_event: None,
            mail: None,
        }
    }
}

impl MountOptions {
    /// Parses a list of options. If `sloppy`, as with `mount -s`, unknown options are ignored.
    pub fn parse(list: &[u8], sloppy: bool) -> Result<Self, OptionError> {
        Self { mail: default_recipient()?, ..Self::default() }.with_list(list, sloppy)
    }

    /// Whether a list of options has one that takes no value.
    pub fn has_flag(list: &[u8], flag: &str) -> bool {
        split(list).is_ok_and(|options| options.iter().any(|option| option == flag.as_bytes()))
    }

    /// The options after a remount with `list`, which may repeat those that cannot change.
    pub fn remounted(&self, list: &[u8], sloppy: bool) -> Result<Self, OptionError> {
        let (asked, mut allowed) = (self.with_list(list, sloppy)?, self.clone());
        allowed.engine.access.read_only = asked.engine.access.read_only;
        allowed.engine.access.degraded = asked.engine.access.degraded;
        allowed.kernel.read_only = asked.kernel.read_only;
        if asked == allowed { Ok(asked) } else { Err(OptionError::Remount) }
    }

    fn with_list(&self, list: &[u8], sloppy: bool) -> Result<Self, OptionError> {
        let mut options = self.clone();
        for option in split(list)? {
            match options.apply(&option) {
                Err(OptionError::Unknown(_)) if sloppy => {}
                outcome => outcome?,
            }
        }
        options.kernel.read_only = options.engine.access.read_only;
        Ok(options)
    }

    fn apply(&mut self, option: &[u8]) -> Result<(), OptionError> {
        let mut parts = option.splitn(2, |&byte| byte == b'=');
        let name = String::from_utf8_lossy(parts.next().unwrap_or_default());
        let setting = Setting { name: &name, value: parts.next() };
        match (setting.name, setting.value) {
            ("ro" | "rw", None) => self.engine.access.read_only = name == "ro",
            ("ro" | "rw", Some(b"vfs" | b"fs" | b"recursive")) => {
                self.engine.access.read_only = name == "ro";
            }
            ("degraded", None) => self.engine.access.degraded = true,
            ("allow_other", None) => self.kernel.allow_other = true,
            // `mount(8)` treats `dev` and `suid` as defaults, and does not pass them on.
            ("dev" | "allow_dev" | "nodev", None) => self.kernel.dev = name != "nodev",
            ("suid" | "allow_suid" | "nosuid", None) => self.kernel.suid = name != "nosuid",
            ("symfollow" | "nosymfollow", None) => self.kernel.symfollow = name == "symfollow",
            ("syncfs" | "nosyncfs", None) => self.kernel.syncfs = name == "syncfs",
            ("context" | "fscontext" | "defcontext" | "rootcontext", _) => {
                let (start, context) = (format!("{name}="), setting.bytes("CONTEXT")?);
                self.kernel.contexts.retain(|earlier| !earlier.starts_with(&start));
                let context = String::from_utf8_lossy(context);
                self.kernel.contexts.push(format!("{start}\"{context}\""));
            }
            ("exec" | "noexec", None) => self.kernel.exec = name == "exec",
            ("sync" | "async", None) => self.kernel.sync = name == "sync",
            ("dirsync", None) => self.kernel.dirsync = true,
            ("cache", _) => self.engine.cache_bytes = setting.size(MIN_CACHE_BYTES)?,
            ("commit", _) => self.commit = setting.seconds(MIN_INTERVAL)?,
            ("io_timeout", _) => self.engine.access.io_timeout = setting.seconds(MIN_INTERVAL)?,
            ("spare_after", _) => {
                self.engine.background.spare_after = setting.seconds(Duration::ZERO)?
            }
            ("defragment", Some(b"auto")) => self.engine.background.defragments = true,
            ("defragment", Some(b"never")) => self.engine.background.defragments = false,
            ("defragment", _) => return Err(OptionError::NoValue(name.into(), "auto|never")),
            ("mail", _) => self.mail = recipient(setting.bytes("ADDRESS|off")?)?,
            ("on_event", _) => {
                self.on_event = Some(OsStr::from_bytes(setting.bytes("PROGRAM")?).into());
            }
            ("snapshots", Some(b"owner")) => self.kernel.snapshots_for_all = false,
            ("snapshots", Some(b"all")) => self.kernel.snapshots_for_all = true,
            ("snapshots", _) => return Err(OptionError::NoValue(name.into(), "owner|all")),
            _ if name.starts_with("x-") || name.starts_with("X-") => {}
            _ if IGNORED.split(' ').any(|ignored| ignored == name) => {}
            _ => return Err(OptionError::Unknown(String::from_utf8_lossy(option).into())),
        }
        Ok(())
    }
}

/// Root's mounts mail root, unless the environment says otherwise, as it does for tests.
fn default_recipient() -> Result<Option<Recipient>, OptionError> {
    match std::env::var_os("TWILLFS_MAIL").filter(|value| !value.is_empty()) {
        Some(value) => recipient(value.as_bytes()),
        None => Ok(rustix::process::geteuid().is_root().then(Recipient::root)),
    }
}

fn recipient(text: &[u8]) -> Result<Option<Recipient>, OptionError> {
    match Recipient::parse(text) {
        Some(recipient) => Ok(Some(recipient).filter(|_| text != b"off")),
        None => Err(OptionError::Recipient(String::from_utf8_lossy(text).into())),
    }
}

/// One option, split at its first equals sign.
struct Setting<'a> {
    name: &'a str,
    value: Option<&'a [u8]>,
}

impl Setting<'_> {
    fn bytes(&self, placeholder: &'static str) -> Result<&[u8], OptionError> {
        let value = self.value.filter(|value| !value.is_empty());
        value.ok_or_else(|| OptionError::NoValue(self.name.into(), placeholder))
    }

    fn size(&self, min_bytes: u64) -> Result<u64, OptionError> {
        match parse_size(&String::from_utf8_lossy(self.bytes("SIZE")?)) {
            Ok(bytes) if bytes >= min_bytes => Ok(bytes),
            Ok(_) => {
                Err(OptionError::TooSmall(self.name.into(), HumanBytes(min_bytes).to_string()))
            }
            Err(error) => Err(OptionError::Quantity(self.name.into(), error)),
        }
    }

    fn seconds(&self, min: Duration) -> Result<Duration, OptionError> {
        match parse_seconds(&String::from_utf8_lossy(self.bytes("SECONDS")?)) {
            Ok(duration) if duration >= min => Ok(duration),
            Ok(_) => Err(OptionError::TooSmall(self.name.into(), min.as_secs_f64().to_string())),
            Err(error) => Err(OptionError::Quantity(self.name.into(), error)),
        }
    }
}

/// The options in a list, without their quotes.
fn split(list: &[u8]) -> Result<Vec<Vec<u8>>, OptionError> {
    let mut options = Vec::new();
    let mut option = Vec::new();
    let mut quoted = false;
    for &byte in list.iter().chain(b",") {
        match byte {
            b'"' => quoted = !quoted,
            b',' if !quoted && option.is_empty() => {}
            b',' if !quoted => options.push(std::mem::take(&mut option)),
            _ => option.push(byte),
        }
    }
    if quoted { Err(OptionError::OpenQuote) } else { Ok(options) }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn refusal(list: &str) -> String {
        MountOptions::parse(list.as_bytes(), false).unwrap_err().to_string()
    }

    #[test]
    fn every_option_is_read() {
        let list = b"ro,degraded,allow_other,cache=1.5G,commit=2,io_timeout=0.5,spare_after=60,\
            suid,noexec,on_event=\"/opt/a,b=\xff\"";
        let options = MountOptions::parse(list, false).unwrap();
        assert!(options.engine.access.read_only && options.engine.access.degraded);
        assert!(options.kernel.allow_other && options.kernel.suid && !options.kernel.exec);
        assert_eq!(options.engine.cache_bytes, 3 << 29);
        assert_eq!(options.commit, Duration::from_secs(2));
        assert_eq!(options.engine.access.io_timeout, Duration::from_millis(500));
        assert_eq!(options.engine.background.spare_after, Duration::from_secs(60));
        assert_eq!(options.on_event.unwrap().as_os_str().as_bytes(), b"/opt/a,b=\xff");
    }

    #[test]
    fn options_meant_for_mount_and_systemd_change_nothing() {
        let list = b"rw,defaults,nofail,_netdev,noatime,user=ann,comment=\"a,b\",,X-mount.mkdir,\
            x-systemd.automount,x-systemd.requires-mounts-for=/disks/a";
        let options = MountOptions::parse(list, false).unwrap();
        assert_eq!(options, MountOptions::parse(b"", false).unwrap());
    }

    #[test]
    fn a_context_keeps_its_commas_and_goes_to_the_kernel_quoted() {
        let list = br#"context=old,rootcontext=u:r:t:s0,context="u:r:t:s0:c1,c2",nosymfollow"#;
        let kernel = MountOptions::parse(list, false).unwrap().kernel;
        assert_eq!(kernel.contexts, [r#"rootcontext="u:r:t:s0""#, r#"context="u:r:t:s0:c1,c2""#]);
        assert!(!kernel.symfollow);
    }

    #[test]
    fn a_mistake_is_named() {
        assert!(refusal("degarded").contains("unknown mount option `degarded`"));
        assert!(refusal("degraded=no").contains("unknown mount option"));
        assert!(refusal("cache").contains("cache=SIZE"));
        assert!(refusal("cache=256").contains("at least 1.00 MiB"));
        assert!(refusal("defragment=off").contains("defragment=auto|never"));
        assert!(refusal("commit=0").contains("at least 0.1"));
        assert!(refusal("io_timeout=soon").contains("not a number of seconds"));
        assert!(refusal("mail=root\nBcc: other").contains("not a mail address"));
        assert!(refusal("mail=-oQ/tmp").contains("not a mail address"));
        assert!(refusal("on_event=\"/a").contains("never closed"));
        assert!(refusal("snapshots=nobody").contains("snapshots=owner|all"));
    }

    #[test]
    fn a_remount_may_repeat_any_option_and_change_few() {
        let mounted = MountOptions::parse(b"allow_other,allow_suid,cache=1G", false).unwrap();
        let from_table = b"remount,ro,nodev,noatime,user_id=0,allow_other,blksize=4096,cache=1024M";
        assert!(mounted.remounted(from_table, false).unwrap().kernel.read_only);
        for changed in ["remount,cache=2G", "remount,nosuid", "remount,ro,snapshots=all"] {
            let refusal = mounted.remounted(changed.as_bytes(), false).unwrap_err();
            assert!(refusal.to_string().contains("unmount it"));
        }
    }

    #[test]
    fn a_sloppy_mount_forgives_only_unknown_options() {
        assert!(MountOptions::parse(b"fancy,ro", true).unwrap().engine.access.read_only);
        assert!(MountOptions::parse(b"cache=fancy", true).is_err());
    }

    proptest! {
        #[test]
        fn whatever_is_accepted_is_within_bounds(
            list in "((cache|commit|io_timeout|ro|\\PC{0,4})(=[0-9.k\"]{0,24})?,){0,4}",
            tail in proptest::collection::vec(any::<u8>(), 0..4),
        ) {
            if let Ok(options) = MountOptions::parse(&[list.as_bytes(), &tail].concat(), true) {
                prop_assert!(options.engine.cache_bytes >= MIN_CACHE_BYTES);
                prop_assert!(options.commit.min(options.engine.access.io_timeout) >= MIN_INTERVAL);
            }
        }

        #[test]
        fn the_later_of_two_options_wins(flags in proptest::collection::vec(any::<bool>(), 1..6)) {
            let names: Vec<_> = flags.iter().map(|&flag| if flag { "ro" } else { "rw" }).collect();
            let options = MountOptions::parse(names.join(",").as_bytes(), false).unwrap();
            prop_assert_eq!(Some(&options.kernel.read_only), flags.last());
        }
    }
}
