//! What has to hold before a backend may join or leave, or data may move.
//!
//! A [`Draft`] takes each part of a change only once that part is known to be possible.

use std::sync::Arc;

use indicatif::HumanBytes;

use super::plan::Plan;
use super::rejection::{Rejection, impossible};
use super::reshape::describe;
use crate::backend::RawPath;
use crate::code::Shape;
use crate::jobs::kinds::JobKind;
use crate::jobs::membership::is_away;
use crate::jobs::rows::Departure;
use crate::pool::{
    Candidate, Feature, MAX_MEMBERS, Member, MemberId, Pool, Refusal, Role, Room, Settings,
    catalog_share,
};
use crate::store::{Group, Store};

/// A plan in the making, and the pool that it is checked against.
pub(super) struct Draft<'a> {
    pub store: &'a Store,
    pub pool: &'a Pool,
    pub shape: Shape,
    /// The members that hold data and are to go on doing so.
    pub active: Vec<Arc<Member>>,
    pub plan: Plan,
}

impl<'a> Draft<'a> {
    pub fn new(store: &'a Store) -> Self {
        let pool = store.pool();
        pool.measure_space();
        let active =
            pool.members().into_iter().filter(|member| member.role() == Role::Active).collect();
        Self { store, pool, shape: pool.settings().shape, active, plan: Plan::default() }
    }

    pub fn aim_for(&mut self, kind: JobKind, shape: Shape) -> Result<(), Rejection> {
        let settings = Settings { shape, ..self.pool.settings() };
        settings.check()?;
        self.plan.kind = Some(kind);
        self.plan.change.settings = Some(settings);
        if shape != self.shape {
            self.say(format!("Go from {} to {}.", describe(self.shape), describe(shape)));
        }
        Ok(())
    }

    pub fn live(&self) -> HumanBytes {
        HumanBytes(self.store.usage().live_bytes)
    }

    pub fn say(&mut self, sentence: String) {
        self.plan.reply.summary.push(sentence);
    }

    pub fn add(&mut self, path: &RawPath, role: Role) -> Result<(), Rejection> {
        let candidate = self.pool.vet(path).map_err(|refusal| match refusal {
            Refusal::AlreadyMember { .. } if self.member_at(path).is_some() => {
                impossible!("{path} already belongs to this pool; choose an empty directory")
            }
            other => other.into(),
        })?;
        let (members, added) = (self.pool.members(), &self.plan.change.add);
        added.iter().try_for_each(|(other, _)| candidate.require_apart_from(other))?;
        if members.len() + added.len() >= MAX_MEMBERS {
            return Err(Refusal::MemberCount(members.len() + added.len() + 1).into());
        }
        let departing = self.plan.departure.map(|departure| departure.member);
        let staying =
            members.iter().filter(|it| Some(it.id()) != departing && !it.role().is_leaving());
        if staying.clone().any(|member| member.path() == candidate.path()) {
            return Err(impossible!(
                "{path} is the place of a backend that is missing; mount its disk, or `replace` it with {path}"
            ));
        }
        let online = staying.filter(|it| it.is_online()).map(|it| (it.path(), it.space()));
        let mut others = online.chain(added.iter().map(|(it, _)| (it.path().into(), it.space())));
        if let Some((other, _)) = others.find(|(_, it)| it.device == candidate.space().device) {
            let other = RawPath(other);
            self.plan
                .reply
                .warnings
                .push(format!("{path} shares a device with {other}, and fails with it"));
        }
        if role.is_metadata() {
            self.require_room_for_catalog(path, candidate.space().free_bytes)?;
        }
        self.plan.change.add.push((candidate, role));
        Ok(())
    }

