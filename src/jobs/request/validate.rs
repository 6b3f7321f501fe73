//! The rules of each request: what it would change, which job follows, and when it is refused.

use std::sync::Arc;

use indicatif::HumanBytes;

use super::message::{Purpose, Request, Selector};
use super::plan::Plan;
use super::preconditions::Draft;
use super::rejection::{Rejection, impossible};
use super::reshape::{self, describe};
use super::space::require_space_on;
use crate::backend::RawPath;
use crate::code::{Code, Shape};
use crate::fs::{Filesystem, InodeId};
use crate::jobs::kinds::JobKind;
use crate::jobs::membership::held_bytes;
use crate::jobs::migration::column_bytes;
use crate::pool::{Member, Pool, Role};
use crate::store::{Address, Store};

pub(crate) fn plan_request(fs: &Filesystem, request: &Request) -> Result<Plan, Rejection> {
    let pool = fs.store().pool();
    let mut draft = Draft::new(fs.store());
    match request {
        Request::Add { backends, purpose } => add(&mut draft, backends, *purpose)
            .map_err(|rejection| suggest_capacity(fs.store(), backends, *purpose, rejection))?,
        Request::Remove { backend, purpose } => {
            remove(&mut draft, &*select(pool, backend)?, *purpose)?
        }
        Request::Replace { old, new } => replace(&mut draft, &*select(pool, old)?, new)?,
        Request::Convert { code, parity, width } => convert(&mut draft, *code, *parity, *width)?,
        Request::Scrub => scrub(&mut draft),
        Request::Defragment { inodes } => defragment(&mut draft, inodes)?,
        Request::DeleteSnapshot { name } => delete_snapshot(&mut draft, fs, name)?,
    }
    Ok(draft.plan)
}

/// The plan by which `spare` stands in for `gone`. Unlike a user, it gives up on no data.
pub(crate) fn plan_spare_replacement(
    store: &Store,
    gone: &Member,
    spare: &Member,
) -> Result<Plan, Rejection> {
    let mut draft = Draft::new(store);
    replace(&mut draft, gone, &RawPath(spare.path()))?;
    draft.plan.departure.iter_mut().for_each(|departure| departure.written_off = false);
    Ok(draft.plan)
}

fn add(draft: &mut Draft, backends: &[RawPath], purpose: Option<Purpose>) -> Result<(), Rejection> {
    if backends.is_empty() {
        return Err(impossible!("name at least one backend to add"));
    }
    if let ([path], Some(Purpose::Parity)) = (backends, purpose)
        && let Some(member) = draft.left_by_cancelled_promotion(path)?
    {
        return promote(draft, Some(&member));
    }
    let role = match purpose {
        Some(Purpose::Spare) => Role::Spare,
        Some(Purpose::Metadata) => Role::METADATA,
        _ => Role::Active,
    };
    for path in backends {
        draft.add(path, role)?;
    }
    let names = backends.iter().map(RawPath::to_string).collect::<Vec<_>>().join(", ");
    match (purpose, draft.shape.promoted(), backends.len()) {
        (Some(Purpose::Spare), ..) => {
            draft.say(format!(
                "Keep {names} as spare, to take over from a backend that stays away."
            ));
            Ok(())
        }
        (Some(Purpose::Metadata), ..) => {
            let size = HumanBytes(draft.store.catalog().size_bytes());
            draft.say(format!("Copy the catalog, {size}, to {names}. No file data goes there."));
            Ok(())
        }
        (Some(Purpose::Parity), _, 1) | (None, Some(_), 1) => promote(draft, None),
        (Some(Purpose::Parity), _, count) => {
            let ordinal =
                last_parity(reshape::promoted(draft.shape).map_err(Rejection::Impossible)?);
            Err(impossible!(
                "a {ordinal} parity takes one backend, not {count}; add that alone, and then the rest"
            ))
        }
        (None, Some(promoted), count) => {
            grow(draft, &names, promoted, draft.active.len() + 1, count - 1)
        }
        (Some(Purpose::Capacity) | None, _, count) => {
            grow(draft, &names, draft.shape, draft.active.len(), count)
        }
    }
}

