//! The status of an encrypted pool for which no key was given.

use super::text::code_title;
use crate::cli::output::{count, state_name};
use crate::jobs::{LabelStatus, PoolState};

/// `pool` is how the user named it.
pub(super) fn render(status: &LabelStatus, pool: &str) -> String {
    let presence = match status.state {
        PoolState::Healthy => "all backends are present",
        PoolState::Degraded => "a backend is missing",
        PoolState::Unavailable => "more backends are missing than parity covers",
    };
    let parities = count(status.parity, "parity", "parities");
    let mut lines = vec![
        format!("pool      locked: {presence} (not mounted)"),
        format!("layout    {}, stripes of {}, {parities}", code_title(&status.code), status.width),
        String::new(),
    ];
    lines.extend(status.backends.iter().map(|backend| {
        let (style, state) = state_name(backend.state);
        format!("  {}   {style}{state}{style:#}", backend.path)
    }));
    lines.push(format!(
        "\nThe pool is encrypted. To see its condition, mount it, or run:\n  twillfs status --key-file FILE {pool}"
    ));
    lines.join("\n")
}
