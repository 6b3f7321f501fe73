//! Looking at a pool's jobs, space and column files from outside.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::content::{Stream, verify_stream};
use super::{Disk, Files, MIB, Pool, Tree, content, files_under, losses, text, wait_until};

impl Pool {
    /// A mounted pool on filesystems of `bytes` each. Small disks make for many small segments.
    #[track_caller]
    pub(crate) fn mounted_on_tmpfs(backends: usize, bytes: u64, options: &str) -> Self {
        let pool = Self::create_on(&vec![Disk::Tmpfs(bytes); backends], options);
        pool.mount();
        pool
    }

    /// Starts a job at a rate that gets through `bytes` in some seconds, and returns once it is
    /// under way. The limit stays.
    #[track_caller]
    pub(crate) fn start_slowly(&self, request: &str, bytes: u64) {
        self.twillfs(&format!("jobs mnt limit {}", bytes / 8)).succeeds();
        self.twillfs(request).succeeds();
        wait_until(&format!("`{request}` is under way"), || {
            let jobs = self.status().jobs;
            assert!(!jobs.is_empty(), "`{request}` ended before it could be interrupted");
            jobs.iter().any(|job| job.kind != "catch-up" && job.done_bytes > 0)
        });
    }

    /// Takes a pool of four backends and one parity through each kind of job, to five backends and two
    /// parities. `verify` runs after each.
    #[track_caller]
    pub(crate) fn migrate_every_way(&self, disk_bytes: u64, verify: impl Fn()) {
        (4..6).for_each(|index| self.make_disk(index, Disk::Tmpfs(disk_bytes)));
        for request in [
            "add mnt --backend d4",
            "convert mnt --code short",
            "add mnt --backend d5",
            "defragment mnt",
            "remove mnt --backend d5",
            "scrub mnt",
        ] {
            self.twillfs(&format!("{request} --wait")).succeeds();
            verify();
        }
        self.set_members(0..5);
    }

    /// Lifts the limit and waits for all jobs to succeed.
    #[track_caller]
    pub(crate) fn finish_jobs(&self) {
        self.shell("twillfs jobs mnt limit 0; twillfs jobs mnt resume; twillfs wait mnt")
            .succeeds();
    }

    /// Runs `verify` on a cold mount without each set of `count` among `members`, changing nothing.
    /// The pool is unmounted before and after.
    #[track_caller]
    pub(crate) fn verify_without_any(&self, count: usize, members: &[usize], verify: impl Fn()) {
        for lost in losses(members.len(), count) {
            let lost: Vec<_> = lost.into_iter().map(|at| members[at]).collect();
            self.without(&lost, || {
                self.mount_with("ro");
                verify();
                self.unmount();
            });
        }
    }

    /// What `df` says can still be written.
    pub(crate) fn available_bytes(&self) -> u64 {
        let numbers = rustix::fs::statvfs(self.mount_point()).unwrap();
        numbers.f_bavail * numbers.f_frsize
    }

    /// A backend's column files, sorted.
    pub(crate) fn columns(&self, index: usize) -> Vec<PathBuf> {
        files_under(&self.backend(index).join("segments"))
    }

    /// All that would show a write to the column files of the first `backends`.
    pub(crate) fn fingerprint(&self, backends: usize) -> (Vec<Tree>, Vec<(PathBuf, u64, i64)>) {
        let trees = (0..backends).map(|index| Tree::read(&self.backend(index).join("segments")));
        let identity = |path: PathBuf| {
            let metadata = path.metadata().unwrap();
            (path, metadata.ino(), metadata.ctime_nsec())
        };
        let columns = (0..backends).flat_map(|index| self.columns(index));
        (trees.collect(), columns.map(identity).collect())
    }

    /// Runs `action`, which must change no file of any backend.
    #[track_caller]
    pub(crate) fn stays_unchanged(&self, action: impl FnOnce()) {
        let backends = self.members().into_iter().map(|index| self.backend(index));
        let before: Vec<_> = backends.map(|path| (Tree::read(&path), path)).collect();
        action();
        before.iter().for_each(|(tree, path)| tree.verify(path));
    }

    /// The files of all backends, plugged in or not, that contain `text`.
    #[track_caller]
    pub(crate) fn files_containing(&self, text: &str) -> Vec<String> {
        let found = self.shell(&format!("LC_ALL=C grep -rlaF -D skip -e '{text}' d[0-9]* disks"));
        assert!(matches!(found.status.code(), Some(0 | 1)), "{found}");
        found.stdout.lines().map(str::to_owned).collect()
    }

