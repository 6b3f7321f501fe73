//! The options of a mount, as given to `-o` or in fstab.
//!
//! Options are bytes, separated by commas outside double quotes. If two conflict, the later wins,
//! as with `mount(8)`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use indicatif::HumanBytes;
use rustix::mount::MountFlags;

use super::quantity::{parse_seconds, parse_size};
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
    pub key_file: Option<PathBuf>,
    pub on_event: Option<PathBuf>,
    /// Who is mailed about failures.
    pub mail: Option<Recipient>,
}

impl Default for MountOptions {
    fn default() -> Self {
        let mut engine = engine::Options::default();
        engine.background.scrubs = true;
        Self {
            engine,
            kernel: fuse::Options::default(),
            commit: Duration::from_secs(5),
            key_file: None,
            on_event: None,
            mail: None,
        }
    }
}

impl MountOptions {
    /// Parses a list of options. If `sloppy`, as with `mount -s`, unknown options are ignored.
    pub fn parse(list: &[u8], sloppy: bool) -> Result<Self, String> {
        Self { mail: default_recipient()?, ..Self::default() }.with_list(list, sloppy)
    }

    /// Whether a list of options has one that takes no value.
    pub fn has_flag(list: &[u8], flag: &str) -> bool {
        split(list).is_ok_and(|options| options.iter().any(|option| option == flag.as_bytes()))
    }

    /// The options after a remount with `list`, which may repeat those that cannot change.
    pub fn remounted(&self, list: &[u8], sloppy: bool) -> Result<Self, String> {
        let (asked, mut allowed) = (self.with_list(list, sloppy)?, self.clone());
        allowed.engine.access.read_only = asked.engine.access.read_only;
        allowed.engine.access.degraded = asked.engine.access.degraded;
        // The daemon has the master key, and does not read the file again.
        allowed.key_file.clone_from(&asked.key_file);
        allowed.kernel.flags.set(MountFlags::RDONLY, asked.engine.access.read_only);
        let why = "only ro, rw and degraded can be changed; for other options, unmount it and \
            mount it again";
        if asked == allowed { Ok(asked) } else { Err(why.into()) }
    }

    fn with_list(&self, list: &[u8], sloppy: bool) -> Result<Self, String> {
        let mut options = self.clone();
        for option in split(list)? {
            if !options.apply(&option)? && !sloppy {
                return Err(format!(
                    "unknown mount option `{}`; twillfs accepts ro, degraded, allow_other, \
                     allow_suid, allow_dev, nosyncfs, cache=SIZE, commit=SECONDS, \
                     io_timeout=SECONDS, spare_after=SECONDS, defragment=auto|never, \
                     snapshots=owner|all, key_file=FILE, mail=ADDRESS|off and on_event=PROGRAM",
                    shown(&*String::from_utf8_lossy(&option))
                ));
            }
        }
        options.kernel.flags.set(MountFlags::RDONLY, options.engine.access.read_only);
        Ok(options)
    }

