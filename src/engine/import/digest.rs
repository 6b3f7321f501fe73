//! Comparing a file outside the pool with what the backends hold, by a hash of each.
//!
//! The hash has 128 bits, and a seed that the authors of the files cannot know. Blocks of zeros are
//! left out of it, so it does not matter which of them are holes, and no hole has to be read.

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_128;

use crate::backend::BLOCK_BYTES;
use crate::fs::{Filesystem, InodeId};
use crate::pool::Fault;

/// The most bytes that are read back between two answers.
const REPORTED_BYTES: u64 = 16 << 20;

/// A hash of a file's bytes and its size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Digest(u128);

pub(crate) struct Digester(XxHash3_128);

impl Digester {
    pub fn new(seed: u64) -> Self {
        Self(XxHash3_128::with_seed(seed))
    }

    /// Takes the next part of the file: whole blocks, unless it ends there.
    pub fn take(&mut self, offset: u64, bytes: &[u8]) {
        static ZEROS: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];
        for (block, offset) in bytes.chunks(BLOCK_BYTES).zip((offset..).step_by(BLOCK_BYTES)) {
            if *block != ZEROS[..block.len()] {
                self.0.write(&offset.to_le_bytes());
                self.0.write(block);
            }
        }
    }

    pub fn finish(mut self, size_bytes: u64) -> Digest {
        self.0.write(&size_bytes.to_le_bytes());
        Digest(self.0.finish_128())
    }
}

/// The progress of reading back since the last answer.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct ReadBack {
    pub read_bytes: u64,
    /// The files that are finished, by inode number. An error says why a file cannot be read.
    pub files: Vec<(u64, Result<Digest, String>)>,
}

/// Makes all changes durable, and reads the files from the backends until `answer` returns false.
pub(crate) fn read_back(
    fs: &Filesystem,
    inodes: &[u64],
    seed: u64,
    mut answer: impl FnMut(ReadBack) -> bool,
) -> Result<(), Fault> {
    let files: Vec<_> = inodes.iter().copied().map(InodeId).collect();
    fs.write_back_mapped_pages(|id| files.contains(&id));
    fs.store().commit()?;
    let (mut digester, mut progress) = (Digester::new(seed), ReadBack::default());
    fs.read_back(&files, |id, found| {
        if let Ok(Some((offset, bytes))) = found {
            digester.take(offset, bytes);
            progress.read_bytes += bytes.len() as u64;
        } else {
            let finished = std::mem::replace(&mut digester, Digester::new(seed));
            let digest = found.and_then(|_| Ok(finished.finish(fs.attributes(id)?.size_bytes)));
            progress.files.push((id.0, digest.map_err(|error| error.to_string())));
        }
        progress.read_bytes < REPORTED_BYTES || answer(std::mem::take(&mut progress))
    });
    answer(progress);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn digest(parts: &[(u64, &[u8])], size_bytes: u64) -> Digest {
        let mut digester = Digester::new(1);
        parts.iter().for_each(|(offset, bytes)| digester.take(*offset, bytes));
        digester.finish(size_bytes)
    }

    #[test]
    fn holes_count_as_zeros_and_nothing_else_is_overlooked() {
        let mut finished = vec![0; 3 * BLOCK_BYTES + 5];
        finished[BLOCK_BYTES + 7] = 1;
        let (block, size_bytes) = (&finished[BLOCK_BYTES..2 * BLOCK_BYTES], finished.len() as u64);
        let expected = digest(&[(0, &finished)], size_bytes);
        assert_eq!(digest(&[(BLOCK_BYTES as u64, block)], size_bytes), expected);
        assert_ne!(digest(&[(0, block)], size_bytes), expected);
        assert_ne!(digest(&[(0, &finished)], size_bytes + 1), expected);
        assert_ne!(digest(&[], size_bytes), expected);
    }
}
