//! Proving that one state of a pool has all that another backend may have acknowledged.
//!
//! A higher stamp proves nothing: a copy of a pool counts up just as the pool does. So a state names
//! the writers that it descends from, and how far it took each over. A backend belongs to it if
//!
//! - the last state that the backend knows to be confirmed is among those, and
//! - its log has no record beyond those that were taken over.
//!
//! What a crash leaves on a backend that then misses the next mount is not held against it: a state
//! that was never confirmed, or the one record that was being written.

use crate::backend::Backend;
use crate::pool::base::ids::{MemberId, Stamp, WriterId};
use crate::pool::label::slots::Label;
use crate::pool::label::state::{State, StateId};

/// The records that one backend's own log holds from an anchor on.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LogRange {
    pub(crate) writer: WriterId,
    pub(crate) start: u64,
    pub(crate) end: u64,
}

/// Reads a backend's log from an anchor on, which only the catalog knows how to do.
pub(crate) type ReadLog = fn(&dyn Backend, &[u8]) -> LogRange;

/// What one backend shows of the history that it has been part of.
#[derive(Clone, Debug)]
pub(in crate::pool) struct Evidence {
    pub(in crate::pool) label: Label,
    log: LogRange,
    /// The last of its states under which anything may have been acknowledged.
    acknowledged: StateId,
}

impl Evidence {
    /// `older` is the label in its other slot.
    pub(in crate::pool) fn new(
        label: Label,
        older: Option<&Label>,
        read_log: impl Fn(&[u8]) -> LogRange,
    ) -> Self {
        let log = read_log(&label.state.anchor);
        let newest = StateId { writer: log.writer, stamp: label.state.stamp };
        // Release 0.1 confirms no state, but only the newest can have been cut short by a crash.
        let confirmed = match (&label.state.lineage, older) {
            (Some(lineage), _) => lineage.confirmed,
            (None, Some(Label { state, .. })) => {
                StateId { writer: read_log(&state.anchor).writer, stamp: state.stamp }
            }
            (None, None) => newest,
        };
        // A writer logs nothing before its first state is confirmed, whatever the label has kept.
        let has_logged = log.end > log.start && confirmed.writer != log.writer;
        Self { acknowledged: if has_logged { newest } else { confirmed }, label, log }
    }

    pub(in crate::pool) fn member(&self) -> MemberId {
        self.label.member
    }

    /// The history that ends in its own state.
    pub(in crate::pool) fn history(&self) -> History<'_> {
        History { state: &self.label.state, writer: self.log.writer }
    }

    /// Whether its state may have been cut short by a crash, and it has only the label of that.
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
pub(in crate::pool) struct History<'a> {
    pub(in crate::pool) state: &'a State,
    /// Who made the state.
    pub(in crate::pool) writer: WriterId,
}

impl History<'_> {
    /// Whether this has all that may have been acknowledged with `other` taking part.
    pub(in crate::pool) fn includes(self, other: &Evidence) -> bool {
        self.descent_from(other) > Descent::Unproven
    }

    fn descent_from(self, other: &Evidence) -> Descent {
        if other.log.writer == self.writer {
            let last = if other.is_unconfirmed() { other.acknowledged } else { other.newest() };
            return Descent::proven_if(last.stamp <= self.state.stamp);
        }
        let passed = |version| self.descent_from_state(version, &other.label);
        let by_states = passed(other.newest()).max(passed(other.acknowledged));
        by_states.min(Descent::proven_if(self.has_log_of(other)))
    }

    /// Whether `other`, which this includes, has forgotten a state that it once held. No crash does
    /// that, so it is an older copy.
    pub(in crate::pool) fn shows_as_restored(self, other: &Evidence) -> bool {
        let Label { member, claimed_by, state: own, .. } = &other.label;
        let is_current = self.state.current.contains(member);
        let last_current = self.state.departure(*member).or(is_current.then_some(self.state.stamp));
        last_current.is_some_and(|stamp| *claimed_by < stamp.epoch)
            || self.state.held_by(*member).is_some_and(|held| own.stamp < held)
    }

    /// Whether `version`, which the backend with `label` has held, is one of this history's states.
    fn descent_from_state(self, version: StateId, label: &Label) -> Descent {
        let is_as_it_left = |left: Stamp| version.stamp <= left && label.claimed_by >= left.epoch;
        if version.writer == self.writer {
            Descent::proven_if(version.stamp <= self.state.stamp)
        } else if let Some(ancestor) = self.state.ancestor(version.writer) {
            Descent::proven_if(version.stamp <= ancestor.last.stamp)
        } else if self.is_before_memory(version.stamp)
            && self.state.departure(label.member).is_some_and(is_as_it_left)
        {
            Descent::Presumed
        } else {
            Descent::proven_if(version.stamp == Stamp::default())
        }
    }

    fn is_before_memory(self, stamp: Stamp) -> bool {
        let oldest = self.state.ancestors().first().map_or(self.state.stamp, |it| it.last.stamp);
        stamp.epoch < oldest.epoch
    }

    fn has_log_of(self, other: &Evidence) -> bool {
        // Whether the writer's log was taken over up to `end`, or all but a record that was torn.
        let reaches = |writer, end, may_be_torn: &dyn Fn(&[MemberId]) -> bool| {
            self.state.ancestor(writer).is_none_or(|ancestor| {
                end <= ancestor.log_end.saturating_add(may_be_torn(&ancestor.unheard).into())
            })
        };
        // What it took over in a mount that was cut short may have come from any backend.
        let inherited = other.label.state.ancestor(other.acknowledged.writer);
        reaches(other.log.writer, other.log.end, &|unheard| unheard.contains(&other.member()))
            && inherited.is_none_or(|it| {
                reaches(it.last.writer, it.log_end, &|unheard| !unheard.is_empty())
            })
    }
}

