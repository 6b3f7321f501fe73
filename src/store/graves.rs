//! What the catalog has let go of, kept until neither a crash nor a reader could want it back.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::{Address, Segment};
use crate::backend::FileName;
use crate::catalog::Transaction;
use crate::pool::{MemberId, Pool, settle};

/// Few enough that removing them stays well within a deadline.
const FILES_PER_REQUEST: usize = 8;

/// Keeps alive whatever the catalog named at any time since it was taken.
#[derive(Clone, Default)]
pub(super) struct Pin(Arc<()>);

/// What one transaction let go of.
#[derive(Default)]
pub(super) struct Remains {
    pub(super) files: Vec<(MemberId, FileName)>,
    /// The sums of segments that were sealed or freed, by their start.
    pub(super) sums: Vec<(Address, Vec<u64>)>,
}

impl Remains {
    /// Adds the columns of `segment` that its `successor` does not keep.
    pub(super) fn add_columns(&mut self, segment: &Segment, successor: Option<&Segment>) {
        let kept = successor.map_or(&[][..], |successor| &successor.record.columns);
        let dropped =
            segment.record.columns.iter().enumerate().filter(|(_, column)| !kept.contains(column));
        self.files.extend(dropped.map(|(index, column)| (column.member, segment.file(index))));
    }
}

#[derive(Default)]
pub(super) struct Graves {
    /// Held while removing files, so that whoever wants their space can wait for it.
    burying: Mutex<()>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    pin: Pin,
    /// Oldest first, each with the pin that was given out until it was dug.
    open: VecDeque<(Weak<()>, Remains)>,
    buried: u64,
    /// How many, counting the buried, belong to transactions that are durable.
    confirmed: u64,
}

impl Graves {
    pub(super) fn pin(&self) -> Pin {
        self.state.lock().pin.clone()
    }

    /// Applies `transaction`, which lets go of `remains`.
    pub(super) fn dig(&self, transaction: Transaction<'_>, remains: Remains) {
        if remains.files.is_empty() && remains.sums.is_empty() {
            return transaction.apply();
        }
        let mut state = self.state.lock();
        transaction.apply();
        let readers = Arc::downgrade(&std::mem::take(&mut state.pin).0);
        state.open.push_back((readers, remains));
    }

    /// How many have been dug so far.
    pub(super) fn count(&self) -> u64 {
        let state = self.state.lock();
        state.buried + state.open.len() as u64
    }

    /// Notes that the transactions behind the first `count` are durable.
    pub(super) fn confirm(&self, count: u64) {
        self.state.lock().confirmed = count;
    }

    /// Whether some space would be free but for a reader.
    pub(super) fn is_waiting_for_readers(&self) -> bool {
        let state = self.state.lock();
        state.buried < state.confirmed
    }

    pub(super) fn sums_of(&self, segment: Address) -> Option<Vec<u64>> {
        let state = self.state.lock();
        let mut all = state.open.iter().flat_map(|(_, remains)| &remains.sums);
        all.find(|(start, _)| *start == segment).map(|(_, sums)| sums.clone())
    }

    pub(super) fn holds(&self, file: &FileName) -> bool {
        self.state
            .lock()
            .open
            .iter()
            .flat_map(|(_, remains)| &remains.files)
            .any(|(_, other)| other == file)
    }

    /// Removes the files that nothing needs any more, and says whether there were any.
    pub(super) fn bury(&self, pool: &Pool) -> bool {
        let _burying = self.burying.lock();
        let mut state = self.state.lock();
        let mut files = Vec::new();
        while state.buried < state.confirmed
            && let Some((_, remains)) =
                state.open.pop_front_if(|(readers, _)| readers.strong_count() == 0)
        {
            state.buried += 1;
            files.extend(remains.files);
        }
        drop(state);
        let has_files = !files.is_empty();
        remove(pool, files);
        has_files
    }
}

/// Removes the columns of `segment` that `successor` does not keep. The catalog must never have
/// named them.
pub(super) fn discard(pool: &Pool, segment: &Segment, successor: Option<&Segment>) {
    let mut remains = Remains::default();
    remains.add_columns(segment, successor);
    remove(pool, remains.files);
}

/// Files on a member that is away, or whose removal a crash undoes, are left to the next sweep.
fn remove(pool: &Pool, files: Vec<(MemberId, FileName)>) {
    let mut by_member = BTreeMap::<_, Vec<_>>::new();
    files.into_iter().for_each(|(member, file)| by_member.entry(member).or_default().push(file));
    while !by_member.is_empty() {
        settle(by_member.iter_mut().filter_map(|(member, files)| {
            let batch = files.split_off(files.len().saturating_sub(FILES_PER_REQUEST));
            let link = pool.member(*member)?.link()?;
            Some(link.write_data(move |backend| {
                batch.iter().try_for_each(|file| backend.remove(file.as_str()))
            }))
        }));
        by_member.retain(|_, files| !files.is_empty());
    }
}
