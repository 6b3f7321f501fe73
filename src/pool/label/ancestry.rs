//! Proving that one state of a pool has all that another backend may have acknowledged.
//!
//! A higher stamp proves nothing, because a copy of a pool counts up just as the pool does. So a state
//! lists its ancestors: the earlier writers, and how much of the work of each was taken over. A
//! state *includes* a backend if
//!
//! - the last state that the backend knows to be confirmed is among those that were taken over, and
//! - the backend's log has no record beyond those that were taken over.
//!
//! What a crash leaves on a backend that then misses the next mount does not count: a state that was
//! never confirmed, or the one record that was being written.

use super::slots::{Format, Slots};
use super::state::{Ancestor, Label, Stamp, State, StateId};
use crate::pool::{LogRange, MemberId, WriterId};

/// What one backend shows of the history that it has been part of.
#[derive(Clone, Debug)]
pub(crate) struct Evidence {
    pub label: Label,
    pub format: Format,
    log: LogRange,
    /// The last of its states under which anything may have been acknowledged.
    acknowledged: StateId,
}

impl Evidence {
    pub fn new(slots: Slots, read_log: impl Fn(&[u8]) -> LogRange) -> Self {
        let Slots { newer: mut label, format, older } = slots;
        let log = read_log(&label.state.anchor);
        let newest = StateId { writer: log.writer, stamp: label.state.stamp };
        // Release 0.1 confirmed no state, but a crash can only have interrupted the newest.
        let confirmed = match format {
            Format::Release0_1 => older.map_or(newest, |Label { state, .. }| StateId {
                writer: read_log(&state.anchor).writer,
                stamp: state.stamp,
            }),
            Format::Release0_2 | Format::Current => label.state.confirmed,
        };
        // A writer logs nothing before its first state is confirmed, even if that label is lost.
        let has_logged = log.end > log.start && confirmed.writer != log.writer;
        let acknowledged = if has_logged { newest } else { confirmed };
        if format == Format::Release0_1 {
            // The upgrade overwrites the older slot, so its labels must record what that has shown.
            label.state.confirmed = acknowledged;
        }
        Self { label, format, log, acknowledged }
    }

    pub fn member(&self) -> MemberId {
        self.label.member
    }

    /// The history that ends in its own state.
    fn history(&self) -> History<'_> {
        History { state: &self.label.state, writer: self.log.writer }
    }

    /// Whether a crash may have interrupted its state, and it holds no catalog replica for that state.
    fn is_unconfirmed(&self) -> bool {
        let state = &self.label.state;
        state.label_only.contains(&self.member()) && !state.is_confirmed()
    }

    fn newest(&self) -> StateId {
        StateId { writer: self.log.writer, stamp: self.label.state.stamp }
    }
}

/// A state, and all that led to it.
#[derive(Clone, Copy)]
pub(crate) struct History<'a> {
    pub state: &'a State,
    /// The writer that made the state.
    pub writer: WriterId,
}

impl History<'_> {
    /// Whether this has all that may have been acknowledged with `other` taking part.
    pub fn includes(self, other: &Evidence) -> bool {
        self.ancestry_of(other) > Ancestry::Unproven
    }

    fn ancestry_of(self, other: &Evidence) -> Ancestry {
        if other.log.writer == self.writer {
            let last = if other.is_unconfirmed() { other.acknowledged } else { other.newest() };
            return Ancestry::proven_if(last.stamp <= self.state.stamp);
        }
        let ancestry = |id| self.ancestry_of_state(id, &other.label);
        let by_states = ancestry(other.newest()).max(ancestry(other.acknowledged));
        by_states.min(Ancestry::proven_if(self.has_log_of(other)))
    }

    /// Whether the backend with `label`, which this includes, lacks a state that it once held. No
    /// crash does that, so it was restored from an older copy.
    pub fn shows_as_restored(self, label: &Label) -> bool {
        let Label { member, claimed_by, state: own, .. } = label;
        let is_current = self.state.current.contains(member);
        let last_current =
            stamp_of(*member, &self.state.departures).or(is_current.then_some(self.state.stamp));
        last_current.is_some_and(|stamp| *claimed_by < stamp.epoch)
            || stamp_of(*member, &self.state.held).is_some_and(|held| own.stamp < held)
    }

    /// Whether `id`, which the backend with `label` has held, is one of this history's states.
    fn ancestry_of_state(self, id: StateId, label: &Label) -> Ancestry {
        let is_as_it_left = |left: Stamp| id.stamp <= left && label.claimed_by >= left.epoch;
        if id.writer == self.writer {
            Ancestry::proven_if(id.stamp <= self.state.stamp)
        } else if let Some(ancestor) = ancestor(self.state, id.writer) {
            Ancestry::proven_if(id.stamp <= ancestor.last.stamp)
        } else if self.predates_ancestors(id.stamp)
            && stamp_of(label.member, &self.state.departures).is_some_and(is_as_it_left)
        {
            Ancestry::Presumed
        } else {
            Ancestry::proven_if(id.stamp == Stamp::default())
        }
    }

    fn predates_ancestors(self, stamp: Stamp) -> bool {
        let oldest =
            self.state.ancestors.first().map_or(self.state.stamp, |first| first.last.stamp);
        stamp.epoch < oldest.epoch
    }

    fn has_log_of(self, other: &Evidence) -> bool {
        // Whether the writer's log was taken over up to `end`, or all but a record that was torn.
        let reaches = |writer, end, may_be_torn: &dyn Fn(&[MemberId]) -> bool| {
            ancestor(self.state, writer).is_none_or(|ancestor| {
                end <= ancestor.log_end.saturating_add(may_be_torn(&ancestor.unasked).into())
            })
        };
        // What it took over in an interrupted mount may have come from any backend.
        let inherited = ancestor(&other.label.state, other.acknowledged.writer);
        reaches(other.log.writer, other.log.end, &|unasked| unasked.contains(&other.member()))
            && inherited.is_none_or(|parent| {
                reaches(parent.last.writer, parent.log_end, &|unasked| !unasked.is_empty())
            })
    }
}

