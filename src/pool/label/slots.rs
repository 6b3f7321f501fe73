//! Reading and writing labels.
//!
//! A label has two *slots*: files that are overwritten in turn, so that a torn write leaves the
//! previous label. The frame is the same in every format version, and its numbers are little-endian.
//!
//! ```text
//! 0         8          16        20       24                  32
//! | magic   | checksum | version | length | required features | the label, in postcard ...
//!                       \_____________ XXH3-64 covers this much _________________/
//! ```

use std::io::{self, ErrorKind, IoSlice};

use twox_hash::XxHash3_64;

use super::{Label, format_1};
use crate::backend::{BLOCK_BYTES, Backend, Buffer, FileName, LABEL_FILES, is_out_of_space};
use crate::pool::{MAX_MEMBERS, write_using_reserve};

pub(crate) const MAGIC: [u8; 8] = *b"twillfs\0";
pub(crate) const FORMAT_VERSION: u32 = 2;
const FRAME_BYTES: usize = 32;
/// Enough for the longest path of every member, and for the longest list of ancestors.
const MAX_LABEL_BLOCKS: usize = 2 * MAX_MEMBERS + 8;

/// Why a directory gave no label.
#[derive(Debug, thiserror::Error)]
pub(crate) enum LabelError {
    #[error("no label found (is the disk mounted?)")]
    Absent,
    #[error("its label is damaged")]
    Damaged,
    #[error("it has {0}")]
    TooNew(String),
    #[error("its label cannot be read: {0}")]
    Io(#[from] io::Error),
}

/// How a label was stored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Format {
    Release0_1,
    Release0_2,
    Current,
}

/// What a backend's two slots hold.
pub(crate) struct Slots {
    pub newer: Label,
    /// The format of the newer label.
    pub format: Format,
    pub older: Option<Label>,
}

impl Slots {
    pub fn read(backend: &dyn Backend) -> Result<Self, LabelError> {
        use LabelError::{Absent, TooNew};
        let ((newer, format), older) = match LABEL_FILES.map(|slot| read_slot(backend, slot)) {
            [Err(TooNew(what)), _] | [_, Err(TooNew(what))] => return Err(TooNew(what)),
            [Ok(first), Ok(second)] if first.0.writes > second.0.writes => (first, Some(second.0)),
            [Ok(first), Ok(second)] => (second, Some(first.0)),
            [Ok(only), Err(_)] | [Err(_), Ok(only)] => (only, None),
            [Err(Absent), Err(error)] | [Err(error), Err(_)] => return Err(error),
        };
        Ok(Self { newer, format, older })
    }

    /// Whether a backend has a file for either slot, whatever that holds.
    pub fn exist(backend: &dyn Backend) -> io::Result<bool> {
        Ok(backend.exists(LABEL_FILES[0])? || backend.exists(LABEL_FILES[1])?)
    }
}

impl Label {
    pub fn encode(&self) -> Vec<u8> {
        frame(FORMAT_VERSION, 0, &postcard::to_stdvec(self).expect("labels are plain data"))
    }

    #[cfg(any(test, fuzzing))]
    pub fn decode(bytes: &[u8]) -> Result<Self, LabelError> {
        Ok(decode(bytes)?.0)
    }

    /// The newer of a backend's two labels.
    pub fn read(backend: &dyn Backend) -> Result<Self, LabelError> {
        Ok(Slots::read(backend)?.newer)
    }

    pub fn read_slot(backend: &dyn Backend, slot: usize) -> Result<Self, LabelError> {
        Ok(read_slot(backend, LABEL_FILES[slot])?.0)
    }

    /// The slot that this label belongs in.
    pub fn slot(&self) -> usize {
        (self.writes % 2) as usize
    }

    /// Durably writes this label to its slot.
    pub fn write(&self, backend: &dyn Backend) -> io::Result<()> {
        let file = FileName::direct(LABEL_FILES[self.slot()]);
        if !backend.exists(file.as_str())? {
            backend.create(&file)?;
            backend.sync_directory("")?;
        }
        let bytes = Buffer::padded(&self.encode());
        if bytes.len() > MAX_LABEL_BLOCKS * BLOCK_BYTES {
            return Err(io::Error::other("the backends' paths are too long for a label"));
        }
        // A label grows with each mount, so its next block is allocated while there is free space.
        let next_block = Buffer::zeroed(1);
        let parts = [IoSlice::new(&bytes), IoSlice::new(&next_block)];
        match backend.write(&file, 0, &parts) {
            Err(error) if is_out_of_space(&error) => {
                write_using_reserve(backend, &file, 0, &parts[..1])?
            }
            written => written?,
        }
        backend.sync(&file)
    }
}

