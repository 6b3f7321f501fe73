//! Whether the backends that were found may be opened, whether they may be written, and what the
//! administrator should be told about them.

use std::path::PathBuf;

use super::{Discovery, Found};
use crate::backend::shown;
use crate::pool::base::{Fault, MemberId, Presence, Refusal, Role, list};
use crate::pool::label::State;

impl Discovery {
    /// Refuses a state that would override so many older backends that the administrator may have
    /// meant to go back to them, or that the newer side may be the copy. A state whose catalog
    /// replicas have all been replaced by older copies cannot be used even with `-o degraded`.
    pub fn refuse_rollback(&self) -> Result<(), Refusal> {
        let State { member_list, current, .. } = &self.latest;
        let is_restored =
            |id, found: &Found| found.is_restored || member_list.restored.contains(&id);
        let has_restored = self.found.values().any(|found| found.is_restored);
        let has_too_many_restored =
            has_restored && self.paths(is_restored).len() > member_list.settings.shape.parity();
        let is_suspect = has_too_many_restored || self.presumed.len() > current.len();
        let is_older = |id, found: &Found| is_restored(id, found) || self.presumed.contains(&id);
        let (older, newer) = (self.paths(is_older), self.paths(|id, found| !is_older(id, found)));
        if has_restored && self.latest.replicas().next().is_none() {
            Err(Refusal::CatalogRolledBack { older, newer })
        } else if is_suspect && !self.context.access.degraded {
            Err(Refusal::RolledBack { older, newer })
        } else {
            Ok(())
        }
    }

    /// Any catalog on a member that is not a replica is out of date, and must not be used.
    pub fn refuse_without_catalog(&self) -> Result<(), Refusal> {
        if self.latest.replicas().any(|replica| self.found.contains_key(&replica)) {
            return Ok(());
        }
        let entries = self.latest.member_list.entries.iter();
        let replicas = entries.filter(|entry| self.latest.has_replica(entry.member));
        let replicas: Vec<_> = replicas.map(|entry| entry.path().to_owned()).collect();
        Err(if replicas.is_empty() {
            Fault::damaged("the newest catalog").into()
        } else {
            Refusal::NoCatalog { holders: replicas }
        })
    }

    /// Why too few backends can be written for the pool to be safe from a split.
    pub fn why_not_writable(&self) -> Option<String> {
        let State { member_list, former_member_lists, .. } = &self.latest;
        let read_only = self.paths(|_, found| found.attachment.is_read_only);
        let restored = self.paths(|_, found| found.is_restored);
        let (present, total) = (self.found.len(), member_list.entries.len());
        let is_degraded = self.context.access.degraded;
        let is_too_few = |count: usize| 2 * count <= total && !is_degraded;
        let writable = |id| self.found.get(&id).filter(|found| !found.attachment.is_read_only);
        let has_replica = self.latest.replicas().any(|id| writable(id).is_some());
        let for_data = member_list.entries.iter().filter(|entry| !entry.role.is_metadata());
        let for_data = Presence::count(for_data.map(|entry| writable(entry.member).is_some()));
        // An older copy has forgotten what it took part in, which only the missing may know of.
        let counts = |id| writable(id).is_some_and(|found| !found.is_restored || present == total);
        let shortage = if is_too_few(present) {
            format!("only {present} of its {total} backends are present")
        } else if !read_only.is_empty() && (!has_replica || is_too_few(present - read_only.len())) {
            let paths = list(&read_only);
            return Some(format!("the filesystems of {paths} are; remount them for writing"));
        } else if is_degraded {
            return None;
        } else if present < total && is_too_few(present - restored.len()) {
            format!(
                "only {} of its {total} backends are present, not counting the older copies at {}",
                present - restored.len(),
                list(&restored),
            )
        } else if !for_data.is_enough_for_data(member_list.settings.shape.parity()) {
            let Presence { present, members } = for_data;
            format!("only {present} of its {members} backends for file data can be written")
        } else {
            let Presence { present, members } =
                Presence::first_minority(former_member_lists, counts)?;
            format!(
                "a change of its backends was interrupted, and only {present} of the {members} that \
                 it had before are present"
            )
        };
        Some(format!(
            "{shortage}; plug the others in, or use `-o degraded` if they are gone for good"
        ))
    }

    pub fn warnings(&self) -> Vec<String> {
        let (member_list, mut warnings) = (&self.latest.member_list, Vec::new());
        let unused = member_list.entries.iter();
        let unused = unused.filter(|entry| !self.found.contains_key(&entry.member));
        let missing = unused.clone().filter(|entry| !self.diverged.contains_key(&entry.member));
        for (path, reason) in missing.clone().map(|entry| self.why_missing(entry)) {
            warnings.push(format!("backend {} is missing: {reason}", shown(path)));
        }
        for (path, reason) in &self.failures {
            if missing.clone().all(|entry| entry.path() != path) {
                warnings.push(format!("{} is left out: {reason}", shown(path)));
            }
        }
        for path in self.paths(|_, found| found.is_restored).iter().map(shown) {
            warnings
                .push(format!("backend {path} is an older copy, and counts only once repaired"));
        }
        let lost = unused.filter(|entry| entry.role == Role::Active).count();
        let parity = member_list.settings.shape.parity();
        if lost > parity {
            warnings.push(format!(
                "too few backends left: {lost} are missing and parity covers {parity}, so files may \
                 give I/O errors until more are plugged back in"
            ));
        }
        warnings
    }

    fn paths(&self, is_chosen: impl Fn(MemberId, &Found) -> bool) -> Vec<PathBuf> {
        let chosen = self.found.iter().filter(|(member, found)| is_chosen(**member, found));
        chosen.map(|(_, found)| found.attachment.path.clone()).collect()
    }
}
