//! The rules of each request: what it would change, which job follows, and when it is rejected.

use std::sync::Arc;

use indicatif::HumanBytes;

use super::message::{BackendSelector, FramingChange, Purpose, Request};
use super::preconditions::{JobPlan, Planner};
use super::rejection::{Rejection, impossible};
use super::reshape::{self, describe};
use super::space::require_space_on;
use crate::backend::RawPath;
use crate::code::{Code, Shape};
use crate::fs::{Filesystem, InodeId};
use crate::jobs::kinds::JobKind;
use crate::jobs::membership::{online_members, total_column_bytes};
use crate::jobs::migration::column_bytes;
use crate::pool::{Compression, Member, Pool, Role};
use crate::store::{Address, Framing, Store};

pub(crate) fn plan_request(fs: &Filesystem, request: &Request) -> Result<JobPlan, Rejection> {
    let pool = fs.store().pool();
    let mut planner = Planner::new(fs.store());
    match request {
        Request::Add { backends, purpose } => planner
            .add(backends, *purpose)
            .map_err(|rejection| suggest_capacity(fs.store(), backends, *purpose, rejection))?,
        Request::Remove { backend, purpose } => {
            planner.remove(&*select(pool, backend)?, *purpose)?
        }
        Request::Replace { old, new } => planner.replace(&*select(pool, old)?, new)?,
        Request::Convert { code, parity, width, framing } => {
            planner.convert(*code, *parity, *width, framing)?
        }
        Request::AddKey { slot } => planner.add_key(slot)?,
        Request::RemoveKey { slot } => planner.remove_key(*slot)?,
        Request::Scrub => planner.scrub(),
        Request::Defragment { inodes } => planner.defragment(inodes)?,
        Request::DeleteSnapshots(selection) => planner.delete_snapshots(fs, selection)?,
    }
    Ok(planner.plan)
}

/// The plan by which `spare` replaces `gone`. Unlike an administrator's request, it writes off no
/// data.
pub(crate) fn plan_spare_replacement(
    store: &Store,
    gone: &Member,
    spare: &Member,
) -> Result<JobPlan, Rejection> {
    let mut planner = Planner::new(store);
    planner.replace(gone, &RawPath(spare.path()))?;
    planner.plan.departure.iter_mut().for_each(|departure| departure.written_off = false);
    Ok(planner.plan)
}

