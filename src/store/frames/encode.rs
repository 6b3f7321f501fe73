//! Compresses and encrypts a chunk.

use std::cell::RefCell;
use std::sync::Arc;

use parking_lot::Mutex;
use zstd::bulk::Compressor;

use super::index::{Entry, Frame, place};
use crate::backend::{BLOCK_BYTES, Buffer, Host};
use crate::crypto::{Encryptor, Key, Purpose, TAG_BYTES};
use crate::pool::Compression;
use crate::store::base::Address;

/// A frame stays uncompressed unless that costs more than its size divided by this. It can then be read
/// one block at a time.
const LEAST_GAIN_SHARE: usize = 8;
/// A frame is judged by this many runs of this many bytes.
const SAMPLE: (usize, usize) = (16, 32);
/// A random sample of that size has about 221 different values, and one of text has under 100.
const RANDOM_VALUES: usize = 200;
const MOST_SKIPPED_FRAMES: u32 = 64;

thread_local! {
    static COMPRESSOR: RefCell<Compressor<'static>> = RefCell::default();
}

/// The frames of one chunk.
pub(crate) struct FrameGroup {
    pub(crate) entries: Vec<Entry>,
    /// `None` if the chunk is stored as it is.
    pub(crate) stored: Option<Buffer>,
}

pub(crate) struct Framer {
    host: Arc<dyn Host>,
    probes: Mutex<Probes>,
}

/// Data that looks random can still repeat itself, so some of it is given to zstd anyway. The gap between
/// these probes doubles while they fail.
#[derive(Default)]
struct Probes {
    gap_frames: u32,
    skipped_frames: u32,
}

impl Framer {
    pub(crate) fn new(host: &Arc<dyn Host>) -> Arc<Self> {
        Arc::new(Self { host: Arc::clone(host), probes: Mutex::default() })
    }

    /// Frames the whole blocks of `data`, which begin at `start`.
    pub(crate) fn encode(
        &self,
        start: Address,
        data: &[u8],
        compression: Compression,
        key: Option<&Key>,
    ) -> FrameGroup {
        let encryptor = key.map(|key| key.encryptor(Purpose::Frames, &*self.host));
        let group = Entry::Group(encryptor.as_ref().map(Encryptor::salt));
        let uncompressed = vec![group, Entry::Uncompressed { blocks: blocks_in(data) }];
        let (entries, compressed) = match compression.zstd_level() {
            Some(level) => self.compress(group, data, level),
            None => (uncompressed.clone(), Vec::new()),
        };
        let frames = place(&entries, start, 0).expect("new entries are well formed");
        let stored_bytes = frames.last().map_or(0, |last| last.padded_end);
        if encryptor.is_none() && stored_bytes >= data.len() {
            return FrameGroup { entries: uncompressed, stored: None };
        }

        let (mut stored, mut compressed) =
            (Buffer::scratch(stored_bytes / BLOCK_BYTES), &compressed[..]);
        // A buffer may have held other data, which must not reach the disks in the padding.
        frames.iter().for_each(|frame| stored[frame.stored.end..frame.padded_end].fill(0));
        if let Some(last) = frames.last().filter(|_| encryptor.is_some() && !compressed.is_empty())
        {
            // Zeros would show to the byte how well the data has compressed.
            self.host.fill_with_entropy(&mut stored[last.stored.end..]);
        }
        let tag_bytes = if encryptor.is_some() { TAG_BYTES } else { 0 };
        for frame in frames.iter().flat_map(Frame::units) {
            let (out, tag) =
                stored[frame.stored.clone()].split_at_mut(frame.stored.len() - tag_bytes);
            let contents = match frame.is_compressed {
                true => compressed.split_off(..out.len()).expect("each frame was compressed"),
                false => &data[frame.span.bytes_from(start)],
            };
            match &encryptor {
                Some(it) => {
                    tag.copy_from_slice(&it.encrypt(frame.span.start.0, &[], contents, out))
                }
                None => out.copy_from_slice(contents),
            }
        }
        FrameGroup { entries, stored: Some(stored) }
    }

    /// The entries of `group` for `data`, and its compressed frames one after another.
    fn compress(&self, group: Entry, data: &[u8], level: i32) -> (Vec<Entry>, Vec<u8>) {
        let (mut entries, mut compressed, mut output) = (vec![group], Vec::new(), Vec::new());
        for frame in data.chunks(self.host.limits().frame_blocks * BLOCK_BYTES) {
            let is_probe = looks_random(frame);
            let is_worthwhile = (!is_probe || self.probes.lock().is_due())
                && compress_frame(frame, level, &mut output);
            if is_probe && is_worthwhile {
                *self.probes.lock() = Probes::default();
            }
            let blocks = blocks_in(frame);
            if is_worthwhile {
                entries.push(Entry::Compressed { blocks, bytes: output.len() as u32 });
                compressed.extend_from_slice(&output);
            } else if let Some(Entry::Uncompressed { blocks: run }) = entries.last_mut() {
                *run += blocks;
            } else {
                entries.push(Entry::Uncompressed { blocks });
            }
        }
        (entries, compressed)
    }
}

impl Probes {
    /// Whether to probe now. The probe counts as failed until it is known to have succeeded.
    fn is_due(&mut self) -> bool {
        self.skipped_frames += 1;
        let is_due = self.skipped_frames > self.gap_frames;
        if is_due {
            let gap_frames = (2 * self.gap_frames).clamp(1, MOST_SKIPPED_FRAMES);
            *self = Self { gap_frames, skipped_frames: 0 };
        }
        is_due
    }
}

/// Compresses `frame` into `output`, and says whether that has gained enough.
fn compress_frame(frame: &[u8], level: i32, output: &mut Vec<u8>) -> bool {
    output.clear();
    output.reserve(zstd::zstd_safe::compress_bound(frame.len()));
    let outcome = COMPRESSOR.with_borrow_mut(|compressor| {
        compressor.set_compression_level(level)?;
        compressor.compress_to_buffer(frame, output)
    });
    let outcome = outcome.inspect_err(|error| log::warn!("a frame stays uncompressed: {error}"));
    outcome.is_ok_and(|bytes| bytes <= frame.len() - frame.len() / LEAST_GAIN_SHARE)
}

/// This takes a small fraction of the time in which zstd would give up.
fn looks_random(frame: &[u8]) -> bool {
    let mut is_seen = [false; 256];
    let sample = frame.chunks(frame.len() / SAMPLE.0).flat_map(|part| &part[..SAMPLE.1]);
    sample.for_each(|byte| is_seen[usize::from(*byte)] = true);
    is_seen.iter().filter(|is_seen| **is_seen).count() > RANDOM_VALUES
}

fn blocks_in(data: &[u8]) -> u32 {
    (data.len() / BLOCK_BYTES) as u32
}
