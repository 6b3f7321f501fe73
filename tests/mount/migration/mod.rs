//! Jobs that change a pool's backends, code or parity, or move its data.

pub(crate) mod defragment;
mod reshaping;
mod second_parity;
pub(crate) mod third_parity;