fn read_slot(backend: &dyn Backend, name: &str) -> Result<(Label, Format), LabelError> {
    let mut buffer = Buffer::scratch(MAX_LABEL_BLOCKS);
    match backend.read(&FileName::direct(name), 0, &mut buffer) {
        Ok(len) => decode(&buffer[..len]),
        Err(error) if error.kind() == ErrorKind::NotFound => Err(LabelError::Absent),
        Err(error) => Err(error.into()),
    }
}

fn decode(bytes: &[u8]) -> Result<(Label, Format), LabelError> {
    let (version, features, body) = unframe(bytes).ok_or(LabelError::Damaged)?;
    let (unknown_features, decoded) = match version {
        1 => {
            let format = |has_tail| if has_tail { Format::Release0_2 } else { Format::Release0_1 };
            let decoded = format_1::decode(body).map(|(label, has_tail)| (label, format(has_tail)));
            (features & !format_1::KNOWN_FEATURES, decoded)
        }
        FORMAT_VERSION => {
            (features, postcard::from_bytes(body).map(|label| (label, Format::Current)))
        }
        _ => return Err(LabelError::TooNew(format!("format version {version}"))),
    };
    if unknown_features != 0 {
        let bit = unknown_features.trailing_zeros();
        return Err(LabelError::TooNew(format!("required feature {bit}")));
    }
    decoded.ok().filter(|(label, _)| label.is_plausible()).ok_or(LabelError::Damaged)
}

pub(crate) fn frame(version: u32, features: u64, body: &[u8]) -> Vec<u8> {
    let length = body.len() as u32;
    let covered =
        [&version.to_le_bytes()[..], &length.to_le_bytes(), &features.to_le_bytes(), body].concat();
    [&MAGIC[..], &XxHash3_64::oneshot(&covered).to_le_bytes(), &covered].concat()
}

fn unframe(bytes: &[u8]) -> Option<(u32, u64, &[u8])> {
    let (checksum, rest) = bytes.strip_prefix(&MAGIC)?.split_first_chunk()?;
    let (version, rest) = rest.split_first_chunk()?;
    let (length, rest) = rest.split_first_chunk()?;
    let (features, rest) = rest.split_first_chunk()?;
    let body = rest.get(..u32::from_le_bytes(*length) as usize)?;
    (XxHash3_64::oneshot(&bytes[16..FRAME_BYTES + body.len()]) == u64::from_le_bytes(*checksum))
        .then_some((u32::from_le_bytes(*version), u64::from_le_bytes(*features), body))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{Code, Raid5Layout, Shape};
    use crate::pool::label::{Ancestor, MemberEntry, MemberList, State, StateId};
    use crate::pool::{MemberId, PoolId, Role, Settings};

    fn label() -> Label {
        let shape = Shape::new(Code::Code56, Raid5Layout::default(), 2, 1).unwrap();
        let initial = State::initial(Settings { shape, element_bytes: None });
        let entry = |id| MemberEntry {
            member: MemberId(id),
            role: Role::Active,
            last_path: b"/\xff".into(),
        };
        let member_list =
            MemberList { entries: vec![entry(1), entry(2)], ..initial.member_list.clone() };
        let parent = Ancestor { last: StateId::default(), log_end: 7, unasked: vec![MemberId(2)] };
        let state = initial.successor(
            (2, Some(parent)),
            &member_list,
            (vec![MemberId(1)], &[]),
            &[1, 2, 3],
        );
        Label { pool: PoolId(9), member: MemberId(1), writes: 3, claimed_by: 2, state }
    }

    #[test]
    fn every_flipped_bit_and_every_truncation_is_noticed() {
        let label = label();
        let bytes = label.encode();
        assert_eq!(Label::decode(&bytes).unwrap(), label);
        for bit in 0..bytes.len() * 8 {
            let mut flipped = bytes.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(matches!(Label::decode(&flipped), Err(LabelError::Damaged)));
            assert!(matches!(Label::decode(&bytes[..bit / 8]), Err(LabelError::Damaged)));
        }
    }

    #[test]
    fn unknown_versions_and_features_are_refused_by_name() {
        let message = |bytes: Vec<u8>| Label::decode(&bytes).unwrap_err().to_string();
        assert_eq!(message(frame(3, 0, b"")), "it has format version 3");
        assert_eq!(message(frame(1, 1 << 40, b"")), "it has required feature 40");
        assert_eq!(message(frame(2, 1, b"")), "it has required feature 0");
    }

    #[test]
    fn format_1_is_read_with_any_of_its_feature_bits() {
        let label = label();
        let bytes = frame(1, 0b11_1111, &format_1::releases::encode(&label, true));
        assert_eq!(decode(&bytes).unwrap(), (label, Format::Release0_2));
    }
}
