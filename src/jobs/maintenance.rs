//! The commands that change how a pool looks after itself. They cross the control socket.

use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Maintenance {
    /// Sets how often the pool scrubs itself. `None` switches that off.
    ScrubEvery { days: Option<NonZeroU32> },
    /// Resets the error counts of the backend with this id, or of all backends.
    ClearErrors { backend: Option<String> },
}