fn ancestor(state: &State, writer: WriterId) -> Option<&Ancestor> {
    state.ancestors.iter().find(|ancestor| ancestor.last.writer == writer)
}

fn stamp_of(member: MemberId, stamps: &[(MemberId, Stamp)]) -> Option<Stamp> {
    stamps.iter().find(|(other, _)| *other == member).map(|(_, stamp)| *stamp)
}

/// How certain it is that a history is a descendant of a backend's own.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Ancestry {
    Unproven,
    /// The backend has been missing since before the oldest ancestor, and its counters
    /// are what they were when it left. A copy's can be the same by chance.
    Presumed,
    Proven,
}

impl Ancestry {
    fn proven_if(is_proven: bool) -> Self {
        if is_proven { Self::Proven } else { Self::Unproven }
    }
}

/// The history that a set of backends is taken to have, and the backends that are not part of it.
pub(crate) struct Choice<'a> {
    pub history: History<'a>,
    pub diverged: Vec<MemberId>,
    /// The backends that the history seems to include, but without proof.
    pub presumed: Vec<MemberId>,
    /// Whether this history is so clearly the pool that the diverged backends may be left out.
    pub is_clear: bool,
}

/// Whether so many of `voters` have diverged from `odd` that `odd` must be the copy. As many as
/// parity covers, or any two, could themselves be from the copy.
fn outvote(voters: &[&Evidence], odd: &Evidence) -> bool {
    let parity = |backend: &Evidence| backend.label.state.member_list.settings.shape.parity();
    let too_few = voters.iter().map(|voter| parity(voter)).fold(parity(odd).max(2), usize::max);
    // Backends that are older than the fork are on both sides of it.
    voters.iter().filter(|voter| !odd.history().includes(voter)).count() > too_few
}

/// Whether a crash may have interrupted the addition of several backends before all had their labels.
/// `state` would then list a backend that can never be found. The old members get it only after the new,
/// so they still have the state to continue from.
fn may_list_an_unlabelled_backend(state: &State, found: &[&Evidence]) -> bool {
    let is_old = |member| state.former_member_lists.iter().any(|list| list.contains(&member));
    let is_found = |member| found.iter().any(|other| other.member() == member);
    let old_states = || found.iter().filter(|it| is_old(it.member())).map(|it| &it.label.state);
    state.member_list.members().any(|member| !is_old(member) && !is_found(member))
        && old_states().any(|old| old.is_confirmed() && old.confirmed == state.confirmed)
        && old_states().all(|old| old.stamp < state.stamp)
}

/// Chooses among the states of `found` the newest one that includes all others or, failing that,
/// the one that includes most. `None` if nothing was found.
pub(crate) fn choose_history<'a>(found: &[&'a Evidence]) -> Option<Choice<'a>> {
    let is_usable = |it: &&Evidence| !may_list_an_unlabelled_backend(&it.label.state, found);
    let found: Vec<_> = found.iter().copied().filter(is_usable).collect();
    let evaluate = |candidate: &&'a Evidence| {
        let history = candidate.history();
        let (ours, theirs): (Vec<&Evidence>, Vec<_>) =
            found.iter().partition(|other| history.includes(other));
        let member_list = &history.state.member_list;
        let is_listed = |other: &Evidence| member_list.contains(other.member());
        let voters: Vec<_> = ours.iter().copied().filter(|other| is_listed(other)).collect();
        let votes = voters.len();
        // Nothing is known of a backend that was removed before the oldest ancestor.
        let is_forgotten = |other: &&Evidence| {
            !is_listed(other) && history.predates_ancestors(other.newest().stamp)
        };
        let is_outvoted = matches!(theirs[..], [odd] if outvote(&voters, odd))
            || (theirs.iter().all(is_forgotten) && votes > theirs.len());
        let is_no_pool =
            |other: &&Evidence| 2 * theirs.len() <= other.label.state.member_list.entries.len();
        let is_clear = theirs.iter().all(|other| is_forgotten(other) && is_no_pool(other))
            || (is_outvoted && 2 * votes > member_list.entries.len());
        let rank = (is_clear, ours.len(), history.state.stamp, history.state.is_confirmed());
        let diverged = theirs.iter().map(|other| other.member()).collect();
        let presumed = ours.iter().filter(|other| history.ancestry_of(other) == Ancestry::Presumed);
        let presumed = presumed.map(|other| other.member()).collect();
        (rank, Choice { history, diverged, presumed, is_clear })
    };
    // A replica that was not given a state may since have overwritten the pages of that state. So
    // an unconfirmed state is chosen only from the label of a replica, if any replica was found.
    let is_eligible = |candidate: &&&Evidence| {
        let has_replica = |other: &&Evidence| candidate.label.state.has_replica(other.member());
        !candidate.is_unconfirmed() || !found.iter().any(has_replica)
    };
    let mut choices: Vec<_> = found.iter().filter(is_eligible).map(evaluate).collect();
    choices.sort_by_key(|(rank, _)| *rank);
    let (_, mut best) = choices.pop()?;
    // Two states that could each pass for the pool leave it open which one is.
    let is_rival = |(_, other): &(_, Choice<'_>)| {
        other.is_clear && best.diverged.iter().any(|member| !other.diverged.contains(member))
    };
    best.is_clear &= !choices.iter().any(is_rival);
    Some(best)
}

#[cfg(test)]
mod tests;
