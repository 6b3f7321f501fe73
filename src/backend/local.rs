//! The real machine.

use std::fs::{DirBuilder, File};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant, SystemTime};

use rustix::io::retry_on_intr;
use rustix::rand::{GetRandomFlags, getrandom};

use super::directory::Directory;
use super::{Backend, Host, Limits};

/// The machine that this process runs on.
pub(crate) struct LocalHost;

impl Host for LocalHost {
    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        let mut resolved = PathBuf::new();
        for component in std::path::absolute(path)?.components() {
            if component == Component::ParentDir {
                resolved.pop();
                continue;
            }
            resolved.push(component);
            // What cannot be followed now stays as typed; opening it will say what is wrong.
            if let Ok(target) = resolved.canonicalize() {
                resolved = target;
            }
        }
        Ok(resolved)
    }

    fn open(&self, path: &Path) -> io::Result<Arc<dyn Backend>> {
        Ok(Arc::new(Directory::open(path)?))
    }

    fn make_directory(&self, path: &Path) -> io::Result<()> {
        let missing = path.ancestors().take_while(|ancestor| !ancestor.exists()).count();
        if let Some(parent) = path.parent() {
            std::fs::create_dir_all(parent)?;
        }
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        path.ancestors().skip(1).take(missing).try_for_each(|parent| File::open(parent)?.sync_all())
    }

    fn name(&self) -> String {
        let name = std::fs::read_to_string("/proc/sys/kernel/hostname");
        name.map_or(String::new(), |name| name.trim().to_owned())
    }

    fn now(&self) -> SystemTime {
        SystemTime::now()
    }

    fn uptime(&self) -> Duration {
        static STARTED: LazyLock<Instant> = LazyLock::new(Instant::now);
        STARTED.elapsed()
    }

    fn random(&self) -> u64 {
        // The standard library seeds each of these from the system's entropy.
        RandomState::new().hash_one(0_u8)
    }

    fn fill_with_entropy(&self, mut bytes: &mut [u8]) {
        // Each call asks the kernel, which reseeds itself when a virtual machine is cloned.
        while !bytes.is_empty() {
            let filled = retry_on_intr(|| getrandom(&mut *bytes, GetRandomFlags::empty()));
            bytes = &mut bytes[filled.expect("every supported kernel has getrandom")..];
        }
    }

    fn is_threaded(&self) -> bool {
        true
    }

    fn limits(&self) -> &Limits {
        static LIMITS: LazyLock<Limits> = LazyLock::new(Limits::default);
        &LIMITS
    }
}