impl Planner<'_> {
    fn add(&mut self, backends: &[RawPath], purpose: Option<Purpose>) -> Result<(), Rejection> {
        if backends.is_empty() {
            return Err(impossible!("name at least one backend to add"));
        }
        if let ([path], Some(Purpose::Parity)) = (backends, purpose)
            && let Some(member) = self.left_by_cancelled_promotion(path)?
        {
            return self.promote(Some(&member));
        }
        let role = match purpose {
            Some(Purpose::Spare) => Role::Spare,
            Some(Purpose::Metadata) => Role::METADATA,
            _ => Role::Active,
        };
        for path in backends {
            self.add_backend(path, role)?;
        }
        let names = backends.iter().map(RawPath::to_string).collect::<Vec<_>>().join(", ");
        match (purpose, self.shape.promoted(), backends.len()) {
            (Some(Purpose::Spare), ..) => {
                self.explain(format!(
                    "Keep {names} as spare, to replace a backend that stays missing."
                ));
                Ok(())
            }
            (Some(Purpose::Metadata), ..) => {
                let size = HumanBytes(self.store.catalog().size_bytes());
                self.explain(format!(
                    "Copy the catalog, {size}, to {names}. No file data goes there."
                ));
                Ok(())
            }
            (Some(Purpose::Parity), _, 1) | (None, Some(_), 1) => self.promote(None),
            (Some(Purpose::Parity), _, count) => {
                let ordinal =
                    last_parity(reshape::promoted(self.shape).map_err(Rejection::Impossible)?);
                Err(impossible!(
                    "a {ordinal} parity takes one backend, not {count}; add that alone, and then the rest"
                ))
            }
            (None, Some(promoted), count) => {
                self.grow(&names, promoted, self.active.len() + 1, count - 1)
            }
            (Some(Purpose::Capacity) | None, _, count) => {
                self.grow(&names, self.shape, self.active.len(), count)
            }
        }
    }

    /// The parity goes to the backend being added, unless `member` already holds part of it.
    fn promote(&mut self, member: Option<&Member>) -> Result<(), Rejection> {
        let promoted = reshape::promoted(self.shape).map_err(Rejection::Impossible)?;
        let (mut data_bytes, mut needed_bytes) = (0, 0);
        let mut from = Address(0);
        while let segments @ [.., last] = &self.store.index().segments(from, 1024)?[..] {
            for segment in segments {
                let shape = segment.shape().with_parity(promoted.parity());
                let Some(shape) = shape.filter(|shape| shape.width() > segment.shape().width())
                else {
                    continue;
                };
                data_bytes += segment.data_bytes();
                needed_bytes += column_bytes(shape, shape.width() - 1, segment.column_bytes(0));
            }
            from = last.span().end();
        }
        let purpose = format!("the {} parity", last_parity(promoted));
        let (path, free_bytes) = match member {
            Some(member) => {
                (RawPath(member.path()), self.pool.free_space().free_bytes(member.id()))
            }
            None => self.space_on_new_backend(),
        };
        require_space_on(&path, free_bytes, needed_bytes, &purpose)?;
        self.set_target(JobKind::Promote, promoted)?;
        let destination = member.map_or(format!(", all to {path}"), |_| String::new());
        self.explain(format!(
            "Read {} and write {} of parity{destination}. Nothing else moves.",
            HumanBytes(data_bytes),
            HumanBytes(needed_bytes),
        ));
        Ok(())
    }

    fn grow(
        &mut self,
        names: &str,
        shape: Shape,
        backends: usize,
        added: usize,
    ) -> Result<(), Rejection> {
        self.require_all_present(None)?;
        let grown =
            reshape::resized(shape, backends, backends + added).map_err(Rejection::Impossible)?;
        // A pool that is too full to commit needs every backend that it can get, and the job can wait
        // for more space.
        if !self.store.is_stalled() {
            self.require_space(grown, None)?;
        }
        self.explain(format!("Add {names}."));
        self.set_target(JobKind::Grow, grown)?;
        self.explain(if grown == self.shape {
            format!(
                "Stripes stay {} wide, and spread over all {} backends.",
                grown.width(),
                backends + added
            )
        } else {
            format!("Restripe {}.", self.live_bytes())
        });
        Ok(())
    }

    fn remove(&mut self, member: &Member, purpose: Purpose) -> Result<(), Rejection> {
        let path = RawPath(member.path());
        if member.role() == Role::Spare && purpose != Purpose::Parity {
            self.require_other_replicas(member)?;
            self.plan.change.remove.push(member.id());
            self.explain(format!("Remove the spare {path}, which holds no data."));
            return Ok(());
        }
        if member.role() == Role::Leaving && !member.is_readable() && purpose == Purpose::Capacity {
            self.plan_departure(member, None)?;
            self.plan.kind = Some(JobKind::Replace);
            self.explain(format!(
            "Stop waiting for {path}, and give up on any data that only it can supply. Then it leaves the pool."
        ));
            return Ok(());
        }
        self.begin_removal(member, None)?;
        if member.role().is_metadata() {
            if purpose == Purpose::Parity {
                return Err(impossible!(
                    "{path} holds only the catalog; `remove` it without `--as`"
                ));
            }
            self.plan.kind = Some(JobKind::Shrink);
            self.explain(format!(
                "Move the catalog replica to another backend. Then {path} leaves the pool."
            ));
            return Ok(());
        }
        let count = self.active.len();
        let (kind, shape) = match (purpose, self.shape.parity()) {
            (Purpose::Spare | Purpose::Metadata, _) => {
                return Err(impossible!("{path} holds file data; leave out `--as`"));
            }
            (Purpose::Parity, 2..) => (JobKind::Demote, reshape::demoted(self.shape)),
            (Purpose::Parity, _) => {
                return Err(impossible!(
                    "the pool has one parity, which is the least; remove with `--as capacity`"
                ));
            }
            (Purpose::Capacity, _) => {
                (JobKind::Shrink, reshape::resized(self.shape, count, count - 1))
            }
        };
        let shape = shape
            .map_err(|why| impossible!("{why}; `replace` {path}, or `convert` the pool first"))?;
        // Several missing backends must be removable one after the other.
        if member.is_readable() {
            self.require_all_present(Some(member.id()))?;
        }
        self.require_space(shape, Some(member.id()))?;
        self.set_target(kind, shape)?;
        let held = HumanBytes(member.used_bytes());
        self.explain(match kind {
            JobKind::Demote if self.shape.with_parity(shape.parity()) == Some(shape) => {
                let ordinal = last_parity(self.shape);
                format!("Drop the {ordinal} parity, and move the rest of the {held} on {path}.")
            }
            _ if shape == self.shape => format!("Move {held} from {path} to the other backends."),
            _ => format!("Restripe {} onto the other backends.", self.live_bytes()),
        });
        self.explain(format!("Then {path} leaves the pool."));
        Ok(())
    }

    fn replace(&mut self, old: &Member, new: &RawPath) -> Result<(), Rejection> {
        let resolved = self.pool.host().resolve(new).unwrap_or_else(|_| new.0.clone());
        let spare = online_members(self.pool)
            .find(|member| member.role() == Role::Spare && member.path() == resolved);
        let old_path = RawPath(old.path());
        self.begin_removal(old, spare.as_ref().map(|spare| spare.id()))?;
        let role = old.role().staying();
        let (path, free_bytes, space_bytes) = if let Some(spare) = &spare {
            let space = spare.space();
            if role.is_metadata() && !self.pool.has_replica(spare) {
                self.require_space_for_catalog(new, space.free_bytes)?;
            }
            self.plan.change.roles.push((spare.id(), role));
            let space_bytes = self.pool.free_space().with(spare.id(), space).free_bytes(spare.id());
            (new.clone(), space.free_bytes, space_bytes)
        } else {
            self.add_backend(new, role)?;
            let (path, space_bytes) = self.space_on_new_backend();
            (path, self.plan.change.add[0].0.space().free_bytes, space_bytes)
        };
        let catalog_bytes = match role.is_metadata() {
            // Its space for the catalog has been checked above.
            true => 0,
            false => self.catalog_bytes_for_successor(old, spare.as_deref(), free_bytes),
        };
        let held = HumanBytes(old.used_bytes());
        let purpose = match catalog_bytes {
            0 => format!("the data of {old_path}"),
            bytes => format!(
                "the data of {old_path} ({held}) with a catalog replica ({})",
                HumanBytes(bytes)
            ),
        };
        require_space_on(&path, space_bytes, held.0 + catalog_bytes, &purpose)?;
        self.plan.kind = Some(JobKind::Replace);
        self.explain(if role.is_metadata() {
            format!("Copy the catalog to {new}, which takes the place of {old_path}.")
        } else if old.is_readable() {
            format!("Copy {held} from {old_path} to {new}. Then {old_path} leaves the pool.")
        } else {
            format!(
                "Rebuild the {held} of {old_path} from parity onto {new}, which takes its place."
            )
        });
        Ok(())
    }

    fn convert(
        &mut self,
        code: Option<Code>,
        parity: Option<usize>,
        width: Option<usize>,
        change: &FramingChange,
    ) -> Result<(), Rejection> {
        let shape = reshape::converted(self.shape, self.active.len(), code, parity, width);
        let shape = shape.map_err(Rejection::Impossible)?;
        let groups = self.store.index().groups()?;
        let (before, framing) = (Framing::of(self.pool), self.change_framing(change)?);
        let pending =
            groups.iter().filter(|group| (group.shape, group.framing) != (shape, framing));
        let pending_bytes: u64 = pending.map(|group| group.data_bytes).sum();
        let has_plaintext = self.pool.encryption().is_some_and(|(it, _)| it.is_converting);
        if (shape, framing) == (self.shape, before) && pending_bytes == 0 && !has_plaintext {
            let encrypted = if framing.is_encrypted { ", and is encrypted" } else { "" };
            self.explain(format!(
                "The pool already has {} and compression {}{encrypted}. There is nothing to do.",
                describe(shape),
                framing.compression
            ));
            return Ok(());
        }
        self.require_all_present(None)?;
        // Compressing needs no more space than the data has now, and is one way out of a full pool.
        let only_compresses = (shape, framing.is_encrypted) == (self.shape, before.is_encrypted)
            && change.compression.is_some_and(|compression| compression != Compression::OFF);
        if !only_compresses {
            self.require_space(shape, None)?;
        }
        self.set_target(JobKind::Convert, shape)?;
        let verb =
            if groups.iter().all(|it| it.framing == framing) { "Restripe" } else { "Rewrite" };
        self.explain(format!("{verb} {}.", HumanBytes(pending_bytes)));
        Ok(())
    }

    fn scrub(&mut self) {
        self.plan.kind = Some(JobKind::Scrub);
        self.explain(format!(
            "Verify the labels, the catalog and {} of data and parity, and repair what is wrong.",
            HumanBytes(total_column_bytes(self.pool)),
        ));
    }

    fn defragment(&mut self, inodes: &[u64]) -> Result<(), Rejection> {
        self.require_all_present(None)?;
        self.plan.kind = Some(JobKind::Defragment);
        self.plan.files = inodes.iter().copied().map(InodeId).collect();
        if self.plan.files.iter().any(|id| id.is_in_snapshot()) {
            return Err(impossible!(
                "a snapshot cannot be defragmented; name the files themselves"
            ));
        }
        let scope = if inodes.is_empty() {
            self.plan.files.push(InodeId::ROOT);
            format!("all files, {} in all", self.live_bytes())
        } else {
            "the files at those paths".into()
        };
        self.explain(format!("Examine {scope}, and rewrite the fragmented parts."));
        Ok(())
    }
}

