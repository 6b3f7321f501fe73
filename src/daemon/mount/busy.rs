//! Finding the processes that keep a mount busy.
//!
//! Only `/proc` is read, so this works on a pool that is dead or hung. It sees the processes that this
//! user may inspect.

use std::collections::HashSet;
use std::fs::{self, DirEntry};
use std::path::{Path, PathBuf};

use crate::backend::MountLine;

/// How many processes a message names.
const MAX_NAMED: usize = 8;

pub(crate) struct Process {
    id: u32,
    name: String,
}

/// The processes that have a file or their working directory under `mount_point`.
pub(crate) fn using_files_under(mount_point: &Path) -> Vec<Process> {
    let is_inside =
        |link: PathBuf| fs::read_link(link).is_ok_and(|path| path.starts_with(mount_point));
    find(|process| {
        let files = entries(&process.join("fd")).map(|file| file.path());
        files.chain([process.join("cwd"), process.join("exe")]).any(is_inside)
    })
}

/// One process from each other mount namespace that has this device mounted.
pub(crate) fn in_other_namespaces(device: u64) -> Vec<Process> {
    let mut seen = HashSet::<_>::from_iter(fs::read_link("/proc/self/ns/mnt"));
    let has_pool = |table: Vec<u8>| MountLine::all(&table).any(|line| line.device == device);
    find(|process| {
        fs::read_link(process.join("ns/mnt")).is_ok_and(|namespace| seen.insert(namespace))
            && fs::read(process.join("mountinfo")).is_ok_and(has_pool)
    })
}

/// The first few processes, as in `vim (120), rsync (131)`.
pub(crate) fn list(processes: &[Process]) -> String {
    let names = processes.iter().take(MAX_NAMED).map(|user| format!("{} ({})", user.name, user.id));
    names.collect::<Vec<_>>().join(", ")
}

/// The other processes whose directory in `/proc` is selected. This process is left out: if it was
/// started from inside the mount, its parent is listed anyway.
fn find(mut is_selected: impl FnMut(&Path) -> bool) -> Vec<Process> {
    let describe = |entry: DirEntry| {
        let id = entry.file_name().to_str()?.parse().ok().filter(|id| *id != std::process::id())?;
        let name = is_selected(&entry.path()).then(|| fs::read(entry.path().join("comm")))?.ok()?;
        Some(Process { id, name: name.trim_ascii_end().escape_ascii().to_string() })
    };
    entries(Path::new("/proc")).filter_map(describe).collect()
}

fn entries(directory: &Path) -> impl Iterator<Item = DirEntry> + use<> {
    fs::read_dir(directory).into_iter().flatten().flatten()
}
