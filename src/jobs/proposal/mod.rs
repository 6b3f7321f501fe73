//! Turns a request into a change to the pool, or refuses it with the numbers. Changes nothing.

macro_rules! impossible {
    ($($message:tt)*) => { Rejection::Impossible(format!($($message)*)) };
}

mod conditions;

use std::sync::Arc;

use indicatif::HumanBytes;

use super::decision::column_bytes;
use super::ledger::Departure;
use super::reshape::{self, parities};
use super::{JobKind, Proposal, Purpose, RawPath, Rejection, Request, Selector};
use crate::code::{Code, Shape};
use crate::pool::{Change, Member, Pool, Role, Settings};
use crate::store::{Address, Store};
use conditions::require_room_on;

/// A request that can be carried out.
#[derive(Default)]
pub(super) struct Plan {
    /// The job that follows the change, if data has to move or be read.
    pub kind: Option<JobKind>,
    pub change: Change,
    /// With no heir named, a replacement goes to the member that the change enlists.
    pub departure: Option<Departure>,
    pub proposal: Proposal,
}

pub(super) fn plan(store: &Store, request: &Request) -> Result<Plan, Rejection> {
    let pool = store.pool();
    let mut planner = Planner::new(store);
    match request {
        Request::Add { backends, purpose } => planner.add(backends, *purpose)?,
        Request::Remove { backend, purpose } => {
            planner.remove(&*select(pool, backend)?, *purpose)?
        }
        Request::Replace { old, new } => planner.replace(&*select(pool, old)?, new)?,
        Request::Convert { code, parity, width } => planner.convert(*code, *parity, *width)?,
        Request::Scrub => planner.scrub(),
    }
    Ok(planner.plan)
}

/// The plan by which `spare` stands in for `gone`. Unlike a user, it gives up on no data.
pub(super) fn plan_takeover(
    store: &Store,
    gone: &Member,
    spare: &Member,
) -> Result<Plan, Rejection> {
    let mut planner = Planner::new(store);
    planner.replace(gone, &RawPath(spare.path()))?;
    planner.plan.departure.iter_mut().for_each(|departure| departure.written_off = false);
    Ok(planner.plan)
}

struct Planner<'a> {
    store: &'a Store,
    pool: &'a Pool,
    shape: Shape,
    /// The members that hold data and are to go on doing so.
    active: Vec<Arc<Member>>,
    plan: Plan,
}

impl<'a> Planner<'a> {
    fn new(store: &'a Store) -> Self {
        let pool = store.pool();
        pool.measure_space();
        let active =
            pool.members().into_iter().filter(|member| member.role() == Role::Active).collect();
        Self { store, pool, shape: pool.settings().shape, active, plan: Plan::default() }
    }

    fn add(&mut self, backends: &[RawPath], purpose: Option<Purpose>) -> Result<(), Rejection> {
        if backends.is_empty() {
            return Err(impossible!("name at least one backend to add"));
        }
        let role = if purpose == Some(Purpose::Spare) { Role::Spare } else { Role::Active };
        for path in backends {
            self.enlist(path, role)?;
        }
        let names = backends.iter().map(RawPath::to_string).collect::<Vec<_>>().join(", ");
        match (purpose, self.shape.promoted(), backends.len()) {
            (Some(Purpose::Spare), ..) => {
                self.say(format!(
                    "Keep {names} as spare, to take over from a backend that stays away."
                ));
                Ok(())
            }
            (Some(Purpose::Parity), None, _) => Err(impossible!(
                "the pool has two parities, which is the most; add with `--as capacity`"
            )),
            (Some(Purpose::Parity) | None, Some(promoted), 1) => self.promote(promoted),
            (Some(Purpose::Parity), _, count) => Err(impossible!(
                "a second parity takes one backend, not {count}; leave out `--as` to use the rest for capacity"
            )),
            (None, Some(promoted), count) => {
                self.grow(&names, promoted, self.active.len() + 1, count - 1)
            }
            (Some(Purpose::Capacity) | None, _, count) => {
                self.grow(&names, self.shape, self.active.len(), count)
            }
        }
    }

