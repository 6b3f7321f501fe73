//! Signs that a new backend is not on the disk that the administrator intended.

use super::preconditions::Planner;
use crate::backend::{PhysicalDisk, RawPath};
use crate::pool::{Candidate, Role};

impl Planner<'_> {
    /// Two data backends on one disk fail together. That is only a warning in a pool that is
    /// entirely on one disk, or if the backend that is being replaced is on that disk too.
    pub fn note_shared_disk(&mut self, candidate: &Candidate, role: Role) {
        let shares = |disks: &[PhysicalDisk]| PhysicalDisk::any_shared(disks, &candidate.disks());
        let departing = self.plan.departure.map(|departure| departure.member);
        let mut members = self.pool.members();
        members.retain(|member| {
            member.is_online() && !member.role().is_leaving() && shares(&member.disks())
        });
        let was_shared =
            members.extract_if(.., |member| Some(member.id()) == departing).count() > 0;
        let added = self.plan.change.add.iter().filter(|(added, _)| shares(&added.disks()));
        let sharers = (members.iter().map(|member| (member.path(), member.role())))
            .chain(added.map(|(added, role)| (added.path().into(), *role)));
        let Some((other, other_role)) =
            sharers.min_by_key(|(_, role)| (role.is_metadata(), *role == Role::Spare))
        else {
            return;
        };
        let (path, other) = (RawPath(candidate.path().into()), RawPath(other));
        let fact = format!("{path} shares a device with {other}, and fails with it");
        let are_both_spares = (role, other_role) == (Role::Spare, Role::Spare);
        let is_harmless =
            role.is_metadata() || other_role.is_metadata() || are_both_spares || was_shared;
        if is_harmless || self.pool.is_on_single_disk() {
            self.plan.reply.warnings.push(fact);
        } else {
            let risk = "so the pool would survive fewer failed disks; give it a disk of its own";
            self.plan.reply.risks.push(format!("{fact}, {risk}"));
        }
    }

    /// The mount point of an unmounted disk is on the filesystem that has the mount points of the
    /// other disks, and none of their data.
    pub fn note_unmounted_disk(&mut self, candidate: &Candidate) {
        let (members, top) = (self.pool.members(), candidate.filesystem_top());
        let present = || members.iter().filter(|it| it.is_readable() && !it.role().is_metadata());
        if present().any(|member| member.path().starts_with(top))
            && present().all(|member| member.space().device != candidate.space().device)
        {
            let (path, top) = (RawPath(candidate.path().into()), RawPath(top.into()));
            self.plan.reply.risks.push(format!(
                "{path} is on the system's own filesystem, at {top}, as if its disk were not \
                 mounted; mount the disk"
            ));
        }
    }
}
