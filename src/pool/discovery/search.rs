//! Finding a pool's backends, and the one state that they stand for.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::backend::{Host, shown};
use crate::pool::base::refusal::{diverged_from, list};
use crate::pool::discovery::attach::{Attachment, Miss, attach, peek, stranger, visit_all};
use crate::pool::label::ancestry::{Evidence, judge};
use crate::pool::label::slots::{Label, LabelError};
use crate::pool::label::state::{MemberEntry, State};
use crate::pool::member::health::DISPLACED;
use crate::pool::{Access, Fault, MemberId, PoolId, ReadLog, Refusal, WriterId};

/// What a search came to.
pub(in crate::pool) struct Finding {
    pub(in crate::pool) pool: PoolId,
    /// It descends from the state of everyone in `found`, and counts no older copy as current.
    pub(in crate::pool) latest: State,
    pub(in crate::pool) latest_writer: WriterId,
    /// The highest in any label that was seen.
    pub(in crate::pool) highest_epoch: u64,
    /// The members that are present.
    pub(in crate::pool) found: BTreeMap<MemberId, Found>,
    /// The members that are left out for having been written apart.
    pub(in crate::pool) diverged: BTreeMap<MemberId, PathBuf>,
    /// Those of `found` that `latest` descends from by all appearances, but without proof.
    pub(in crate::pool) presumed: Vec<MemberId>,
    /// Every path that gave no member, and why.
    pub(in crate::pool) misses: BTreeMap<PathBuf, String>,
}

pub(in crate::pool) struct Found {
    pub(in crate::pool) attachment: Attachment,
    /// Whether it has just turned out to be an older copy of itself.
    pub(in crate::pool) is_restored: bool,
}

impl Finding {
    pub(in crate::pool) fn paths(
        &self,
        is_chosen: impl Fn(MemberId, &Found) -> bool,
    ) -> Vec<PathBuf> {
        let chosen = self.found.iter().filter(|(member, found)| is_chosen(**member, found));
        chosen.map(|(_, found)| found.attachment.path.clone()).collect()
    }

    pub(in crate::pool) fn why_missing(&self, entry: &MemberEntry) -> String {
        let path = self.diverged.get(&entry.member).map_or(entry.path(), PathBuf::as_path);
        self.misses.get(path).cloned().unwrap_or_else(|| DISPLACED.into())
    }
}

/// Takes hold of the backends among `directories`, and of the others at their last paths.
pub(in crate::pool) fn search(
    host: &Arc<dyn Host>,
    directories: &[PathBuf],
    access: Access,
    read_log: ReadLog,
) -> Result<Finding, Refusal> {
    let mut search = Search::among(Arc::clone(host), directories, access, read_log)?;
    let named = search.held.len();
    search.look_at_last_paths()?;
    if search.held.len() > named {
        search.refuse_copies()?;
    }
    search.conclude()
}

struct Search {
    host: Arc<dyn Host>,
    access: Access,
    read_log: ReadLog,
    pool: PoolId,
    held: BTreeMap<MemberId, (Evidence, Attachment)>,
    misses: BTreeMap<PathBuf, String>,
}

