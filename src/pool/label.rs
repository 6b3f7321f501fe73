//! The label that makes a directory a member of a pool.
//!
//! It is kept in two files that are overwritten in turn, so a torn write leaves the one before.
//! All numbers in the frame are little-endian, and the frame is the same in every format version.
//!
//! ```text
//! 0         8          16        20       24                  32
//! | magic   | checksum | version | length | required features | Label, in postcard ...
//!                       \_____________ XXH3-64 covers this much ___________________/
//! ```

use std::ffi::OsStr;
use std::fmt;
use std::io::{self, ErrorKind, IoSlice};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::{MAX_MEMBERS, Settings, write_using_reserve};
use crate::backend::{BLOCK_BYTES, Backend, Buffer, FileName};

const MAGIC: [u8; 8] = *b"twillfs\0";
const FORMAT_VERSION: u32 = 1;
const KNOWN_FEATURES: u64 = 0;
const FRAME_BYTES: usize = 32;
/// Room for the longest path of every member.
const MAX_LABEL_BLOCKS: usize = MAX_MEMBERS + 2;
pub(crate) const SLOTS: [&str; 2] = ["label.0", "label.1"];

/// Names a pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PoolId(pub(crate) u64);

/// Names a backend within its pool, wherever it is mounted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct MemberId(#[serde(with = "postcard::fixint::le")] pub(crate) u64);

impl fmt::Display for PoolId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}

impl fmt::Display for MemberId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}

/// What a member is for. All of them hold the catalog.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Role {
    /// Takes new columns.
    Active,
    /// Waits to stand in for another.
    Spare,
    /// Takes no new columns, and goes once it holds none.
    Leaving,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Label {
    pub(super) pool: PoolId,
    pub(super) member: MemberId,
    /// Counts this member's label writes. It picks the slot, and tells which slot is newer.
    pub(super) writes: u64,
    /// The highest epoch that has claimed this member.
    pub(super) claimed_by: u64,
    pub(super) state: State,
}

/// What all current members agree on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct State {
    pub(super) stamp: Stamp,
    pub(super) roster: Roster,
    pub(super) current: Vec<MemberId>,
    /// For each of the other members, the last state in which it was current.
    pub(super) departures: Vec<(MemberId, Stamp)>,
    /// Where the catalog starts. Only the catalog knows what it means; empty in a new pool.
    pub(super) anchor: Vec<u8>,
}

/// Orders the states of a pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Stamp {
    pub(super) epoch: u64,
    pub(super) sequence: u64,
}

/// A pool's settings and members at one moment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Roster {
    pub(super) settings: Settings,
    pub(super) seats: Vec<Seat>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Seat {
    pub(super) member: MemberId,
    pub(super) role: Role,
    pub(super) last_path: Vec<u8>,
}

impl Seat {
    pub(super) fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.last_path))
    }
}

impl Roster {
    pub(super) fn seat(&self, member: MemberId) -> Option<&Seat> {
        self.seats.iter().find(|seat| seat.member == member)
    }
}

impl State {
    /// The state that follows this one under `epoch`.
    pub(super) fn successor(
        &self,
        epoch: u64,
        roster: &Roster,
        current: Vec<MemberId>,
        anchor: &[u8],
    ) -> Self {
        let leaving = self.current.iter().map(|member| (*member, self.stamp));
        let mut departures: Vec<_> = self.departures.iter().copied().chain(leaving).collect();
        departures
            .retain(|(member, _)| roster.seat(*member).is_some() && !current.contains(member));
        Self {
            stamp: Stamp { epoch, sequence: self.stamp.sequence + 1 },
            roster: roster.clone(),
            current,
            departures,
            anchor: anchor.to_vec(),
        }
    }

