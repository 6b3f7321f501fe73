//! Writing one member's label, and checking that the member still has it.

use std::sync::Arc;

use super::{Link, Member, Request};
use crate::backend::{FileName, LABEL_FILES, SEGMENTS_DIRECTORY};
use crate::pool::label::{Label, LabelError, State};
use crate::pool::{CATALOG_DIRECTORY, Fault, reserve};

impl Member {
    /// What its directory is known to hold. `None` until a new member's first label is written.
    pub(in crate::pool) fn label(&self) -> Option<Label> {
        self.label.lock().clone()
    }
}

impl Link {
    /// Makes the directory of a joining member ready for labels, columns and the catalog.
    pub(in crate::pool) fn prepare_directory(&self) -> Request<()> {
        self.write_essential(move |backend| {
            // A process that was killed may have left the newer label unsynced, and the older
            // label is about to be overwritten.
            for slot in LABEL_FILES {
                if backend.exists(slot)? {
                    backend.sync(&FileName::direct(slot))?;
                }
            }
            backend.make_directory(CATALOG_DIRECTORY)?;
            backend.make_directory(SEGMENTS_DIRECTORY)?;
            backend.sync_directory("")?;
            // Another program may fill the disk as soon as a label relies on it.
            reserve::prepare(backend)
        })
    }

    /// Durably writes a label that holds `state` and the claim of `epoch`.
    pub(in crate::pool) fn write_label(&self, state: State, epoch: u64) -> Request<()> {
        let member = Arc::clone(self.member());
        let before = member.label.lock().as_ref().map(|label| (label.writes, label.claimed_by));
        let (writes, claimed_by) = before.unwrap_or_default();
        let mut label = Label {
            pool: member.context.pool,
            member: member.id(),
            // Begin with a slot that is damaged anyway, so that a crash leaves the intact one.
            writes: writes + 1 + u64::from(member.damaged_label.lock().take() == Some(writes)),
            claimed_by: claimed_by.max(epoch),
            state,
        };
        self.write_essential(move |backend| {
            label.write(backend)?;
            if before.is_none() {
                // A new member fills both slots, so that an empty slot always means damage.
                label.writes += 1;
                label.write(backend)?;
            }
            *member.label.lock() = Some(label);
            Ok(())
        })
    }

    /// Reads both slots back, and returns how many were wrong. With `repair_epoch`, rewrites both.
    pub(in crate::pool) fn verify_labels(&self, repair_epoch: Option<u64>) -> Result<u64, Fault> {
        let Some(expected) = self.member().label() else { return Ok(0) };
        let slots = [expected.slot(), 1 - expected.slot()];
        let read = self.read(move |backend| Ok(slots.map(|slot| Label::read_slot(backend, slot))));
        let [newer, older] = read.wait()?;
        let is_newer_wrong = !newer.is_ok_and(|mut newer| {
            // Release 0.1 did not store this field, so the expected label has a deduced value.
            newer.state.confirmed = expected.state.confirmed;
            newer == expected
        });
        let wrong = u64::from(is_newer_wrong) + u64::from(older.is_err());
        if wrong > 0 {
            self.member().count_checksum_errors(wrong);
            if let Some(epoch) = repair_epoch {
                *self.member().damaged_label.lock() = is_newer_wrong.then_some(expected.writes);
                self.write_label(expected.state.clone(), epoch).wait()?;
                self.write_label(expected.state, epoch).wait()?;
            }
        }
        Ok(wrong)
    }

    /// Takes offline the members whose label another program has replaced, as by copying a backup
    /// over them, before new labels hide that. They then rejoin like any other member, if they may.
    pub(in crate::pool) fn reject_overwritten(links: &[Self]) {
        let read = |link: &Self| {
            let expected = link.member().label().filter(|_| link.member().is_online())?;
            let slot = expected.slot();
            let found = link.read(move |backend| Ok(Label::read_slot(backend, slot)));
            Some((link.clone(), expected, found))
        };
        for (link, expected, found) in links.iter().filter_map(read).collect::<Vec<_>>() {
            match found.wait() {
                Ok(Ok(found)) if found != expected => {
                    link.reject("its label is not the one that it was given".into());
                }
                // The next label repairs this.
                Ok(Err(LabelError::Absent | LabelError::Damaged)) => {
                    *link.member().damaged_label.lock() = Some(expected.writes);
                }
                _ => {}
            }
        }
    }
}