    pub fn dismiss(
        &mut self,
        member: &Member,
        replacement: Option<MemberId>,
    ) -> Result<(), Rejection> {
        let path = RawPath(member.path());
        match member.role() {
            Role::Active | Role::Metadata { is_leaving: false } => {}
            Role::Spare => {
                return Err(impossible!(
                    "{path} is a spare and holds no data; `remove` it without `--as`"
                ));
            }
            Role::Leaving | Role::Metadata { is_leaving: true } => {
                return Err(impossible!(
                    "{path} is leaving already; wait for that, or `jobs cancel`"
                ));
            }
        }
        let written_off = !member.is_readable();
        let mut groups = self.store.groups()?;
        groups.retain(|it| {
            let away = it.members.iter().filter(|&&id| is_away(self.pool, id));
            it.members.contains(&member.id()) && away.count() > it.shape.parity()
        });
        if written_off && !groups.is_empty() {
            self.plan.reply.warnings.push(format!(
                "{} lies on more missing backends than it has parities. The job waits for each of them to \
                 return or to be given up like {path}; once all are given up, part of that data is lost for good",
                HumanBytes(groups.iter().map(|group| group.data_bytes).sum()),
            ));
        }
        self.plan.departure = Some(Departure { member: member.id(), replacement, written_off });
        self.plan.change.roles.push((member.id(), member.role().leaving()));
        Ok(())
    }

    pub fn require_all_present(&self, except: Option<MemberId>) -> Result<(), Rejection> {
        let absent =
            self.active.iter().find(|member| !member.is_online() && Some(member.id()) != except);
        absent.map_or(Ok(()), |member| {
            let path = RawPath(member.path());
            Err(impossible!("{path} is away, and this needs every backend; plug it back in, or `replace` or `remove` it first"))
        })
    }

    /// Requires that all data fits at `shape` once the planned change is complete.
    pub fn require_room(&self, shape: Shape, without: Option<MemberId>) -> Result<(), Rejection> {
        let emptied = self
            .active
            .iter()
            .fold(self.pool.room(), |room, it| room.credit(it.id(), it.held_bytes()));
        let room = without.into_iter().fold(self.with_newcomers(emptied), Room::without);
        let (live_bytes, capacity_bytes) =
            (self.store.usage().live_bytes, room.capacity_bytes(shape));
        // Segments are rewritten before they are freed, and their sums and padding take room too.
        let needed_bytes = live_bytes + live_bytes / 32;
        if needed_bytes <= capacity_bytes {
            return Ok(());
        }
        let snapshots = match self.pool.uses(Feature::Snapshots) {
            true => " and the snapshots that keep it (see `twillfs snapshot list`)",
            false => "",
        };
        Err(impossible!(
            "the data needs {}, but with {} the backends would hold only {}; delete at least {}{snapshots}, or add a backend",
            HumanBytes(needed_bytes),
            describe(shape),
            HumanBytes(capacity_bytes),
            HumanBytes(needed_bytes - capacity_bytes),
        ))
    }

    /// Requires that a backend with `free_bytes` can hold the catalog, with room for it to grow.
    pub fn require_room_for_catalog(
        &self,
        path: &RawPath,
        free_bytes: u64,
    ) -> Result<(), Rejection> {
        let size_bytes = self.store.catalog().size_bytes();
        let needed_bytes = size_bytes + size_bytes / 8 + catalog_share(free_bytes, 1);
        require_room_on(path, free_bytes, needed_bytes, "the catalog")
    }

