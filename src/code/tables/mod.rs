//! The codes as tables. A table says where the data lies and in what order, and which cells each
//! parity is the XOR of. It knows nothing else.
//!
//! The tables of the stored codes are part of the on-disk format.

mod baselines;
mod code56;
mod pcode;
mod rdp;
mod short;
mod table;

use table::is_prime;
pub(super) use table::{Position, Table};

use super::names::{Code, Raid5Layout};

/// The widest stripe that a pool starts with, unless it has three parities.
const MAX_NEW_WIDTH: usize = 17;
pub(crate) const MAX_PARITY: usize = 3;
/// Each promotion adds a column.
pub(super) const MAX_WIDTH: usize = MAX_NEW_WIDTH + MAX_PARITY - 1;

/// The widest stripe that a pool with `parity` parities starts with. A third parity has a column
/// more, which makes it the widest that wastes no space.
pub(crate) fn max_new_width(parity: usize) -> usize {
    MAX_NEW_WIDTH + parity.saturating_sub(2)
}

/// Whether `code` has a table of this size.
pub(super) fn fits(code: Code, width: usize, parity: usize) -> bool {
    match (code, parity) {
        (Code::Code56, 0) => width == 1,
        (Code::Code56, 1..=MAX_PARITY) => (parity + 1..MAX_NEW_WIDTH + parity).contains(&width),
        _ if width > MAX_NEW_WIDTH => false,
        (Code::Short, 1) => width >= 4 && is_prime(width + 1),
        (Code::Short | Code::XCode, 2) => width >= 5 && is_prime(width),
        (Code::PCode, 2) => width >= 4,
        (Code::Rdp | Code::RdpClassic | Code::HCode, 2) => width >= 4 && is_prime(width - 1),
        (Code::EvenOdd, 2) => width >= 5 && is_prime(width - 2),
        (Code::Hdp, 2) => width >= 4 && is_prime(width + 1),
        _ => false,
    }
}

/// The table for a size that [`fits`].
pub(super) fn table(code: Code, raid5_layout: Raid5Layout, width: usize, parity: usize) -> Table {
    match (code, parity) {
        (_, 0) => Table::new(vec![(0, 0)], []),
        (_, 1) => table(code, raid5_layout, width + 1, 2).without_column(width),
        (Code::Code56, 3) => code56::table_with_third_parity(width, raid5_layout),
        (Code::Code56, _) => code56::table(width, raid5_layout),
        (Code::Short, _) => short::table(width),
        (Code::PCode, _) => pcode::table(width),
        (Code::Rdp, _) => rdp::table(width),
        (Code::RdpClassic, _) => rdp::classic_table(width),
        (Code::EvenOdd, _) => baselines::evenodd(width),
        (Code::XCode, _) => baselines::xcode(width),
        (Code::HCode, _) => baselines::hcode(width),
        (Code::Hdp, _) => baselines::hdp(width),
    }
}
