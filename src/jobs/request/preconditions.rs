//! What has to hold before a backend may join or leave.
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
use crate::pool::{Member, MemberId, Pool, Refusal, Role, Settings};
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
        let departing = self.plan.departure.map(|departure| departure.member);
        let mut staying =
            members.iter().filter(|it| Some(it.id()) != departing && !it.role().is_leaving());
        if staying.any(|member| member.path() == candidate.path()) {
            return Err(impossible!(
                "{path} is the place of a backend that is missing; mount its disk, or `replace` it with {path}"
            ));
        }
        self.note_shared_disk(&candidate, role);
        self.note_unmounted_disk(&candidate);
        if role.is_metadata() {
            self.require_space_for_catalog(path, candidate.space().free_bytes)?;
        }
        self.plan.change.add.push((candidate, role));
        Ok(self.pool.check_size(&self.plan.change)?)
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
            Role::Leaving if !member.is_readable() => {
                return Err(impossible!(
                    "{path} is leaving already; wait for that, or `remove` it to give up on the data that only it can supply"
                ));
            }
            Role::Leaving | Role::Metadata { is_leaving: true } => {
                return Err(impossible!(
                    "{path} is leaving already; wait for that, or `jobs cancel`"
                ));
            }
        }
        self.plan_departure(member, replacement)
    }

    /// Has `member` leave, and writes it off if it is absent now.
    pub fn plan_departure(
        &mut self,
        member: &Member,
        replacement: Option<MemberId>,
    ) -> Result<(), Rejection> {
        let path = RawPath(member.path());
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

    /// Requires that parity covers the catalog without `member`, as far as there are backends.
    pub fn require_other_copies(&self, member: &Member) -> Result<(), Rejection> {
        let mut others = self.pool.members();
        others.retain(|other| other.is_online() && other.id() != member.id());
        let copies = others.iter().filter(|other| self.pool.has_replica(other)).count();
        if !self.pool.has_replica(member)
            || copies >= others.len().clamp(1, self.shape.parity() + 1)
        {
            return Ok(());
        }
        Err(impossible!(
            "{} holds one of the last copies of the catalog; wait until another backend has one, which takes {} of room",
            RawPath(member.path()),
            HumanBytes(self.store.catalog().size_bytes()),
        ))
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
}
