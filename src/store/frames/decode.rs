//! Decrypts and decompresses frames.

use std::borrow::Cow;
use std::cell::RefCell;
use std::ops::Range;

use zstd::bulk::Decompressor;

use super::index::Frame;
use crate::crypto::{Key, Purpose, TAG_BYTES};

thread_local! {
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

/// Fills `out` with the data of `frame`, and says whether the frame is authentic and well formed.
/// `stored` returns any of the frame's stored bytes.
#[must_use]
pub(crate) fn decode<'a>(
    frame: &Frame,
    key: Option<&Key>,
    stored: impl Fn(Range<usize>) -> Cow<'a, [u8]>,
    out: &mut [u8],
) -> bool {
    let decryptor = match (frame.salt, key) {
        (Some(salt), Some(key)) => Some(key.decryptor(Purpose::Frames, salt)),
        (Some(_), None) => return false,
        (None, _) => None,
    };
    frame.units().all(|unit| {
        let (out, stored) = (&mut out[unit.span.bytes_from(frame.span.start)], stored(unit.stored));
        let Some(decryptor) = &decryptor else {
            return if unit.is_compressed { decompress(&stored, out) } else { copy(&stored, out) };
        };
        let (nonce, sealed) = (unit.span.start.0, stored.split_at(stored.len() - TAG_BYTES));
        if !unit.is_compressed {
            return decryptor.decrypt(nonce, &[], sealed, out);
        }
        let mut compressed = vec![0; sealed.0.len()];
        decryptor.decrypt(nonce, &[], sealed, &mut compressed) && decompress(&compressed, out)
    })
}

/// zstd writes nothing beyond `out` and allocates no window, whatever size the frame claims to have.
fn decompress(compressed: &[u8], out: &mut [u8]) -> bool {
    let outcome = DECOMPRESSOR.with_borrow_mut(|it| it.decompress_to_buffer(compressed, out));
    outcome.is_ok_and(|bytes| bytes == out.len())
}

fn copy(plain: &[u8], out: &mut [u8]) -> bool {
    out.copy_from_slice(plain);
    true
}
