//! The rules of the requests that change a pool's compression, its encryption or its key slots.

use super::message::FramingChange;
use super::preconditions::Planner;
use super::rejection::{Rejection, impossible};
use crate::backend::RawPath;
use crate::crypto::{Key, Keyring, NewSlot};
use crate::pool::{Compression, Encryption, Refusal};
use crate::store::Framing;

impl Planner<'_> {
    /// Adds `change` to the plan, and returns what new segments will then get.
    pub fn change_framing(&mut self, change: &FramingChange) -> Result<Framing, Rejection> {
        let mut framing = Framing::of(self.pool);
        if let Some(compression) = change.compression.filter(|it| *it != framing.compression) {
            self.explain(match compression {
                Compression::OFF => "Switch compression off.".into(),
                _ => format!("Compress with {compression}."),
            });
            (self.plan.change.compression, framing.compression) = (Some(compression), compression);
        }
        if !change.key_slots.is_empty() {
            if framing.is_encrypted {
                return Err(impossible!("the pool is encrypted already; `key add` adds a key"));
            }
            let created = Keyring::create(self.pool.id().0, &change.key_slots, &**self.pool.host());
            let (keyring, key) = created.map_err(Refusal::from)?;
            self.plan.change.encryption = Some((Encryption { keyring, is_converting: true }, key));
            self.explain(
                "Encrypt the catalog and all data, snapshots too. This cannot be undone.".into(),
            );
            framing.is_encrypted = true;
        }
        Ok(framing)
    }

    pub fn add_key(&mut self, slot: &NewSlot) -> Result<(), Rejection> {
        let (mut encryption, key) = self.require_encryption()?;
        let added = encryption.keyring.add(slot, &key, &**self.pool.host());
        self.explain(format!("Add key slot {}.", added.map_err(Refusal::from)?));
        self.plan.change.encryption = Some((encryption, key));
        Ok(())
    }

    pub fn remove_key(&mut self, number: u8) -> Result<(), Rejection> {
        let (mut encryption, key) = self.require_encryption()?;
        encryption.keyring.remove(number).map_err(Refusal::from)?;
        self.explain(format!("Remove key slot {number}."));
        for member in self.pool.members().iter().filter(|member| !member.is_online()) {
            self.plan.reply.warnings.push(format!(
                "{} cannot be written, and keeps the key slot until it rejoins the pool",
                RawPath(member.path())
            ));
        }
        self.plan.change.encryption = Some((encryption, key));
        Ok(())
    }

    fn require_encryption(&self) -> Result<(Encryption, Key), Rejection> {
        self.pool.encryption().ok_or_else(|| {
            impossible!("the pool is not encrypted; `twillfs convert --encrypt` encrypts it")
        })
    }
}