/// Extends the rejection of a further parity with the hint that the same backends could add
/// capacity, if they could.
fn suggest_capacity(
    store: &Store,
    backends: &[RawPath],
    purpose: Option<Purpose>,
    rejection: Rejection,
) -> Rejection {
    const OPTION: &str = "`--as capacity`";
    let would_work = || Planner::new(store).add(backends, Some(Purpose::Capacity)).is_ok();
    match (rejection, purpose) {
        (Rejection::Impossible(why), None | Some(Purpose::Parity))
            if !why.contains(OPTION) && would_work() =>
        {
            impossible!("{why}. To gain space instead of a parity, add with {OPTION}")
        }
        (rejection, _) => rejection,
    }
}

/// The name of the parity that `shape` has in its last column.
fn last_parity(shape: Shape) -> &'static str {
    if shape.parity() > 2 { "third" } else { "second" }
}

/// The member that `selector` names. If a replacement has taken over the path of a member, the path
/// names the replacement.
fn select(pool: &Pool, selector: &BackendSelector) -> Result<Arc<Member>, Rejection> {
    let members = pool.members();
    let is_named = |member: &&Arc<Member>| {
        selector.typed.as_os_str() == member.id().to_string().as_str()
            || selector.paths.contains(&RawPath(member.path()))
    };
    let named = members
        .iter()
        .filter(is_named)
        .min_by_key(|member| (member.role().is_leaving(), member.is_readable()));
    named.cloned().ok_or_else(|| {
        let paths: Vec<_> =
            members.iter().map(|member| RawPath(member.path()).to_string()).collect();
        impossible!(
            "{} is not a backend of this pool; its backends are {}",
            selector.typed,
            paths.join(", ")
        )
    })
}
