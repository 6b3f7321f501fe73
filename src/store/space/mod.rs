//! Which segments there are, how much of each is live, and how much more can be written.
//!
//! - [`SegmentIndex`] reads the store's rows, and only [`Accounting`] changes them.
//! - [`Reservations`] lets a change begin only if there is space to finish it.
//! - [`PendingFrees`] keeps freed column files until no reader and no crash can need them.

mod accounting;
mod estimate;
mod index;
mod live_changes;
mod pending_frees;
mod reservation;
pub(crate) mod rows;
mod update;

pub(crate) use accounting::Accounting;
pub(crate) use estimate::{Tier, cleaner_bytes, segment_bytes, usable_space};
pub(crate) use index::{Group, SegmentIndex};
pub(crate) use live_changes::LiveChanges;
pub(crate) use pending_frees::{PendingFrees, Pin};
pub(crate) use reservation::{Backlog, Reservation, Reservations, Usage};