impl Search {
    /// Starts from the directories that the user named, of which any wrong one is refused.
    fn among(
        host: Arc<dyn Host>,
        directories: &[PathBuf],
        access: Access,
        read_log: ReadLog,
    ) -> Result<Self, Refusal> {
        let peeks = visit_all(&host, directories, access.io_timeout, |host, typed| {
            let path = host.resolve(typed)?;
            Ok::<_, Miss>((peek(host, &path), path))
        });
        let (mut labelled, mut misses) = (Vec::<(PathBuf, Label)>::new(), BTreeMap::new());
        for (typed, peeked) in directories.iter().zip(peeks) {
            match peeked.unwrap_or_else(|miss| (Err(miss), typed.clone())) {
                (_, path) if labelled.iter().any(|(other, _)| *other == path) => {
                    return Err(Refusal::GivenTwice { path });
                }
                (Ok(label), path) => {
                    // One directory by two paths would otherwise be refused for our own lock on it.
                    let is_twin = |(_, other): &&(_, Label)| other.member == label.member;
                    if let Some((twin, _)) = labelled.iter().find(is_twin) {
                        return Err(cloned(&label, twin.clone(), path));
                    }
                    labelled.push((path, label));
                }
                (Err(miss), path) => _ = misses.insert(path.clone(), tolerate(miss, &path)?),
            }
        }
        let labelled: Vec<_> =
            labelled.into_iter().map(|(path, label)| (path, label.pool)).collect();
        let votes = |pool: &PoolId| labelled.iter().filter(|(_, other)| other == pool).count();
        let Some(pool) = labelled.iter().rev().map(|(_, pool)| *pool).max_by_key(votes) else {
            return Err(no_pool(&misses));
        };
        if let Some((path, theirs)) = labelled.iter().find(|(_, other)| *other != pool) {
            return Err(stranger(path, *theirs, pool));
        }

        let mut search = Self { host, access, read_log, pool, held: BTreeMap::new(), misses };
        let paths: Vec<_> = labelled.into_iter().map(|(path, _)| path).collect();
        for (path, outcome) in paths.iter().zip(search.attach_all(&paths)) {
            match outcome.map(|attachment| search.add(attachment)) {
                Ok(added) => added?,
                Err(miss) => _ = search.misses.insert(path.clone(), tolerate(miss, path)?),
            }
        }
        Ok(search)
    }

    /// Follows the labels to the members not yet found, until that turns up no more.
    fn look_at_last_paths(&mut self) -> Result<(), Refusal> {
        loop {
            let paths = self.untried_paths();
            if paths.is_empty() {
                return Ok(());
            }
            for (path, outcome) in paths.iter().zip(self.attach_all(&paths)) {
                match outcome.and_then(|attachment| self.add(attachment).map_err(Miss::Refused)) {
                    Ok(()) => {}
                    Err(Miss::Refused(
                        refusal @ (Refusal::InUse { .. } | Refusal::TooNew { .. }),
                    )) => return Err(refusal),
                    Err(miss) => _ = self.misses.insert(path.clone(), miss.reason()),
                }
            }
        }
    }

    /// Where the best state so far last saw those of its members that have not been found.
    fn untried_paths(&self) -> Vec<PathBuf> {
        let entries =
            judge(&self.evidence()).map_or(&[][..], |it| &it.history.state.member_list.entries);
        let unfound = entries.iter().filter(|entry| !self.held.contains_key(&entry.member));
        let untried = unfound.map(MemberEntry::path).filter(|path| !self.has_tried(path));
        let mut paths: Vec<_> = untried.map(Path::to_owned).collect();
        paths.sort();
        paths.dedup();
        paths
    }

    /// Naming part of a backup must not make a pool of that part and the rest of the original. So
    /// a backend that is not where it was may not still be there too.
    fn refuse_copies(&self) -> Result<(), Refusal> {
        let moved = self.held.values().filter_map(|(evidence, attachment)| {
            let last_path = evidence.label.state.member_list.entry(evidence.member())?.path();
            (!self.has_tried(last_path)).then(|| ((evidence, attachment), last_path.to_owned()))
        });
        let (moved, last_paths): (Vec<_>, Vec<_>) = moved.unzip();
        let peeks = visit_all(&self.host, &last_paths, self.access.io_timeout, peek);
        for (((evidence, attachment), original), peeked) in moved.iter().zip(last_paths).zip(peeks)
        {
            if peeked.is_ok_and(|label| label.member == evidence.member()) {
                return Err(Refusal::Cloned { clone: attachment.path.clone(), original });
            }
        }
        Ok(())
    }