    /// Returns whether the option is known.
    fn apply(&mut self, option: &[u8]) -> Result<bool, String> {
        let mut parts = option.splitn(2, |&byte| byte == b'=');
        let (name, value) = (String::from_utf8_lossy(parts.next().unwrap_or(b"")), parts.next());
        let needs = |form: &str| format!("the mount option {name} needs a value: {name}={form}");
        let bytes = |form| value.filter(|value| !value.is_empty()).ok_or_else(|| needs(form));
        let text = |form| bytes(form).map(String::from_utf8_lossy);
        let invalid = |error| format!("mount option {name}: {error}");
        let too_small = |min: String| format!("the mount option {name} must be at least {min}");
        let seconds = |min| match parse_seconds(&text("SECONDS")?).map_err(invalid)? {
            duration if duration >= min => Ok(duration),
            _ => Err(too_small(Duration::as_secs_f64(&min).to_string())),
        };
        let Self { engine, kernel, .. } = self;
        let flags = &mut kernel.flags;
        match (&*name, value) {
            ("ro" | "rw", None | Some(b"vfs" | b"fs" | b"recursive")) => {
                engine.access.read_only = name == "ro";
            }
            ("degraded", None) => engine.access.degraded = true,
            ("allow_other", None) => kernel.allow_other = true,
            // `mount(8)` treats `dev` and `suid` as defaults, and does not pass them on.
            ("dev" | "allow_dev", None) => flags.remove(MountFlags::NODEV),
            ("suid" | "allow_suid", None) => flags.remove(MountFlags::NOSUID),
            ("nodev", None) => flags.insert(MountFlags::NODEV),
            ("nosuid", None) => flags.insert(MountFlags::NOSUID),
            ("symfollow", None) => flags.remove(MountFlags::NOSYMFOLLOW),
            ("nosymfollow", None) => flags.insert(MountFlags::NOSYMFOLLOW),
            ("exec" | "noexec", None) => flags.set(MountFlags::NOEXEC, name == "noexec"),
            ("sync" | "async", None) => flags.set(MountFlags::SYNCHRONOUS, name == "sync"),
            ("dirsync", None) => flags.insert(MountFlags::DIRSYNC),
            ("syncfs" | "nosyncfs", None) => kernel.syncfs = name == "syncfs",
            ("context" | "fscontext" | "defcontext" | "rootcontext", _) => {
                kernel.contexts.retain(|earlier| !earlier.starts_with(&format!("{name}=")));
                kernel.contexts.push(format!("{name}=\"{}\"", text("CONTEXT")?));
            }
            ("cache", _) => match parse_size(&text("SIZE")?).map_err(invalid)? {
                cache_bytes @ MIN_CACHE_BYTES.. => engine.cache_bytes = cache_bytes,
                _ => return Err(too_small(HumanBytes(MIN_CACHE_BYTES).to_string())),
            },
            ("commit", _) => self.commit = seconds(MIN_INTERVAL)?,
            ("io_timeout", _) => engine.access.io_timeout = seconds(MIN_INTERVAL)?,
            ("spare_after", _) => engine.background.spare_after = seconds(Duration::ZERO)?,
            ("defragment", Some(b"auto")) => engine.background.defragments = true,
            ("defragment", Some(b"never")) => engine.background.defragments = false,
            ("defragment", _) => return Err(needs("auto|never")),
            ("key_file", _) => self.key_file = Some(OsStr::from_bytes(bytes("FILE")?).into()),
            ("mail", _) => self.mail = recipient(&text("ADDRESS|off")?)?,
            ("on_event", _) => self.on_event = Some(OsStr::from_bytes(bytes("PROGRAM")?).into()),
            ("snapshots", Some(b"owner")) => kernel.snapshots_for_all = false,
            ("snapshots", Some(b"all")) => kernel.snapshots_for_all = true,
            ("snapshots", _) => return Err(needs("owner|all")),
            _ if name.starts_with("x-") || name.starts_with("X-") => {}
            _ => return Ok(IGNORED.split(' ').any(|ignored| ignored == name)),
        }
        Ok(true)
    }
}

/// Root's mounts mail root, unless the environment says otherwise, as it does for tests.
fn default_recipient() -> Result<Option<Recipient>, String> {
    match std::env::var_os("TWILLFS_MAIL").filter(|value| !value.is_empty()) {
        Some(value) => recipient(&value.to_string_lossy()),
        None => Ok(rustix::process::geteuid().is_root().then(Recipient::root)),
    }
}

fn recipient(text: &str) -> Result<Option<Recipient>, String> {
    let recipient = Recipient::parse(text).ok_or_else(|| {
        format!("`{}` is not a mail address; give one address or user name, or `off`", shown(text))
    })?;
    Ok((text != "off").then_some(recipient))
}

/// The options in a list, without their quotes.
fn split(list: &[u8]) -> Result<Vec<Vec<u8>>, String> {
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
    (!quoted).then_some(options).ok_or("a double quote in the mount options is never closed".into())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn refusal(list: &str) -> String {
        MountOptions::parse(list.as_bytes(), false).unwrap_err()
    }

    #[test]
    fn every_option_is_read() {
        let list = b"ro,degraded,allow_other,cache=1.5G,commit=2,io_timeout=0.5,spare_after=60,\
            suid,noexec,on_event=\"/opt/a,b=\xff\"";
        let options = MountOptions::parse(list, false).unwrap();
        assert!(options.engine.access.read_only && options.engine.access.degraded);
        assert!(options.kernel.allow_other && !options.kernel.flags.contains(MountFlags::NOSUID));
        assert!(options.kernel.flags.contains(MountFlags::NOEXEC));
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
        assert!(kernel.flags.contains(MountFlags::NOSYMFOLLOW));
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
        assert!(
            mounted.remounted(from_table, false).unwrap().kernel.flags.contains(MountFlags::RDONLY)
        );
        for changed in ["remount,cache=2G", "remount,nosuid", "remount,ro,snapshots=all"] {
            let refusal = mounted.remounted(changed.as_bytes(), false).unwrap_err();
            assert!(refusal.contains("unmount it"));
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
            prop_assert_eq!(Some(&options.kernel.flags.contains(MountFlags::RDONLY)), flags.last());
        }
    }
}