    /// Whether the two went on separately, each having written the other off.
    ///
    /// States that share a current member cannot have: that member took part in one and then in
    /// the other, and brought along all that had been acknowledged.
    fn excludes(&self, other: &Self) -> bool {
        let knows_of =
            |state: &Self, of: &Self| of.current.iter().any(|id| state.roster.seat(*id).is_some());
        let share_a_member = self.current.iter().any(|id| other.current.contains(id));
        !share_a_member && knows_of(self, other) && knows_of(other, self)
    }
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
    /// Whether this member has been written since it left the pool whose state is `latest`.
    pub(super) fn has_diverged_from(&self, latest: &State) -> bool {
        let is_as_it_left = |(member, stamp): &(MemberId, Stamp)| {
            *member == self.member && self.state.stamp <= *stamp
        };
        !latest.departures.iter().any(is_as_it_left) && self.state.excludes(latest)
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        frame(
            FORMAT_VERSION,
            KNOWN_FEATURES,
            &postcard::to_stdvec(self).expect("labels are plain data"),
        )
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, LabelError> {
        let (version, features, body) = unframe(bytes).ok_or(LabelError::Damaged)?;
        if version != FORMAT_VERSION {
            return Err(LabelError::TooNew(format!("format version {version}")));
        }
        if features & !KNOWN_FEATURES != 0 {
            let bit = (features & !KNOWN_FEATURES).trailing_zeros();
            return Err(LabelError::TooNew(format!("required feature {bit}")));
        }
        postcard::from_bytes(body).ok().filter(Self::is_plausible).ok_or(LabelError::Damaged)
    }

    fn is_plausible(&self) -> bool {
        let State { stamp, roster, current, .. } = &self.state;
        let counters = [self.writes, self.claimed_by, stamp.epoch, stamp.sequence];
        let is_unique = |seat: &Seat| {
            roster.seats.iter().filter(|other| other.member == seat.member).count() == 1
        };
        roster.seats.len() <= MAX_MEMBERS
            && roster.seats.iter().all(is_unique)
            && roster.seat(self.member).is_some()
            && current.iter().all(|member| roster.seat(*member).is_some())
            && counters.iter().all(|counter| *counter < 1 << 62)
            && roster.settings.check().is_ok()
    }

    /// The newer of a backend's two labels.
    pub(super) fn read(backend: &dyn Backend) -> Result<Self, LabelError> {
        use LabelError::{Absent, TooNew};
        match SLOTS.map(|slot| Self::read_slot(backend, slot)) {
            [Err(TooNew(what)), _] | [_, Err(TooNew(what))] => Err(TooNew(what)),
            [Ok(first), Ok(second)] => {
                Ok(if first.writes > second.writes { first } else { second })
            }
            [Ok(only), Err(_)] | [Err(_), Ok(only)] => Ok(only),
            [Err(Absent), Err(error)] | [Err(error), Err(_)] => Err(error),
        }
    }

    pub(super) fn read_slot(backend: &dyn Backend, slot: &str) -> Result<Self, LabelError> {
        let mut buffer = Buffer::scratch(MAX_LABEL_BLOCKS);
        match backend.read(&FileName::direct(slot), 0, &mut buffer) {
            Ok(len) => Self::decode(&buffer[..len]),
            Err(error) if error.kind() == ErrorKind::NotFound => Err(LabelError::Absent),
            Err(error) => Err(error.into()),
        }
    }

    /// Durably writes this over the label before last.
    pub(super) fn write(&self, backend: &dyn Backend) -> io::Result<()> {
        let file = FileName::direct(SLOTS[(self.writes % 2) as usize]);
        if !backend.exists(file.as_str())? {
            backend.create(&file)?;
            backend.sync_directory("")?;
        }
        let bytes = Buffer::padded(&self.encode());
        if bytes.len() > MAX_LABEL_BLOCKS * BLOCK_BYTES {
            return Err(io::Error::other("the members' paths are too long for a label"));
        }
        write_using_reserve(backend, &file, 0, &[IoSlice::new(&bytes)])?;
        backend.sync(&file)
    }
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

    fn state(members: &[u64], current: &[u64]) -> State {
        let shape = Shape::new(Code::Code56, Raid5Layout::default(), 2, 1).unwrap();
        let seat = |id: &u64| Seat {
            member: MemberId(*id),
            role: Role::Active,
            last_path: b"/\xff".to_vec(),
        };
        State {
            stamp: Stamp::default(),
            roster: Roster {
                settings: Settings { shape, element_bytes: None },
                seats: members.iter().map(seat).collect(),
            },
            current: current.iter().copied().map(MemberId).collect(),
            departures: Vec::new(),
            anchor: vec![1, 2, 3],
        }
    }

    #[test]
    fn every_flipped_bit_and_every_cut_is_noticed() {
        let label = Label {
            pool: PoolId(9),
            member: MemberId(1),
            writes: 3,
            claimed_by: 2,
            state: state(&[1, 2], &[1]),
        };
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
        assert_eq!(message(frame(1, 1 << 5, b"")), "it has required feature 5");
    }

    #[test]
    fn only_sides_that_wrote_each_other_off_have_diverged() {
        let all = [1, 2, 3, 4];
        assert!(state(&all, &[1, 2]).excludes(&state(&all, &[3, 4])));
        assert!(!state(&all, &[1, 2]).excludes(&state(&all, &all)));
        assert!(!state(&all, &[1, 2, 3]).excludes(&state(&all, &[3, 4])));
        // Member 1 was away while all of its companions were replaced.
        assert!(!state(&[1, 5, 6], &[5, 6]).excludes(&state(&[1, 2, 3], &[1, 2, 3])));
    }

    #[test]
    fn a_member_that_only_missed_a_changing_of_the_guard_is_behind() {
        let own = state(&[1, 2, 3], &[1, 2]);
        let mut label = Label {
            pool: PoolId(9),
            member: MemberId(1),
            writes: 1,
            claimed_by: 0,
            state: own.clone(),
        };
        let then =
            |before: &State, next: State| before.successor(1, &next.roster, next.current, &[]);
        let latest = then(&then(&own, state(&[1, 2, 3], &[2, 3])), state(&[1, 3, 4], &[3, 4]));
        assert!(!label.has_diverged_from(&latest));
        label.state = then(&own, state(&[1, 2, 3], &[1]));
        assert!(label.has_diverged_from(&latest));
    }
}
