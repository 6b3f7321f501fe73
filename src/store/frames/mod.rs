//! Frames: the compressed or encrypted form in which a segment stores its addresses.
//!
//! ```text
//! addresses --> frames --> compress --> encrypt --> stored blocks --> checksums and parity
//! ```
//!
//! - Checksums and parity cover the stored blocks, so scrubbing and rebuilding decode nothing.
//! - The frames of one chunk are a *group*. A group has its own salt, and is padded to a whole block.
//! - Data that is neither compressed nor encrypted is stored as it is, aligned to a block.
//! - Data that is encrypted and not compressed has a frame for each block.

mod decode;
mod encode;
mod index;
#[cfg(test)]
mod tests;

pub(crate) use decode::decode;
pub(crate) use encode::{FrameGroup, Framer};
pub(crate) use index::{Entry, Frame, FrameRow};