/// Adds to the refusal of a further parity that the same backends could give capacity, if they could.
fn suggest_capacity(
    store: &Store,
    backends: &[RawPath],
    purpose: Option<Purpose>,
    rejection: Rejection,
) -> Rejection {
    const OPTION: &str = "`--as capacity`";
    let would_work = || add(&mut Draft::new(store), backends, Some(Purpose::Capacity)).is_ok();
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

/// The parity goes to the backend being added, unless a `member` is there for it already.
fn promote(draft: &mut Draft, member: Option<&Member>) -> Result<(), Rejection> {
    let promoted = reshape::promoted(draft.shape).map_err(Rejection::Impossible)?;
    let (mut data_bytes, mut needed_bytes) = (0, 0);
    let mut from = Address(0);
    while let segments @ [.., last] = &draft.store.segments(from, 1024)?[..] {
        for segment in segments {
            let shape = segment.shape().with_parity(promoted.parity());
            let Some(shape) = shape.filter(|shape| shape.width() > segment.shape().width()) else {
                continue;
            };
            data_bytes += segment.span().len;
            needed_bytes += column_bytes(shape, shape.width() - 1, segment.column_bytes(0));
        }
        from = last.span().end();
    }
    let purpose = format!("the {} parity", last_parity(promoted));
    let (path, free_bytes) = match member {
        Some(member) => (RawPath(member.path()), draft.pool.free_space().free_bytes(member.id())),
        None => draft.space_on_new_backend(),
    };
    require_space_on(&path, free_bytes, needed_bytes, &purpose)?;
    draft.aim_for(JobKind::Promote, promoted)?;
    let whither = member.map_or(format!(", all to {path}"), |_| String::new());
    draft.say(format!(
        "Read {} and write {} of parity{whither}. Nothing else moves.",
        HumanBytes(data_bytes),
        HumanBytes(needed_bytes),
    ));
    Ok(())
}

fn grow(
    draft: &mut Draft,
    names: &str,
    shape: Shape,
    backends: usize,
    added: usize,
) -> Result<(), Rejection> {
    draft.require_all_present(None)?;
    let grown =
        reshape::resized(shape, backends, backends + added).map_err(Rejection::Impossible)?;
    // Data that has nowhere to go needs every backend that it can get, and the job can wait for more.
    if !draft.store.is_stalled() {
        draft.require_space(grown, None)?;
    }
    draft.say(format!("Add {names}."));
    draft.aim_for(JobKind::Grow, grown)?;
    draft.say(if grown == draft.shape {
        format!(
            "Stripes stay {} wide, and spread over all {} backends.",
            grown.width(),
            backends + added
        )
    } else {
        format!("Restripe {}.", draft.live())
    });
    Ok(())
}

fn remove(draft: &mut Draft, member: &Member, purpose: Purpose) -> Result<(), Rejection> {
    let path = RawPath(member.path());
    if member.role() == Role::Spare && purpose != Purpose::Parity {
        draft.require_other_copies(member)?;
        draft.plan.change.remove.push(member.id());
        draft.say(format!("Remove the spare {path}, which holds no data."));
        return Ok(());
    }
    if member.role() == Role::Leaving && !member.is_readable() && purpose == Purpose::Capacity {
        draft.plan_departure(member, None)?;
        draft.plan.kind = Some(JobKind::Replace);
        draft.say(format!(
            "Stop waiting for {path}, and give up on any data that only it can supply. Then it leaves the pool."
        ));
        return Ok(());
    }
    draft.dismiss(member, None)?;
    if member.role().is_metadata() {
        if purpose == Purpose::Parity {
            return Err(impossible!("{path} holds only the catalog; `remove` it without `--as`"));
        }
        draft.plan.kind = Some(JobKind::Shrink);
        draft.say(format!(
            "See that the catalog has its copies elsewhere. Then {path} leaves the pool."
        ));
        return Ok(());
    }
    let count = draft.active.len();
    let (kind, shape) = match (purpose, draft.shape.parity()) {
        (Purpose::Spare | Purpose::Metadata, _) => {
            return Err(impossible!("{path} holds file data; leave out `--as`"));
        }
        (Purpose::Parity, 2..) => (JobKind::Demote, reshape::demoted(draft.shape)),
        (Purpose::Parity, _) => {
            return Err(impossible!(
                "the pool has one parity, which is the least; remove with `--as capacity`"
            ));
        }
        (Purpose::Capacity, _) => {
            (JobKind::Shrink, reshape::resized(draft.shape, count, count - 1))
        }
    };
    let shape =
        shape.map_err(|why| impossible!("{why}; `replace` {path}, or `convert` the pool first"))?;
    // Backends that are gone have to be removable one after the other.
    if member.is_readable() {
        draft.require_all_present(Some(member.id()))?;
    }
    draft.require_space(shape, Some(member.id()))?;
    draft.aim_for(kind, shape)?;
    let held = HumanBytes(member.used_bytes());
    draft.say(match kind {
        JobKind::Demote if draft.shape.with_parity(shape.parity()) == Some(shape) => {
            let ordinal = last_parity(draft.shape);
            format!("Drop the {ordinal} parity, and move what else of its {held} lies on {path}.")
        }
        _ if shape == draft.shape => format!("Move {held} from {path} to the other backends."),
        _ => format!("Restripe {} onto the other backends.", draft.live()),
    });
    draft.say(format!("Then {path} leaves the pool."));
    Ok(())
}

fn replace(draft: &mut Draft, old: &Member, new: &RawPath) -> Result<(), Rejection> {
    let resolved = draft.pool.host().resolve(new).unwrap_or_else(|_| new.0.clone());
    let is_that_spare =
        |it: &Arc<Member>| it.role() == Role::Spare && it.is_online() && it.path() == resolved;
    let spare = draft.pool.members().into_iter().find(is_that_spare);
    let old_path = RawPath(old.path());
    draft.dismiss(old, spare.as_ref().map(|spare| spare.id()))?;
    let role = old.role().staying();
    let (path, free_bytes, space_bytes) = if let Some(spare) = &spare {
        let space = spare.space();
        if role.is_metadata() && !draft.pool.has_replica(spare) {
            draft.require_space_for_catalog(new, space.free_bytes)?;
        }
        draft.plan.change.roles.push((spare.id(), role));
        let space_bytes = draft.pool.free_space().with(spare.id(), space).free_bytes(spare.id());
        (new.clone(), space.free_bytes, space_bytes)
    } else {
        draft.add(new, role)?;
        let (path, space_bytes) = draft.space_on_new_backend();
        (path, draft.plan.change.add[0].0.space().free_bytes, space_bytes)
    };
    let catalog_bytes = match role.is_metadata() {
        // Its room for the catalog has been checked above.
        true => 0,
        false => draft.catalog_bytes_for_successor(old, spare.as_deref(), free_bytes),
    };
    let held = HumanBytes(old.used_bytes());
    let purpose = match catalog_bytes {
        0 => format!("the data of {old_path}"),
        bytes => format!(
            "the data of {old_path} ({held}) with a copy of the catalog ({})",
            HumanBytes(bytes)
        ),
    };
    require_space_on(&path, space_bytes, held.0 + catalog_bytes, &purpose)?;
    draft.plan.kind = Some(JobKind::Replace);
    draft.say(if role.is_metadata() {
        format!("Copy the catalog to {new}, which takes the place of {old_path}.")
    } else if old.is_readable() {
        format!("Copy {held} from {old_path} to {new}. Then {old_path} leaves the pool.")
    } else {
        format!("Rebuild the {held} of {old_path} from parity onto {new}, which takes its place.")
    });
    Ok(())
}

fn convert(
    draft: &mut Draft,
    code: Option<Code>,
    parity: Option<usize>,
    width: Option<usize>,
) -> Result<(), Rejection> {
    let shape = reshape::converted(draft.shape, draft.active.len(), code, parity, width);
    let shape = shape.map_err(Rejection::Impossible)?;
    let groups = draft.store.groups()?;
    let pending_bytes: u64 =
        groups.iter().filter(|it| it.shape != shape).map(|it| it.data_bytes).sum();
    if shape == draft.shape && pending_bytes == 0 {
        draft.say(format!("The pool already has {}. There is nothing to do.", describe(shape)));
        return Ok(());
    }
    draft.require_all_present(None)?;
    draft.require_space(shape, None)?;
    draft.aim_for(JobKind::Convert, shape)?;
    draft.say(format!("Restripe {}.", HumanBytes(pending_bytes)));
    Ok(())
}

fn scrub(draft: &mut Draft) {
    draft.plan.kind = Some(JobKind::Scrub);
    draft.say(format!(
        "Verify the labels, the catalog and {} of data and parity, and repair what is wrong.",
        HumanBytes(held_bytes(draft.pool)),
    ));
}

fn defragment(draft: &mut Draft, inodes: &[u64]) -> Result<(), Rejection> {
    draft.require_all_present(None)?;
    draft.plan.kind = Some(JobKind::Defragment);
    draft.plan.files = inodes.iter().copied().map(InodeId).collect();
    if draft.plan.files.iter().any(|id| id.is_in_snapshot()) {
        return Err(impossible!("a snapshot cannot be defragmented; name the files themselves"));
    }
    let scope = if inodes.is_empty() {
        draft.plan.files.push(InodeId::ROOT);
        format!("all files, {} in all", draft.live())
    } else {
        "the files at those paths".into()
    };
    draft.say(format!("Go through {scope}, and rewrite in order what is scattered."));
    Ok(())
}

fn delete_snapshot(draft: &mut Draft, fs: &Filesystem, name: &RawPath) -> Result<(), Rejection> {
    fs.snapshot(name.as_os_str()).map_err(|error| Rejection::of_snapshot(name, error))?;
    (draft.plan.kind, draft.plan.snapshot) = (Some(JobKind::DeleteSnapshot), Some(name.clone()));
    draft.say(format!("Delete the snapshot {name}, and free what nothing else holds."));
    Ok(())
}

/// The member that `selector` names. A path that has been passed on names the member now at it.
fn select(pool: &Pool, selector: &Selector) -> Result<Arc<Member>, Rejection> {
    let members = pool.members();
    let is_named = |member: &&Arc<Member>| {
        selector.typed.as_os_str() == member.id().to_string().as_str()
            || selector.paths.contains(&RawPath(member.path()))
    };
    let named =
        members.iter().filter(is_named).min_by_key(|it| (it.role().is_leaving(), it.is_readable()));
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
