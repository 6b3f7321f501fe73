//! A list that may not fit in memory, such as the files that `check` finds damaged.
//!
//! Its items go to an unnamed temporary file, a chunk at a time. Recovery must not fail for lack of
//! such a file, so chunks that cannot be written stay in memory.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::backend::shown;

/// How many items are kept in memory before they are written out.
const CHUNK_ITEMS: usize = 4096;

/// A list that is only appended to and read in order.
#[derive(Debug)]
pub(crate) struct Spool<T> {
    file: Option<File>,
    /// Where each chunk ends in the file.
    chunk_ends: Vec<u64>,
    /// The items that have not been written to the file.
    tail: Vec<T>,
}

impl<T> Default for Spool<T> {
    fn default() -> Self {
        Self { file: None, chunk_ends: Vec::new(), tail: Vec::new() }
    }
}

impl<T: Clone + Serialize + DeserializeOwned> Spool<T> {
    pub fn len(&self) -> u64 {
        (self.chunk_ends.len() * CHUNK_ITEMS + self.tail.len()) as u64
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn push(&mut self, item: T) {
        self.tail.push(item);
        // After a failure the tail only grows, so no further write is tried.
        if self.tail.len() == CHUNK_ITEMS
            && let Err(error) = self.write_tail()
        {
            let directory = shown(std::env::temp_dir());
            log::warn!("a long list stays in memory: cannot write to {directory}: {error}");
        }
    }

    fn write_tail(&mut self) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(tempfile::tempfile()?),
        };
        let bytes = postcard::to_stdvec(&self.tail).map_err(io::Error::other)?;
        let start = self.chunk_ends.last().copied().unwrap_or(0);
        file.write_all_at(&bytes, start)?;
        self.chunk_ends.push(start + bytes.len() as u64);
        self.tail.clear();
        Ok(())
    }

    /// All items in order, a chunk at a time.
    pub fn chunks(&self) -> impl Iterator<Item = io::Result<Vec<T>>> {
        let starts = [0].into_iter().chain(self.chunk_ends.iter().copied());
        let written = self.file.iter().cycle().zip(starts.zip(&self.chunk_ends));
        let read = written.map(|(file, (start, end))| {
            let mut bytes = vec![0; (end - start) as usize];
            file.read_exact_at(&mut bytes, start)?;
            postcard::from_bytes(&bytes).map_err(io::Error::other)
        });
        read.chain(self.tail.chunks(CHUNK_ITEMS).map(|chunk| Ok(chunk.to_vec())))
    }

    pub fn try_for_each(&self, mut visit: impl FnMut(T) -> io::Result<()>) -> io::Result<()> {
        self.chunks().try_for_each(|chunk| chunk?.into_iter().try_for_each(&mut visit))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill_and_read(spool: &mut Spool<usize>) {
        let items = 0..3 * CHUNK_ITEMS + 7;
        items.clone().for_each(|item| spool.push(item));
        assert!(spool.chunks().flat_map(Result::unwrap).eq(items));
    }

    #[test]
    fn a_long_list_comes_back_in_order_and_leaves_memory() {
        let mut spool = Spool::default();
        fill_and_read(&mut spool);
        assert_eq!(spool.tail.len(), 7);
    }

    #[test]
    fn nothing_is_lost_if_the_file_cannot_be_written() {
        let read_only = File::open(tempfile::NamedTempFile::new().unwrap()).unwrap();
        fill_and_read(&mut Spool { file: Some(read_only), ..Spool::default() });
    }
}