    fn promote(&mut self, promoted: Shape) -> Result<(), Rejection> {
        let (mut data_bytes, mut needed_bytes) = (0, 0);
        let mut from = Address(0);
        while let segments @ [.., last] = &self.store.segments(from, 1024)?[..] {
            for segment in segments {
                let Some(shape) = segment.shape().promoted() else {
                    continue;
                };
                data_bytes += segment.span().len;
                needed_bytes += column_bytes(shape, shape.width() - 1, segment.column_bytes(0));
            }
            from = last.span().end();
        }
        let path = self.require_room_on_newcomer(needed_bytes, "the second parity")?;
        self.aim_for(JobKind::Promote, promoted)?;
        self.say(format!(
            "Read {} and write {} of parity, all to {path}. Nothing else moves.",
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
        self.require_room(grown, None)?;
        self.say(format!("Add {names}."));
        self.aim_for(JobKind::Grow, grown)?;
        self.say(if grown == self.shape {
            format!(
                "Stripes stay {} wide, and spread over all {} backends.",
                grown.width(),
                backends + added
            )
        } else {
            format!("Restripe {}.", self.live())
        });
        Ok(())
    }

    fn remove(&mut self, member: &Member, purpose: Purpose) -> Result<(), Rejection> {
        let path = RawPath(member.path());
        if member.role() == Role::Spare && purpose != Purpose::Parity {
            self.plan.change.expel.push(member.id());
            self.say(format!("Remove the spare {path}, which holds no data."));
            return Ok(());
        }
        self.dismiss(member, None)?;
        let count = self.active.len();
        let (kind, shape) = match (purpose, self.shape.parity()) {
            (Purpose::Spare, _) => {
                return Err(impossible!("{path} is not a spare; leave out `--as`"));
            }
            (Purpose::Parity, 2) => (JobKind::Demote, reshape::demoted(self.shape)),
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
        // Backends that are gone have to be removable one after the other.
        if member.is_readable() {
            self.require_all_present(Some(member.id()))?;
        }
        self.require_room(shape, Some(member.id()))?;
        self.aim_for(kind, shape)?;
        let held = HumanBytes(member.held_bytes());
        self.say(match kind {
            JobKind::Demote if self.shape.demoted().is_some() => {
                format!("Drop the second parity, and move what else of its {held} lies on {path}.")
            }
            _ if shape == self.shape => format!("Move {held} from {path} to the other backends."),
            _ => format!("Restripe {} onto the other backends.", self.live()),
        });
        self.say(format!("Then {path} leaves the pool."));
        Ok(())
    }

    fn replace(&mut self, old: &Member, new: &RawPath) -> Result<(), Rejection> {
        let needed_bytes = old.held_bytes();
        let resolved = self.pool.host().resolve(new).unwrap_or_else(|_| new.0.clone());
        let is_that_spare =
            |it: &Arc<Member>| it.role() == Role::Spare && it.is_online() && it.path() == resolved;
        let spare = self.pool.members().into_iter().find(is_that_spare);
        let old_path = RawPath(old.path());
        self.dismiss(old, spare.as_ref().map(|spare| spare.id()))?;
        let purpose = format!("the data of {old_path}");
        if let Some(spare) = spare {
            let free_bytes =
                self.pool.room().with(spare.id(), spare.space()).free_bytes(spare.id());
            require_room_on(new, free_bytes, needed_bytes, &purpose)?;
            self.plan.change.roles.push((spare.id(), Role::Active));
        } else {
            self.enlist(new, Role::Active)?;
            self.require_room_on_newcomer(needed_bytes, &purpose)?;
        }
        self.plan.kind = Some(JobKind::Replace);
        let held = HumanBytes(needed_bytes);
        self.say(if old.is_readable() {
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
    ) -> Result<(), Rejection> {
        let shape = reshape::converted(self.shape, self.active.len(), code, parity, width);
        let shape = shape.map_err(Rejection::Impossible)?;
        let census = self.store.census()?;
        let pending_bytes: u64 =
            census.iter().filter(|it| it.shape != shape).map(|it| it.data_bytes).sum();
        if shape == self.shape && pending_bytes == 0 {
            self.say(format!("The pool already has {}. There is nothing to do.", describe(shape)));
            return Ok(());
        }
        self.require_all_present(None)?;
        self.require_room(shape, None)?;
        self.aim_for(JobKind::Convert, shape)?;
        self.say(format!("Restripe {}.", HumanBytes(pending_bytes)));
        Ok(())
    }

    fn scrub(&mut self) {
        self.plan.kind = Some(JobKind::Scrub);
        let held_bytes = self.pool.members().iter().map(|member| member.held_bytes()).sum();
        self.say(format!(
            "Verify the labels, the catalog and {} of data and parity, and repair what is wrong.",
            HumanBytes(held_bytes),
        ));
    }

    fn aim_for(&mut self, kind: JobKind, shape: Shape) -> Result<(), Rejection> {
        let settings = Settings { shape, ..self.pool.settings() };
        settings.check()?;
        self.plan.kind = Some(kind);
        self.plan.change.settings = Some(settings);
        if shape != self.shape {
            self.say(format!("Go from {} to {}.", describe(self.shape), describe(shape)));
        }
        Ok(())
    }

    fn live(&self) -> HumanBytes {
        HumanBytes(self.store.usage().live_bytes)
    }

    fn say(&mut self, sentence: String) {
        self.plan.proposal.summary.push(sentence);
    }
}

/// The member that `selector` names. A path that a leaving member has passed on names its heir.
fn select(pool: &Pool, selector: &Selector) -> Result<Arc<Member>, Rejection> {
    let members = pool.members();
    let is_named = |member: &&Arc<Member>| {
        selector.typed.as_os_str() == member.id().to_string().as_str()
            || selector.paths.contains(&RawPath(member.path()))
    };
    let named = members
        .iter()
        .filter(is_named)
        .min_by_key(|it| (it.role() == Role::Leaving, it.is_readable()));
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

fn describe(shape: Shape) -> String {
    format!("{} {} wide with {}", shape.code(), shape.width(), parities(shape.parity()))
}
