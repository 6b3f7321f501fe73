//! The label that makes a directory a member of a pool.
//!
//! It is kept in two files that are overwritten in turn, so a torn write leaves the one before.
//! All numbers in the frame are little-endian, and the frame is the same in every format version.
//!
//! ```text
//! 0         8          16        20       24                  32
//! | magic   | checksum | version | length | required features | Label, Lineage: in postcard ...
//!                       \_____________ XXH3-64 covers this much ___________________/
//! ```

use std::io::{self, ErrorKind, IoSlice};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use crate::backend::{BLOCK_BYTES, Backend, Buffer, FileName, LABEL_FILES, is_out_of_space};
use crate::pool::base::format::MAX_MEMBER_ENTRIES;
use crate::pool::base::ids::{MemberId, PoolId};
use crate::pool::label::state::{Feature, MAX_ANCESTORS, MemberEntry, State};
use crate::pool::{MAX_MEMBERS, Reserve, write_using_reserve};

pub(crate) const MAGIC: [u8; 8] = *b"twillfs\0";
const FORMAT_VERSION: u32 = 1;
/// No pool counts this far.
const COUNTER_LIMIT: u64 = 1 << 62;
const FRAME_BYTES: usize = 32;
/// Room for the longest path of every member, and for the longest lineage.
const MAX_LABEL_BLOCKS: usize = 2 * MAX_MEMBERS + 8;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Label {
    pub(in crate::pool) pool: PoolId,
    pub(in crate::pool) member: MemberId,
    /// Counts this member's label writes. It picks the slot, and tells which slot is newer.
    pub(in crate::pool) writes: u64,
    /// The highest epoch that has claimed this member.
    pub(in crate::pool) claimed_by: u64,
    pub(in crate::pool) state: State,
}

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

impl Label {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut body = postcard::to_stdvec(self).expect("labels are plain data");
        if let Some(lineage) = &self.state.lineage {
            let State { member_list, label_only, former_member_lists, host, .. } = &self.state;
            let tail = (lineage, &member_list.restored, label_only);
            let additions = (member_list.spans_disks, former_member_lists, host);
            body = postcard::to_extend(&(tail, additions), body).expect("labels are plain data");
        }
        frame(FORMAT_VERSION, self.state.member_list.features, &body)
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, LabelError> {
        let (version, features, body) = unframe(bytes).ok_or(LabelError::Damaged)?;
        if version != FORMAT_VERSION {
            return Err(LabelError::TooNew(format!("format version {version}")));
        }
        let unknown = Feature::ALL.iter().fold(features, |bits, known| bits & !known.mask());
        if unknown != 0 {
            let bit = unknown.trailing_zeros();
            return Err(LabelError::TooNew(format!("required feature {bit}")));
        }
        Self::parse(body, features).ok().filter(Self::is_plausible).ok_or(LabelError::Damaged)
    }

    fn parse(body: &[u8], features: u64) -> postcard::Result<Self> {
        let (mut label, rest): (Self, _) = postcard::take_from_bytes(body)?;
        label.state.member_list.features = features;
        if !rest.is_empty() {
            let ((lineage, restored, label_only), mut rest) = postcard::take_from_bytes(rest)?;
            label.state.lineage = Some(lineage);
            (label.state.member_list.restored, label.state.label_only) = (restored, label_only);
            label.state.member_list.spans_disks = take_addition(&mut rest)?;
            label.state.former_member_lists = take_addition(&mut rest)?;
            label.state.host = take_addition(&mut rest)?;
        }
        Ok(label)
    }

    /// Whether labels that count on from this one would still be plausible.
    pub(in crate::pool) fn can_be_followed(&self) -> bool {
        self.highest_counter() < COUNTER_LIMIT / 2
    }

    fn highest_counter(&self) -> u64 {
        self.writes.max(self.claimed_by).max(self.state.stamp.epoch).max(self.state.stamp.sequence)
    }

    fn is_plausible(&self) -> bool {
        let State { member_list, current, .. } = &self.state;
        let is_unique = |entry: &MemberEntry| {
            member_list.entries.iter().filter(|other| other.member == entry.member).count() == 1
        };
        member_list.entries.len() <= MAX_MEMBER_ENTRIES
            && member_list.entries.iter().all(is_unique)
            && member_list.entry(self.member).is_some()
            && current.iter().all(|member| member_list.entry(*member).is_some())
            && self.highest_counter() < COUNTER_LIMIT
            && self.state.ancestors().len() <= MAX_ANCESTORS
            && member_list.settings.check().is_ok()
    }

    /// Whether a backend has a file for either label, whatever that holds.
    pub(in crate::pool) fn exists(backend: &dyn Backend) -> io::Result<bool> {
        Ok(backend.exists(LABEL_FILES[0])? || backend.exists(LABEL_FILES[1])?)
    }