/// How surely a history descends from a backend's own.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Descent {
    Unproven,
    /// The backend has been away since before the writers that are remembered, and its counters
    /// are what they were when it left. A copy's can be the same by chance.
    Presumed,
    Proven,
}

impl Descent {
    fn proven_if(is_proven: bool) -> Self {
        if is_proven { Self::Proven } else { Self::Unproven }
    }
}

/// The history that a set of backends stands for, and who is not of it.
pub(in crate::pool) struct Verdict<'a> {
    pub(in crate::pool) history: History<'a>,
    pub(in crate::pool) diverged: Vec<MemberId>,
    /// Those that it is taken to descend from, without proof.
    pub(in crate::pool) presumed: Vec<MemberId>,
    /// Whether it is so clearly the pool that the others may simply be left out.
    pub(in crate::pool) is_clear: bool,
}

/// Whether so many of `voters` have gone another way than `odd` that it must be the copy. As many
/// as parity covers, or any two, could as well be from the copy, and the odd one be the pool.
fn outvote(voters: &[&Evidence], odd: &Evidence) -> bool {
    let parity = |it: &Evidence| it.label.state.member_list.settings.shape.parity();
    let too_few = voters.iter().map(|it| parity(it)).fold(parity(odd).max(2), usize::max);
    // Backends that are older than the fork are on both sides of it.
    voters.iter().filter(|voter| !odd.history().includes(voter)).count() > too_few
}

/// Chooses among the states of `found` the newest one that includes all others or, failing that,
/// the one that includes most. `None` if nothing was found.
pub(in crate::pool) fn judge<'a>(found: &[&'a Evidence]) -> Option<Verdict<'a>> {
    let weigh = |candidate: &&'a Evidence| {
        let history = candidate.history();
        let (ours, theirs): (Vec<&Evidence>, Vec<_>) =
            found.iter().partition(|other| history.includes(other));
        let member_list = &history.state.member_list;
        let is_listed = |other: &Evidence| member_list.entry(other.member()).is_some();
        let voters: Vec<_> = ours.iter().copied().filter(|other| is_listed(other)).collect();
        let votes = voters.len();
        // Nothing is known of a backend that was removed before the writers that are remembered.
        let is_forgotten =
            |other: &&Evidence| !is_listed(other) && history.is_before_memory(other.newest().stamp);
        let is_outvoted = matches!(theirs[..], [odd] if outvote(&voters, odd))
            || (theirs.iter().all(is_forgotten) && votes > theirs.len());
        let is_no_pool =
            |other: &&Evidence| 2 * theirs.len() <= other.label.state.member_list.entries.len();
        let is_clear = theirs.iter().all(|other| is_forgotten(other) && is_no_pool(other))
            || (is_outvoted && 2 * votes > member_list.entries.len());
        let rank = (is_clear, ours.len(), history.state.stamp, history.state.is_confirmed());
        let diverged = theirs.iter().map(|other| other.member()).collect();
        let presumed = ours.iter().filter(|other| history.descent_from(other) == Descent::Presumed);
        let presumed = presumed.map(|other| other.member()).collect();
        (rank, Verdict { history, diverged, presumed, is_clear })
    };
    // A holder that was not given a state may since have written over its pages, so it is for the
    // holders to speak.
    let has_standing = |candidate: &&&Evidence| {
        let has_replica = |other: &&Evidence| candidate.label.state.has_replica(other.member());
        !candidate.is_unconfirmed() || !found.iter().any(has_replica)
    };
    let mut verdicts: Vec<_> = found.iter().filter(has_standing).map(weigh).collect();
    verdicts.sort_by_key(|(rank, _)| *rank);
    let (_, mut best) = verdicts.pop()?;
    // Two states that could each pass for the pool leave it open which one is.
    let is_rival = |(_, other): &(_, Verdict<'_>)| {
        other.is_clear && best.diverged.iter().any(|member| !other.diverged.contains(member))
    };
    best.is_clear &= !verdicts.iter().any(is_rival);
    Some(best)
}

#[cfg(test)]
mod tests;