    pub(crate) fn column_bytes(&self, index: usize) -> u64 {
        self.columns(index)
            .iter()
            .filter_map(|path| path.metadata().ok())
            .map(|metadata| metadata.len())
            .sum()
    }

    /// Corrupts the block of a column file that holds the byte of `files[file]` at `offset`, and
    /// returns the backend and the column file. The pool must be closed or synced.
    #[track_caller]
    pub(crate) fn corrupt(
        &self,
        backends: usize,
        files: &Files,
        file: usize,
        offset: u64,
    ) -> (usize, PathBuf) {
        let (_, seed, _) = files.iter().nth(file).unwrap();
        let needle = content(seed, offset, 16);
        for index in 0..backends {
            for path in self.columns(index) {
                if let Some(at) =
                    fs::read(&path).unwrap().windows(16).position(|bytes| bytes == needle)
                {
                    corrupt_bytes(&path, at as u64, 16);
                    return (index, path);
                }
            }
        }
        panic!("no column holds byte {offset} of file {file}");
    }
}

/// Inverts `len` bytes of a file.
pub(crate) fn corrupt_bytes(path: &Path, offset: u64, len: u64) {
    let file = File::options().read(true).write(true).open(path).unwrap();
    let mut bytes = vec![0; len as usize];
    file.read_exact_at(&mut bytes, offset).unwrap();
    bytes.iter_mut().for_each(|byte| *byte = !*byte);
    file.write_all_at(&bytes, offset).unwrap();
}

/// Seeded files that were written until the pool was full.
pub(crate) struct Filling {
    /// The path, seed and length of each.
    pub(crate) files: Vec<(PathBuf, u64, u64)>,
    stream: Stream,
}

impl Filling {
    /// Makes `directory` and writes files of `file_bytes` until `write` or `open` gives `ENOSPC`.
    /// All that was accepted must then sync.
    #[track_caller]
    pub(crate) fn write(directory: &Path, seed: u64, file_bytes: u64) -> Self {
        Self::write_streams(directory, content, seed, file_bytes)
    }

    /// The same with [`text`].
    #[track_caller]
    pub(crate) fn write_text(directory: &Path, seed: u64, file_bytes: u64) -> Self {
        Self::write_streams(directory, text, seed, file_bytes)
    }

    #[track_caller]
    fn write_streams(directory: &Path, stream: Stream, seed: u64, file_bytes: u64) -> Self {
        fs::create_dir(directory).unwrap();
        let mut files = Vec::new();
        let error = loop {
            let (path, seed) =
                (directory.join(files.len().to_string()), (seed << 32) + files.len() as u64);
            let mut file = match File::create(&path) {
                Ok(file) => file,
                Err(error) => break error,
            };
            let mut pieces = (0..file_bytes).step_by(MIB as usize);
            let written = pieces
                .try_for_each(|at| file.write_all(&stream(seed, at, MIB.min(file_bytes - at))));
            files.push((path, seed, file.metadata().unwrap().len()));
            if let Err(error) = written {
                break error;
            }
        };
        assert_eq!(error.kind(), ErrorKind::StorageFull, "{error}");
        File::open(directory).unwrap().sync_all().expect("what was accepted must fit");
        Self { files, stream }
    }

    pub(crate) fn total_bytes(&self) -> u64 {
        self.files.iter().map(|(_, _, len)| len).sum()
    }

    /// Deletes every second file, and returns how many bytes that was.
    pub(crate) fn delete_half(&mut self) -> u64 {
        let (before, mut is_kept) = (self.total_bytes(), true);
        self.files.retain(|(path, ..)| {
            is_kept = !is_kept;
            is_kept || fs::remove_file(path).map(|()| false).unwrap()
        });
        before - self.total_bytes()
    }

    #[track_caller]
    pub(crate) fn verify(&self) {
        self.files
            .iter()
            .for_each(|(path, seed, len)| verify_stream(path, self.stream, *seed, *len));
    }
}

/// Checks that `measured` is within `percent` of `expected`, and prints both.
#[track_caller]
pub(crate) fn assert_near(what: &str, measured: u64, expected: u64, percent: u64) {
    let ratio = measured as f64 / expected as f64;
    println!("{what}: {measured} against {expected}, a ratio of {ratio:.4}");
    assert!(
        measured.abs_diff(expected) * 100 <= expected * percent,
        "{what} is off by more than {percent}%"
    );
}