    fn conclude(mut self) -> Result<Finding, Refusal> {
        let evidence = self.evidence();
        let verdict = judge(&evidence).ok_or_else(|| no_pool(&self.misses))?;
        let side = |has_diverged: bool| -> Vec<_> {
            let side =
                self.held.iter().filter(|(id, _)| verdict.diverged.contains(id) == has_diverged);
            side.map(|(_, (_, attachment))| attachment.path.clone()).collect()
        };
        let ours = side(false);
        if !verdict.is_clear {
            return Err(Refusal::Diverged { ours, theirs: side(true) });
        }
        if !self.access.read_only && !evidence.iter().all(|it| it.label.can_be_followed()) {
            return Err(Fault::damaged("a label with sound counters").into());
        }
        let epochs = evidence.iter().map(|it| it.label.claimed_by.max(it.label.state.stamp.epoch));
        let mut finding = Finding {
            pool: self.pool,
            latest: verdict.history.state.clone(),
            latest_writer: verdict.history.writer,
            highest_epoch: epochs.max().unwrap_or(0),
            found: BTreeMap::new(),
            diverged: BTreeMap::new(),
            presumed: verdict.presumed,
            misses: BTreeMap::new(),
        };
        let restored = evidence.iter().filter(|it| verdict.history.shows_as_restored(it));
        let restored: Vec<_> = restored.map(|evidence| evidence.member()).collect();
        let diverged = verdict.diverged;
        for (member, (_, attachment)) in self.held {
            let (path, is_restored) = (attachment.path.clone(), restored.contains(&member));
            let is_listed = finding.latest.member_list.entry(member).is_some();
            if diverged.contains(&member) {
                finding.latest.write_off(member);
                finding.diverged.insert(member, path.clone());
                self.misses.insert(path, diverged_from(&list(&ours), is_listed));
            } else if !is_listed {
                self.misses.insert(path, "it was removed from the pool".into());
            } else {
                if is_restored {
                    finding.latest.write_off(member);
                }
                finding.found.insert(member, Found { attachment, is_restored });
            }
        }
        Ok(Finding { misses: self.misses, ..finding })
    }

    fn evidence(&self) -> Vec<&Evidence> {
        self.held.values().map(|(evidence, _)| evidence).collect()
    }

    fn has_tried(&self, path: &Path) -> bool {
        self.misses.contains_key(path) || self.held.values().any(|(_, held)| held.path == path)
    }

    fn attach_all(&self, paths: &[PathBuf]) -> Vec<Result<Attachment, Miss>> {
        let (pool, exclusive, read_log) = (self.pool, !self.access.read_only, self.read_log);
        visit_all(&self.host, paths, self.access.io_timeout, move |host, path| {
            attach(host, path, pool, exclusive, read_log)
        })
    }

    fn add(&mut self, attachment: Attachment) -> Result<(), Refusal> {
        let evidence = attachment.evidence.clone().expect("`attach` has read its label");
        let Some((_, twin)) = self.held.get(&evidence.member()) else {
            self.held.insert(evidence.member(), (evidence, attachment));
            return Ok(());
        };
        Err(cloned(&evidence.label, twin.path.clone(), attachment.path))
    }
}

fn no_pool(misses: &BTreeMap<PathBuf, String>) -> Refusal {
    let reasons = misses.iter().map(|(path, reason)| format!("{}: {reason}", shown(path)));
    Refusal::NoPool { reasons: reasons.collect() }
}

/// Two paths have the same member. The original is the one where it was last seen, or the first.
fn cloned(label: &Label, first: PathBuf, second: PathBuf) -> Refusal {
    if label.state.member_list.entry(label.member).is_some_and(|entry| entry.path() == second) {
        Refusal::Cloned { clone: first, original: second }
    } else {
        Refusal::Cloned { clone: second, original: first }
    }
}

/// A directory that was named may be away, but not out of bounds.
fn tolerate(miss: Miss, path: &Path) -> Result<String, Refusal> {
    match miss {
        Miss::Refused(refusal) => Err(refusal),
        Miss::Absent(LabelError::Io(cause)) if cause.kind() == ErrorKind::PermissionDenied => {
            Err(Refusal::Unusable { path: path.to_owned(), cause })
        }
        Miss::Absent(error) => Ok(error.to_string()),
    }
}
