//! Whether, and how hard, new data is compressed.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

const DEFAULT_LEVEL: u8 = 1;
const MAX_LEVEL: u8 = 19;

/// A level of zstd, or 0 for no compression. It is written as `off`, `zstd` or `zstd:LEVEL`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u8")]
pub(crate) struct Compression(u8);

impl Compression {
    pub(crate) const OFF: Self = Self(0);
    /// What new pools have.
    pub(crate) const ZSTD: Self = Self(DEFAULT_LEVEL);

    pub(crate) fn zstd_level(self) -> Option<i32> {
        (self != Self::OFF).then_some(self.0.into())
    }
}

impl TryFrom<u8> for Compression {
    type Error = &'static str;

    fn try_from(level: u8) -> Result<Self, Self::Error> {
        if level <= MAX_LEVEL { Ok(Self(level)) } else { Err("no such level of compression") }
    }
}

impl FromStr for Compression {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match (text, text.strip_prefix("zstd:").map(str::parse)) {
            ("off", _) => Ok(Self::OFF),
            ("zstd", _) => Ok(Self::ZSTD),
            (_, Some(Ok(level @ 1..=MAX_LEVEL))) => Ok(Self(level)),
            _ => Err(format!("choose off, zstd, or zstd:LEVEL with a level from 1 to {MAX_LEVEL}")),
        }
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::OFF => formatter.write_str("off"),
            Self::ZSTD => formatter.write_str("zstd"),
            Self(level) => write!(formatter, "zstd:{level}"),
        }
    }
}
