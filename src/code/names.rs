//! The codes and the RAID-5 layouts, by name.
//!
//! The order of the variants is part of the on-disk format: append, never reorder.

use serde::{Deserialize, Serialize};
use strum::{Display, EnumString, IntoStaticStr, VariantArray};

/// An erasure code. It prints and parses as it is spelled on the command line.
///
/// ```
/// use twillfs::code::Code;
///
/// assert_eq!("pcode".parse(), Ok(Code::PCode));
/// assert_eq!(Code::Code56.to_string(), "code56");
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[derive(Display, EnumString, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "lowercase", parse_err_ty = UnknownName, parse_err_fn = unknown::<Self>)]
#[non_exhaustive]
pub enum Code {
    /// Code 5-6: a RAID-5 square, plus a column of diagonals for each further parity.
    Code56,
    /// Short Code: its horizontal chains follow the data order, which suits degraded reads.
    Short,
    /// P-Code: one parity cell at the top of each column.
    PCode,
    /// Row-diagonal parity, with the row parities on the diagonal that has no chain.
    Rdp,
    /// Row-diagonal parity as first published. A baseline.
    #[serde(rename = "rdp-classic")]
    #[strum(serialize = "rdp-classic")]
    RdpClassic,
    /// EVENODD. A baseline.
    EvenOdd,
    /// X-Code. A baseline.
    XCode,
    /// H-Code. A baseline.
    HCode,
    /// Horizontal-diagonal parity. A baseline.
    Hdp,
}

impl Code {
    /// Every code, baselines last.
    pub const ALL: &[Self] = Self::VARIANTS;

    /// The codes that a pool can use.
    pub const STORED: &[Self] = &[Self::Code56, Self::Short, Self::PCode, Self::Rdp];

    /// Whether the code is here only to compare the others with. No pool stores a baseline.
    pub fn is_baseline(self) -> bool {
        !Self::STORED.contains(&self)
    }

    /// The spelling on the command line.
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// The name in prose.
    pub fn title(self) -> &'static str {
        match self {
            Self::Code56 => "Code 5-6",
            Self::Short => "Short Code",
            Self::PCode => "P-Code",
            Self::Rdp => "RDP",
            Self::RdpClassic => "Classic RDP",
            Self::EvenOdd => "EVENODD",
            Self::XCode => "X-Code",
            Self::HCode => "H-Code",
            Self::Hdp => "HDP",
        }
    }
}

/// Where Code 5-6 puts the row parities and how it orders the data, as in Linux md.
///
/// On the left, the parity starts in the last column and moves left row by row; on the right, it
/// starts in the first. A symmetric row's data starts after its parity and wraps around; an
/// asymmetric row's starts in the first column.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(rename_all = "kebab-case")]
#[derive(Display, EnumString, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "kebab-case", parse_err_ty = UnknownName, parse_err_fn = unknown::<Self>)]
pub enum Raid5Layout {
    /// Consecutive elements visit every column in turn.
    #[default]
    LeftSymmetric,
    /// The layout drawn in the Code 5-6 paper.
    LeftAsymmetric,
    /// Parity moves right, and the data follows it.
    RightSymmetric,
    /// Parity moves right, and the data starts in the first column.
    RightAsymmetric,
}

impl Raid5Layout {
    /// All four.
    pub const ALL: &[Self] = Self::VARIANTS;

    /// The spelling on the command line.
    pub fn name(self) -> &'static str {
        self.into()
    }
}

/// Text that names no [`Code`], or no [`Raid5Layout`]. The message lists the names there are.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{}` is not one of {}", given.escape_debug(), known.join(", "))]
pub struct UnknownName {
    given: String,
    known: Vec<&'static str>,
}

fn unknown<T: VariantArray + Copy + Into<&'static str>>(given: &str) -> UnknownName {
    let known = T::VARIANTS.iter().map(|&variant| variant.into()).collect();
    UnknownName { given: given.to_owned(), known }
}