    /// The newer of a backend's two labels.
    pub(crate) fn read(backend: &dyn Backend) -> Result<Self, LabelError> {
        Ok(Self::read_both(backend)?.0)
    }

    /// The newer of a backend's two labels, and the older if that can be read too.
    pub(in crate::pool) fn read_both(
        backend: &dyn Backend,
    ) -> Result<(Self, Option<Self>), LabelError> {
        use LabelError::{Absent, TooNew};
        match LABEL_FILES.map(|slot| Self::read_slot(backend, slot)) {
            [Err(TooNew(what)), _] | [_, Err(TooNew(what))] => Err(TooNew(what)),
            [Ok(first), Ok(second)] if first.writes > second.writes => Ok((first, Some(second))),
            [Ok(first), Ok(second)] => Ok((second, Some(first))),
            [Ok(only), Err(_)] | [Err(_), Ok(only)] => Ok((only, None)),
            [Err(Absent), Err(error)] | [Err(error), Err(_)] => Err(error),
        }
    }

    pub(in crate::pool) fn read_slot(
        backend: &dyn Backend,
        slot: &str,
    ) -> Result<Self, LabelError> {
        let mut buffer = Buffer::scratch(MAX_LABEL_BLOCKS);
        match backend.read(&FileName::direct(slot), 0, &mut buffer) {
            Ok(len) => Self::decode(&buffer[..len]),
            Err(error) if error.kind() == ErrorKind::NotFound => Err(LabelError::Absent),
            Err(error) => Err(error.into()),
        }
    }

    /// Durably writes this over the label before last.
    pub(in crate::pool) fn write(&self, backend: &dyn Backend) -> io::Result<()> {
        let file = FileName::direct(LABEL_FILES[(self.writes % 2) as usize]);
        if !backend.exists(file.as_str())? {
            backend.create(&file)?;
            backend.sync_directory("")?;
        }
        let bytes = Buffer::padded(&self.encode());
        if bytes.len() > MAX_LABEL_BLOCKS * BLOCK_BYTES {
            return Err(io::Error::other("the backends' paths are too long for a label"));
        }
        // A label grows with each mount, so it takes its next block while there is room for that.
        let next_block = Buffer::zeroed(1);
        let parts = [IoSlice::new(&bytes), IoSlice::new(&next_block)];
        match backend.write(&file, 0, &parts) {
            Err(error) if is_out_of_space(&error) => {
                write_using_reserve(backend, Reserve::FOR_PAGES, &file, 0, &parts[..1])?
            }
            written => written?,
        }
        backend.sync(&file)
    }
}

/// Decodes the next of the fields that follow the lineage. Earlier releases end the label before them.
fn take_addition<T: Default + DeserializeOwned>(rest: &mut &[u8]) -> postcard::Result<T> {
    if rest.is_empty() {
        return Ok(T::default());
    }
    let (value, remainder) = postcard::take_from_bytes(rest)?;
    *rest = remainder;
    Ok(value)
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
    use crate::pool::label::state::{Ancestor, StateId};
    use crate::pool::{MemberList, Role, Settings};

    fn label() -> Label {
        let shape = Shape::new(Code::Code56, Raid5Layout::default(), 2, 1).unwrap();
        let unborn = State::unborn(Settings { shape, element_bytes: None });
        let entry = |id| MemberEntry {
            member: MemberId(id),
            role: Role::Active,
            last_path: b"/\xff".into(),
        };
        let member_list =
            MemberList { entries: vec![entry(1), entry(2)], ..unborn.member_list.clone() };
        let parent = Ancestor { last: StateId::default(), log_end: 7, unheard: vec![MemberId(2)] };
        let state =
            unborn.successor((2, Some(parent)), &member_list, (vec![MemberId(1)], &[]), &[1, 2, 3]);
        Label { pool: PoolId(9), member: MemberId(1), writes: 3, claimed_by: 2, state }
    }

    #[test]
    fn every_flipped_bit_and_every_cut_is_noticed() {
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
        assert_eq!(message(frame(2, 0, b"")), "it has format version 2");
        assert_eq!(message(frame(1, 1 << 40, b"")), "it has required feature 40");
    }

    #[test]
    fn a_feature_goes_into_the_frame_and_the_lineage_after_all_that_release_0_1_reads() {
        let mut label = label();
        label.state.member_list.features = Feature::FileFlags.mask();
        let bytes = label.encode();
        assert_eq!(Label::decode(&bytes).unwrap(), label);
        let (_, features, body) = unframe(&bytes).unwrap();
        label.state.lineage = None;
        assert!(features == 1 && body.starts_with(unframe(&label.encode()).unwrap().2));
    }
}
