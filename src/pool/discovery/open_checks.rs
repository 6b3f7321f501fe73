//! Putting a pool together from the backends that were found, and deciding whether it may write.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use crate::backend::{Host, shown};
use crate::pool::base::refusal::list;
use crate::pool::discovery::search::{Finding, Found, search};
use crate::pool::facade::{Config, Labels};
use crate::pool::hosts::heartbeat::Heartbeat;
use crate::pool::label::state::{MemberEntry, State};
use crate::pool::membership::quorum::Attendance;
use crate::pool::{
    Access, Fault, Health, Member, Pool, PoolId, ReadLog, Refusal, Role, WriterId, settle,
};

/// What a pool starts from.
pub(in crate::pool) struct Opening {
    pub(in crate::pool) id: PoolId,
    pub(in crate::pool) access: Access,
    pub(in crate::pool) awaits_backends: bool,
    pub(in crate::pool) epoch: u64,
    pub(in crate::pool) latest: State,
    pub(in crate::pool) latest_writer: WriterId,
    pub(in crate::pool) members: Vec<Arc<Member>>,
    pub(in crate::pool) warnings: Vec<String>,
}

impl Pool {
    /// Opens the pool that `directories` belong to. Members that are not among them are looked
    /// for at their last paths. Nothing is written but what keeps other hosts out.
    pub(crate) fn open(
        host: Arc<dyn Host>,
        directories: &[PathBuf],
        mut access: Access,
        read_log: ReadLog,
    ) -> Result<Arc<Self>, Refusal> {
        let mut finding = search(&host, directories, access, read_log)?;
        if !access.degraded {
            refuse_overruling(&finding)?;
        }
        refuse_without_catalog(&finding)?;
        let mut warnings = warnings(&finding);
        let hindrance = why_not_writable(&finding, access).filter(|_| !access.read_only);
        let awaits_backends = hindrance.is_some();
        access.read_only |= awaits_backends;
        warnings.extend(hindrance.map(|why| format!("the pool is read-only, as {why}")));

        let entries = finding.latest.member_list.entries.clone();
        let members =
            entries.iter().map(|entry| open_member(&host, &mut finding, entry, access)).collect();
        let Finding { pool: id, latest, latest_writer, highest_epoch, .. } = finding;
        let epoch = highest_epoch + 1;
        let opening = Opening {
            id,
            access,
            awaits_backends,
            epoch,
            latest,
            latest_writer,
            members,
            warnings,
        };
        let pool = Self::assemble(host, read_log, opening);
        pool.exclude_other_hosts()?;
        if awaits_backends {
            // So that it can be looked at afresh, with those that are late, before it is let go.
            settle(pool.readable().iter().map(|link| link.read(|backend| backend.share_lock())));
        }
        Ok(pool)
    }

    pub(in crate::pool) fn assemble(
        host: Arc<dyn Host>,
        read_log: ReadLog,
        opening: Opening,
    ) -> Arc<Self> {
        let Opening { latest, latest_writer, .. } = opening;
        let writer = WriterId(host.random());
        Arc::new(Self {
            id: opening.id,
            access: opening.access,
            epoch: opening.epoch,
            writer,
            heartbeat: Heartbeat::new(&*host, writer),
            host,
            read_log,
            awaits_backends: opening.awaits_backends,
            is_taken_over: false.into(),
            may_share_disks: false.into(),
            warnings: opening.warnings,
            config: RwLock::new(Config {
                settings: latest.member_list.settings,
                features: latest.member_list.features,
                members: opening.members,
                removed: Vec::new(),
            }),
            labels: Mutex::new(Labels { latest, latest_writer, parent: None, settled: None }),
            revision: 0.into(),
            space_measured_at: Mutex::default(),
            probes: Mutex::default(),
        })
    }
}

fn open_member(
    host: &Arc<dyn Host>,
    finding: &mut Finding,
    entry: &MemberEntry,
    access: Access,
) -> Arc<Member> {
    let (path, reason) = (entry.path().to_owned(), finding.why_missing(entry));
    let member = Member::new(host, access.io_timeout, entry.member, entry.role, path, reason);
    member.set_restored(finding.latest.member_list.restored.contains(&entry.member));
    if let Some(Found { attachment, is_restored }) = finding.found.remove(&entry.member) {
        let is_current = finding.latest.current.contains(&entry.member);
        let health = Health::on_arrival(&**host, is_current, attachment.is_read_only, access);
        member.attach(attachment, health, is_restored);
    } else if let Some(path) = finding.diverged.get(&entry.member) {
        member.state.lock().path.clone_from(path);
    }
    member
}

