//! The members and settings that are wanted, and changes to them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{RwLock, RwLockReadGuard};

use crate::crypto::Key;
use crate::pool::base::{Compression, Encryption};
use crate::pool::base::{MAX_MEMBER_ENTRIES, MAX_MEMBERS, MemberId, Refusal, Role, Settings};
use crate::pool::discovery::wipe;
use crate::pool::label::MemberList;
use crate::pool::{Candidate, Link, Member};

/// Changes to a pool that take effect together.
#[derive(Clone, Debug, Default)]
pub(crate) struct Change {
    pub(crate) settings: Option<Settings>,
    pub(crate) compression: Option<Compression>,
    /// With the master key that its slots hold.
    pub(crate) encryption: Option<(Encryption, Key)>,
    pub(crate) roles: Vec<(MemberId, Role)>,
    pub(crate) add: Vec<(Candidate, Role)>,
    /// Members that no committed segment names any more.
    pub(crate) remove: Vec<MemberId>,
}

pub(crate) struct Membership {
    config: RwLock<Config>,
    /// Rises whenever a new segment might be placed better than the open one.
    pub revision: AtomicU64,
    /// Whether another host has mounted the pool since it was opened. This is never undone.
    pub is_taken_over: AtomicBool,
}

pub(crate) struct Config {
    pub settings: Settings,
    pub compression: Compression,
    /// With the master key.
    pub encryption: Option<(Encryption, Key)>,
    pub members: Vec<Arc<Member>>,
    /// No longer members, and to be wiped once the labels agree.
    removed: Vec<Arc<Member>>,
}

impl Membership {
    /// Starts from the settings in `list`. `key` is the master key, if that has key slots.
    pub fn new(list: &MemberList, key: Option<Key>, members: Vec<Arc<Member>>) -> Arc<Self> {
        let MemberList { settings, compression, .. } = *list;
        let encryption = list.encryption.clone().zip(key);
        let config =
            Config { settings, compression, encryption, members, removed: Vec::new() }.into();
        Arc::new(Self { config, revision: 0.into(), is_taken_over: false.into() })
    }

    pub fn config(&self) -> RwLockReadGuard<'_, Config> {
        self.config.read()
    }

    pub fn key(&self) -> Option<Key> {
        self.config().encryption.as_ref().map(|(_, key)| key.clone())
    }

    pub fn members(&self) -> Vec<Arc<Member>> {
        self.config().members.clone()
    }

    pub fn member(&self, id: MemberId) -> Option<Arc<Member>> {
        self.config().members.iter().find(|member| member.id() == id).cloned()
    }

    pub fn present(&self) -> Vec<Link> {
        self.config().members.iter().filter_map(Member::link).filter(Link::is_healthy).collect()
    }

    /// Fails if `change` would make the pool grow beyond its limit. A replacement does not, since it
    /// takes the place of a member that is leaving.
    pub fn check_size(&self, change: &Change) -> Result<(), Refusal> {
        let members = self.members();
        let staying = members.iter().filter(|member| !member.role().is_leaving()).count();
        let leaving = change.roles.iter().filter(|(_, role)| role.is_leaving()).count();
        let growth = change.add.len().saturating_sub(leaving);
        if growth > 0 && staying + growth > MAX_MEMBERS {
            return Err(Refusal::MemberCount(staying + growth));
        }
        match members.len() + change.add.len() {
            count if count > MAX_MEMBER_ENTRIES => Err(Refusal::MemberCount(count)),
            _ => Ok(()),
        }
    }

    /// Applies `change`, whose candidates have become the members in `added`.
    pub fn apply(&self, change: &Change, added: Vec<Arc<Member>>) {
        let Config { settings, compression, encryption, members, removed } =
            &mut *self.config.write();
        *settings = change.settings.unwrap_or(*settings);
        *compression = change.compression.unwrap_or(*compression);
        *encryption = change.encryption.clone().or(encryption.take());
        for member in members.iter() {
            if let Some((_, role)) = change.roles.iter().find(|(id, _)| *id == member.id()) {
                member.set_role(*role);
            }
        }
        removed.extend(members.extract_if(.., |member| change.remove.contains(&member.id())));
        members.extend(added);
        self.revision.fetch_add(1, Relaxed);
    }

    /// Undoes the removals that no label has confirmed. Removed members do not count towards a
    /// quorum, so the pool may be able to write with them where it cannot without.
    pub(super) fn reinstate_removed(&self) {
        let config = &mut *self.config.write();
        config.members.append(&mut config.removed);
    }

    /// Empties and releases the removed members that the `confirmed` list no longer has.
    pub(super) fn wipe_removed(&self, confirmed: &MemberList, timeout: Duration) {
        let is_out = |member: &mut Arc<Member>| !confirmed.contains(member.id());
        let removed: Vec<_> = self.config.write().removed.extract_if(.., is_out).collect();
        for member in removed {
            // Run as a read, because a write fails if the label is gone when it ends.
            let link = member.link().filter(Link::is_healthy);
            if let Some(Err(fault)) = link.map(|link| link.read(wipe).wait()) {
                log::warn!("a removed backend was not emptied: {fault}");
            }
            if let Some(release) = member.release() {
                release.wait(timeout);
            }
        }
    }

    /// Closes every member's directory, and waits up to `timeout` for each.
    pub fn release_all(&self, timeout: Duration) {
        let config = self.config();
        let members: Vec<_> = config.members.iter().chain(&config.removed).cloned().collect();
        drop(config);
        let releases: Vec<_> = members.iter().filter_map(|member| member.release()).collect();
        releases.into_iter().for_each(|release| _ = release.wait(timeout));
    }
}
