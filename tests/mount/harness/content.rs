//! File contents that follow from a seed, so that any part can be checked with no copy kept.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::{KIB, MIB};

/// A kind of endless stream: [`content`] or [`text`].
pub(super) type Stream = fn(u64, u64, u64) -> Vec<u8>;

/// `len` bytes, from `offset` on, of the endless stream that `seed` names. They do not compress.
pub(crate) fn content(seed: u64, offset: u64, len: u64) -> Vec<u8> {
    let (first_word, skipped) = (offset / 8, offset % 8);
    let mut bytes = vec![0; (skipped + len).next_multiple_of(8) as usize];
    let mut words = (first_word..).map(|index| mix(mix(seed).wrapping_add(index)));
    for word in bytes.as_chunks_mut().0 {
        *word = words.next().unwrap().to_le_bytes();
    }
    bytes.drain(..skipped as usize);
    bytes.truncate(len as usize);
    bytes
}

/// Like [`content`], but of four characters only, so that it compresses to about a third.
pub(crate) fn text(seed: u64, offset: u64, len: u64) -> Vec<u8> {
    content(seed, offset, len).into_iter().map(|byte| b"ab \n"[usize::from(byte % 4)]).collect()
}

/// One step of SplitMix64.
fn mix(value: u64) -> u64 {
    let value = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

/// Offsets and lengths that cover `len` bytes.
fn pieces(len: u64) -> impl Iterator<Item = (u64, u64)> {
    (0..len).step_by(MIB as usize).map(move |offset| (offset, MIB.min(len - offset)))
}

/// Writes the first `len` bytes of the stream, and does not sync them.
#[track_caller]
pub(crate) fn write_file(path: &Path, seed: u64, len: u64) {
    write_stream(path, content, seed, len);
}

#[track_caller]
fn write_stream(path: &Path, stream: Stream, seed: u64, len: u64) {
    let mut file = File::create(path).unwrap();
    for (offset, len) in pieces(len) {
        file.write_all(&stream(seed, offset, len)).unwrap();
    }
}

/// Checks that the file is just what [`write_file`] wrote.
#[track_caller]
pub(crate) fn verify_file(path: &Path, seed: u64, len: u64) {
    verify_stream(path, content, seed, len);
}

#[track_caller]
pub(super) fn verify_stream(path: &Path, stream: Stream, seed: u64, len: u64) {
    let name = path.display();
    let file = File::open(path).unwrap_or_else(|error| panic!("cannot open {name}: {error}"));
    assert_eq!(file.metadata().unwrap().len(), len, "the length of {name}");
    for (offset, len) in pieces(len) {
        let (mut found, expected) = (vec![0; len as usize], stream(seed, offset, len));
        if let Err(error) = file.read_exact_at(&mut found, offset) {
            panic!("cannot read {name} at {offset}: {error}");
        }
        if found != expected {
            let first = found.iter().zip(&expected).position(|(found, expected)| found != expected);
            panic!("{name} is wrong at byte {}", offset + first.unwrap() as u64);
        }
    }
}

/// A directory of seeded files.
pub(crate) struct Files {
    directory: PathBuf,
    stream: Stream,
    seed: u64,
    lengths: Vec<u64>,
}

impl Files {
    /// Makes `directory` with a file of each length, and syncs once at the end.
    #[track_caller]
    pub(crate) fn write(
        directory: &Path,
        seed: u64,
        lengths: impl IntoIterator<Item = u64>,
    ) -> Self {
        Self::write_streams(directory, content, seed, lengths.into_iter().collect())
    }

    /// The same with [`text`].
    #[track_caller]
    pub(crate) fn write_text(
        directory: &Path,
        seed: u64,
        lengths: impl IntoIterator<Item = u64>,
    ) -> Self {
        Self::write_streams(directory, text, seed, lengths.into_iter().collect())
    }

    #[track_caller]
    fn write_streams(directory: &Path, stream: Stream, seed: u64, lengths: Vec<u64>) -> Self {
        let files = Self { directory: directory.to_owned(), stream, seed, lengths };
        fs::create_dir_all(directory).unwrap();
        for (path, seed, len) in files.iter() {
            write_stream(&path, stream, seed, len);
        }
        File::open(directory).unwrap().sync_all().unwrap();
        files
    }

    /// About 6 MiB in files from empty to several stripes long.
    #[track_caller]
    pub(crate) fn assorted(directory: &Path, seed: u64) -> Self {
        let lengths = [0, 1, 4095, 4096, 4097, 70 * KIB, 300 * KIB + 1, MIB, 5 * MIB + 17, 333];
        Self::write(directory, seed, lengths)
    }

    /// The path, seed and length of each file.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (PathBuf, u64, u64)> {
        (0..).zip(&self.lengths).map(|(index, &len)| {
            (self.directory.join(format!("file-{index}")), (self.seed << 32) + index, len)
        })
    }

    pub(crate) fn total_bytes(&self) -> u64 {
        self.lengths.iter().sum()
    }

    /// Checks that the directory holds these files and no others.
    #[track_caller]
    pub(crate) fn verify(&self) {
        for (path, seed, len) in self.iter() {
            verify_stream(&path, self.stream, seed, len);
        }
        let listed = fs::read_dir(&self.directory).unwrap().map(Result::unwrap).count();
        assert_eq!(listed, self.lengths.len(), "entries in {}", self.directory.display());
    }
}