/// Refuses a state that would overrule so many older backends that the owner may have meant to go
/// back to them, or that the newer side may be the copy.
fn refuse_overruling(finding: &Finding) -> Result<(), Refusal> {
    let State { member_list, current, .. } = &finding.latest;
    let is_restored = |id, found: &Found| found.is_restored || member_list.restored.contains(&id);
    let has_too_many_restored = finding.found.values().any(|found| found.is_restored)
        && finding.paths(is_restored).len() > member_list.settings.shape.parity();
    if !has_too_many_restored && finding.presumed.len() <= current.len() {
        return Ok(());
    }
    let is_older = |id, found: &Found| is_restored(id, found) || finding.presumed.contains(&id);
    let newer = finding.paths(|id, found| !is_older(id, found));
    Err(Refusal::RolledBack { older: finding.paths(is_older), newer })
}

/// Whatever catalog the others have is older than their labels, and must not pass for current.
fn refuse_without_catalog(finding: &Finding) -> Result<(), Refusal> {
    let latest = &finding.latest;
    if latest.replicas().any(|replica| finding.found.contains_key(&replica)) {
        return Ok(());
    }
    let entries =
        latest.member_list.entries.iter().filter(|entry| latest.has_replica(entry.member));
    let replicas: Vec<_> = entries.map(|entry| entry.path().to_owned()).collect();
    Err(if replicas.is_empty() {
        Fault::damaged("the newest catalog").into()
    } else {
        Refusal::NoCatalog { replicas }
    })
}

/// Why too few backends can be written for the pool to be safe from a split.
fn why_not_writable(finding: &Finding, access: Access) -> Option<String> {
    let read_only = finding.paths(|_, found| found.attachment.is_read_only);
    let restored = finding.paths(|_, found| found.is_restored);
    let latest = &finding.latest;
    let (present, total) = (finding.found.len(), latest.member_list.entries.len());
    let has_source =
        finding.found.iter().any(|(id, it)| latest.has_replica(*id) && !it.attachment.is_read_only);
    let is_too_few = |count: usize| 2 * count <= total && !access.degraded;
    let is_writable = |id| finding.found.get(id).is_some_and(|it| !it.attachment.is_read_only);
    let (_, for_data) = Attendance::take(
        latest.member_list.entries.iter().map(|it| (it.role, is_writable(&it.member))),
    );
    let is_witness = |id| {
        let is_trusted = |it: &Found| !it.is_restored || present == total;
        finding.found.get(&id).is_some_and(|it| !it.attachment.is_read_only && is_trusted(it))
    };
    if is_too_few(present) {
        Some(format!(
            "only {present} of its {total} backends are present; plug the others in, or use \
             `-o degraded` if they are gone for good"
        ))
    } else if !read_only.is_empty() && (!has_source || is_too_few(present - read_only.len())) {
        Some(format!("the filesystems of {} are; remount them for writing", list(&read_only)))
    } else if present < total && is_too_few(present - restored.len()) {
        // An older copy has forgotten what it took part in, which only the missing may know of.
        Some(format!(
            "only {} of its {total} backends are present, not counting the older copies at {}; plug \
             the others in, or use `-o degraded` if they are gone for good",
            present - restored.len(),
            list(&restored),
        ))
    } else if !access.degraded
        && !for_data.is_enough_for_data(latest.member_list.settings.shape.parity())
    {
        Some(format!(
            "only {} of its {} backends for file data can be written; plug the others in, or use \
             `-o degraded` if they are gone for good",
            for_data.present, for_data.members,
        ))
    } else if !access.degraded
        && let Some(former) = Attendance::first_outvoted(&latest.former_member_lists, is_witness)
    {
        Some(format!(
            "a change of its backends was interrupted, and only {} of the {} that it had before are \
             present; plug the others in, or use `-o degraded` if they are gone for good",
            former.present, former.members,
        ))
    } else {
        None
    }
}

fn warnings(finding: &Finding) -> Vec<String> {
    let member_list = &finding.latest.member_list;
    let missing: Vec<_> = member_list
        .entries
        .iter()
        .filter(|entry| !finding.found.contains_key(&entry.member))
        .collect();
    let is_unnamed = |entry: &&&MemberEntry| !finding.diverged.contains_key(&entry.member);
    let unfound: Vec<_> = missing.iter().filter(is_unnamed).collect();
    let mut warnings: Vec<_> = unfound
        .iter()
        .map(|entry| {
            format!("backend {} is missing: {}", shown(entry.path()), finding.why_missing(entry))
        })
        .collect();
    let others =
        finding.misses.iter().filter(|(path, _)| unfound.iter().all(|it| it.path() != *path));
    warnings.extend(others.map(|(path, reason)| format!("{} is left out: {reason}", shown(path))));
    let restored = finding.found.values().filter(|found| found.is_restored);
    warnings.extend(restored.map(|found| {
        format!(
            "backend {} is an older copy, and counts only once it is mended",
            shown(&found.attachment.path)
        )
    }));
    let lost = missing.iter().filter(|entry| entry.role == Role::Active).count();
    let parity = member_list.settings.shape.parity();
    if lost > parity {
        warnings.push(format!(
            "too few backends left: {lost} are missing and parity covers {parity}, so files may \
             give I/O errors until more are plugged back in"
        ));
    }
    warnings
}
