//! The status of a pool as far as its labels give it, which is all that a locked pool shows.

use serde::Serialize;

use super::encryption::{EncryptionState, KeySlotStatus};
use super::status::{BackendState, DataHealth, PoolState};
use crate::backend::RawPath;
use crate::pool::{LabelSummary, Role};

/// The fields of a [`Status`](super::Status) that the labels alone can give.
#[derive(Debug, Serialize)]
pub(crate) struct LabelStatus {
    /// It goes only by which backends are present.
    pub state: PoolState,
    pub id: String,
    pub code: String,
    pub parity: usize,
    pub width: usize,
    pub compression: String,
    pub encryption: EncryptionState,
    pub key_slots: Vec<KeySlotStatus>,
    pub backends: Vec<LabelledBackend>,
}

#[derive(Debug, Serialize)]
pub(crate) struct LabelledBackend {
    pub id: String,
    pub path: RawPath,
    pub state: BackendState,
}

impl LabelStatus {
    pub fn data_health(&self) -> DataHealth {
        self.state.into()
    }
}

impl From<LabelSummary> for LabelStatus {
    fn from(LabelSummary { id, settings, compression, encryption, members }: LabelSummary) -> Self {
        let missing =
            members.iter().filter(|(_, role, _, is_found)| !is_found && *role != Role::Spare);
        let for_data = missing.clone().filter(|(_, role, ..)| !role.is_metadata());
        let state = match missing.count() {
            0 => PoolState::Healthy,
            _ if for_data.count() > settings.shape.parity() => PoolState::Unavailable,
            _ => PoolState::Degraded,
        };
        let backends = members.into_iter().map(|(id, role, path, is_found)| LabelledBackend {
            id: id.to_string(),
            path: RawPath(path),
            state: match role {
                _ if !is_found => BackendState::Missing,
                Role::Spare => BackendState::Spare,
                _ => BackendState::Online,
            },
        });
        Self {
            state,
            id: id.to_string(),
            code: settings.shape.code().to_string(),
            parity: settings.shape.parity(),
            width: settings.shape.width(),
            compression: compression.to_string(),
            encryption: encryption
                .as_ref()
                .map_or(EncryptionState::Off, |_| EncryptionState::Locked),
            key_slots: KeySlotStatus::all(encryption.as_ref()),
            backends: backends.collect(),
        }
    }
}