    /// The size of the copy of the catalog that the successor of `old` will get beside its columns,
    /// or zero if it gets none. It has `free_bytes`, and may be a `spare`.
    ///
    /// This follows `catalog::holders`, leaving aside shared devices and slow backends. Copies are
    /// placed before any column moves, so the successor competes for one with all its room.
    pub fn catalog_bytes_for_successor(
        &self,
        old: &Member,
        spare: Option<&Member>,
        free_bytes: u64,
    ) -> u64 {
        if spare.is_some_and(|spare| self.pool.is_holder(spare)) {
            return 0;
        }
        let (catalog, parity) = (self.store.catalog(), self.shape.parity());
        let (size_bytes, short) = (catalog.size_bytes(), catalog.members_short_of_room());
        let fits_in = |free_bytes: u64| size_bytes + size_bytes / 8 <= free_bytes;

        let mut others = self.pool.members();
        others.retain(|it| {
            !it.role().is_leaving() && it.id() != old.id() && Some(it.id()) != spare.map(Member::id)
        });
        let all_hold = others.len() < parity + 3;
        others.retain(|it| {
            it.is_online() && (self.pool.is_holder(it) || fits_in(it.space().free_bytes))
        });
        let is_needed = others.len() <= parity;

        others.retain(|it| !short.contains(&it.id()));
        let metadata = others.iter().filter(|it| it.role().is_metadata()).count();
        let preferred = others.iter().filter(|it| {
            let is_roomier = it.role() == Role::Active && it.space().free_bytes >= free_bytes;
            self.pool.is_holder(it) || it.role().is_metadata() || is_roomier
        });
        let is_chosen = metadata <= parity && (all_hold || preferred.count() < parity + 2);
        if is_needed || (is_chosen && fits_in(free_bytes)) { size_bytes } else { 0 }
    }

    /// Requires that parity covers the catalog without `member`, as far as there are backends.
    pub fn require_other_copies(&self, member: &Member) -> Result<(), Rejection> {
        let mut others = self.pool.members();
        others.retain(|other| other.is_online() && other.id() != member.id());
        let copies = others.iter().filter(|other| self.pool.is_holder(other)).count();
        if !self.pool.is_holder(member) || copies >= others.len().clamp(1, self.shape.parity() + 1)
        {
            return Ok(());
        }
        Err(impossible!(
            "{} holds one of the last copies of the catalog; wait until another backend has one, which takes {} of room",
            RawPath(member.path()),
            HumanBytes(self.store.catalog().size_bytes()),
        ))
    }

    /// The path and the free bytes of the one backend that is being added.
    pub fn room_on_newcomer(&self) -> (RawPath, u64) {
        let (id, candidate) = self.newcomers().next().expect("a backend has been added");
        (RawPath(candidate.path().into()), self.with_newcomers(self.pool.room()).free_bytes(id))
    }

    /// The member at `path`, if it holds columns of a further parity that the pool no longer aims for.
    pub fn left_by_cancelled_promotion(
        &self,
        path: &RawPath,
    ) -> Result<Option<Arc<Member>>, Rejection> {
        let has_backend_over = self.active.len() > self.shape.width();
        let Some(member) =
            self.member_at(path).filter(|it| it.role() == Role::Active && has_backend_over)
        else {
            return Ok(None);
        };
        let is_ahead = |group: &Group| {
            group.shape.parity() > self.shape.parity() && group.members.contains(&member.id())
        };
        Ok(self.store.groups()?.iter().any(is_ahead).then_some(member))
    }

    fn member_at(&self, path: &RawPath) -> Option<Arc<Member>> {
        self.pool.members().into_iter().find(|it| it.is_online() && it.path() == path.0)
    }

    fn with_newcomers(&self, room: Room) -> Room {
        self.newcomers().fold(room, |room, (id, candidate)| room.with(id, candidate.space()))
    }

    /// The backends being added, under ids that no member has.
    fn newcomers(&self) -> impl Iterator<Item = (MemberId, &Candidate)> {
        let unused = (0..).map(MemberId).filter(|&id| self.pool.member(id).is_none());
        unused.zip(self.plan.change.add.iter().map(|(candidate, _)| candidate))
    }
}

pub(super) fn require_room_on(
    path: &RawPath,
    free_bytes: u64,
    needed_bytes: u64,
    purpose: &str,
) -> Result<(), Rejection> {
    if needed_bytes <= free_bytes {
        return Ok(());
    }
    Err(impossible!(
        "{purpose} needs {} on {path}, which has room for {}; use a backend with at least {} more",
        HumanBytes(needed_bytes),
        HumanBytes(free_bytes),
        HumanBytes(needed_bytes - free_bytes),
    ))
}
