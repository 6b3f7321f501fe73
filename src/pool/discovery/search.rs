//! Finding a pool's backends, and choosing the pool's state from their labels.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::attach::{AttachError, Attachment, attach, foreign_backend, peek, visit_all};
use super::unlock::Unlocked;
use crate::backend::{Host, shown};
use crate::crypto::Key;
use crate::pool::base::{Context, Credential, ReadLog, diverged_from, list};
use crate::pool::label::{Evidence, Format, Label, LabelError, MemberEntry, State, choose_history};
use crate::pool::{Access, Fault, MemberId, PoolId, Refusal, WriterId};

pub(crate) const DISPLACED: &str = "another backend is in its place";
const FORGED: &str = "its label was changed by someone without the key";

/// The result of a search for a pool's backends.
pub(crate) struct Discovery {
    pub context: Context,
    /// A descendant of the state of every backend in `found`. It counts no older copy as current.
    pub latest: State,
    pub latest_writer: WriterId,
    /// The master key, with which `latest` has been authenticated, if a credential was given.
    pub key: Option<Key>,
    /// Whether any label that was seen shows that the pool has been encrypted.
    pub is_encrypted: bool,
    /// The highest epoch in any label that was seen.
    pub highest_epoch: u64,
    /// Whether any label that was seen is of format 1.
    pub has_old_labels: bool,
    /// The members that are present.
    pub found: BTreeMap<MemberId, Found>,
    /// The members that are left out because they were written separately.
    pub diverged: BTreeMap<MemberId, PathBuf>,
    /// The members of `found` whose state seems to be an ancestor of `latest`, but without proof.
    pub presumed: Vec<MemberId>,
    /// Every path that gave no member, and why.
    pub failures: BTreeMap<PathBuf, String>,
}

pub(crate) struct Found {
    pub attachment: Attachment,
    /// Whether it has just turned out to be an older copy of the member.
    pub is_restored: bool,
}

impl Discovery {
    /// Locks the backends among `directories`, and the other members at their last paths.
    pub fn search(
        host: Arc<dyn Host>,
        directories: &[PathBuf],
        (access, credential): (Access, Option<&Credential>),
        read_log: ReadLog,
    ) -> Result<Self, Refusal> {
        let mut search = Search::among(host, directories, access, read_log)?;
        let named: Vec<_> = search.attached.keys().copied().collect();
        search.try_last_paths()?;
        let unlocked = credential.map(|credential| search.unlock(credential)).transpose()?;
        if search.attached.keys().any(|member| !named.contains(member)) {
            search.refuse_copies()?;
        }
        let Some(unlocked) = unlocked else { return search.conclude() };
        let discovery = search.conclude()?;
        let key = unlocked.confirm(&discovery.latest, discovery.context.pool)?;
        Ok(Self { key: Some(key), ..discovery })
    }

    /// Where a member that was not found is expected, and why it is not used.
    pub fn why_missing(&self, entry: &MemberEntry) -> (PathBuf, String) {
        let path = self.diverged.get(&entry.member).map_or(entry.path(), PathBuf::as_path);
        (path.to_owned(), self.failures.get(path).cloned().unwrap_or_else(|| DISPLACED.into()))
    }
}

struct Search {
    context: Context,
    attached: BTreeMap<MemberId, (Evidence, Attachment)>,
    failures: BTreeMap<PathBuf, String>,
}

impl Search {
    /// Starts from the directories that the user named, and fails if any of them is a wrong one.
    fn among(
        host: Arc<dyn Host>,
        directories: &[PathBuf],
        access: Access,
        read_log: ReadLog,
    ) -> Result<Self, Refusal> {
        let peeks = visit_all(&host, directories, access.io_timeout, |host, typed| {
            let path = host.resolve(typed)?;
            Ok::<_, AttachError>((peek(host, &path), path))
        });
        let (mut labelled, mut failures) = (Vec::<(PathBuf, Label)>::new(), BTreeMap::new());
        for (typed, peeked) in directories.iter().zip(peeks) {
            match peeked.unwrap_or_else(|error| (Err(error), typed.clone())) {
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
                (Err(error), path) => _ = failures.insert(path.clone(), tolerate(error, &path)?),
            }
        }
        let (paths, pools): (Vec<_>, Vec<_>) =
            labelled.into_iter().map(|(path, label)| (path, label.pool)).unzip();
        let votes = |pool: &PoolId| pools.iter().filter(|other| *other == pool).count();
        let pool =
            pools.iter().rev().copied().max_by_key(votes).ok_or_else(|| no_pool(&failures))?;
        if let Some((path, theirs)) = paths.iter().zip(pools).find(|(_, other)| *other != pool) {
            return Err(foreign_backend(path, theirs, pool));
        }

        let context = Context { pool, host, access, read_log };
        let mut search = Self { context, attached: BTreeMap::new(), failures };
        search.attach_all(&paths, tolerate)?;
        Ok(search)
    }

    /// Follows the labels to the members not yet found, until that finds no more.
    fn try_last_paths(&mut self) -> Result<(), Refusal> {
        loop {
            let best = choose_history(&self.evidence());
            let entries = best.iter().flat_map(|best| &best.history.state.member_list.entries);
            let missing = entries.filter(|entry| !self.attached.contains_key(&entry.member));
            let untried = missing.map(MemberEntry::path).filter(|path| !self.has_tried(path));
            let mut paths: Vec<_> = untried.map(Path::to_owned).collect();
            paths.sort();
            paths.dedup();
            if paths.is_empty() {
                return Ok(());
            }
            self.attach_all(&paths, |error, _| match error {
                AttachError::Refused(fatal @ (Refusal::InUse { .. } | Refusal::TooNew { .. })) => {
                    Err(fatal)
                }
                other => Ok(other.to_string()),
            })?;
        }
    }

    /// Naming part of a backup must not make a pool of that part and the rest of the original. So
    /// a backend that has moved is refused if it is still at its last path too.
    fn refuse_copies(&self) -> Result<(), Refusal> {
        let moved = self.attached.iter().filter_map(|(member, (evidence, attachment))| {
            let last_path = evidence.label.state.member_list.last_path(*member)?;
            (!self.has_tried(last_path)).then(|| ((*member, attachment), last_path.to_owned()))
        });
        let (moved, last_paths): (Vec<_>, Vec<_>) = moved.unzip();
        let peeks =
            visit_all(&self.context.host, &last_paths, self.context.access.io_timeout, peek);
        for (((member, attachment), original), peeked) in moved.iter().zip(last_paths).zip(peeks) {
            if peeked.is_ok_and(|label| label.member == *member) {
                return Err(Refusal::Cloned { clone: attachment.path.clone(), original });
            }
        }
        Ok(())
    }

    /// Gets the master key, and leaves out the backends whose labels were not made with it.
    fn unlock(&mut self, credential: &Credential) -> Result<Unlocked, Refusal> {
        let states: Vec<_> = self.evidence().iter().map(|it| &it.label.state).collect();
        if states.is_empty() {
            return Err(no_pool(&self.failures));
        }
        let unlocked = Unlocked::new(credential, self.context.pool, states)?;
        // A forged label may have had wrong paths, which the others now correct.
        while self.leave_out_forged(&unlocked.key) {
            self.try_last_paths()?;
        }
        let has_authentic = self.evidence().iter().any(|it| it.label.state.keyring().is_some());
        if has_authentic { Ok(unlocked) } else { Err(Refusal::Tampered) }
    }

    /// Returns whether there were any such labels.
    fn leave_out_forged(&mut self, key: &Key) -> bool {
        let states = self.attached.values().map(|(evidence, _)| &evidence.label.state);
        let authentic = states.filter(|state| state.keyring().is_some() && !state.is_forged(key));
        // Encryption is never switched off, so only a label from before it may lack key slots.
        let encrypted_by = authentic.filter(|it| it.is_confirmed()).map(|it| it.stamp).min();
        let is_forged = |state: &State| match state.keyring() {
            Some(_) => state.is_forged(key),
            None => encrypted_by.is_some_and(|stamp| state.stamp >= stamp),
        };
        let count = self.attached.len();
        let forged = self.attached.extract_if(.., |_, (it, _)| is_forged(&it.label.state));
        self.failures.extend(forged.map(|(_, (_, attachment))| (attachment.path, FORGED.into())));
        self.attached.len() < count
    }

    fn conclude(self) -> Result<Discovery, Refusal> {
        let evidence = self.evidence();
        let choice = choose_history(&evidence).ok_or_else(|| no_pool(&self.failures))?;
        let (history, diverged) = (choice.history, choice.diverged);
        let side = |has_diverged: bool| -> Vec<_> {
            let side = self.attached.iter().filter(|(id, _)| diverged.contains(id) == has_diverged);
            side.map(|(_, (_, attachment))| attachment.path.clone()).collect()
        };
        let ours = side(false);
        if !choice.is_clear {
            return Err(Refusal::Diverged { ours, theirs: side(true) });
        }
        let labels = || evidence.iter().map(|evidence| &evidence.label);
        if !self.context.access.read_only && !labels().all(Label::can_be_followed) {
            return Err(Fault::damaged("a label with valid counters").into());
        }
        let are_restored: Vec<_> = labels().map(|label| history.shows_as_restored(label)).collect();
        // A crash may have left the first state with key slots unconfirmed, and it was then given up.
        let is_encrypted = history.state.keyring().is_some()
            || labels().any(|it| it.state.keyring().is_some() && it.state.is_confirmed());
        let mut discovery = Discovery {
            key: None,
            is_encrypted,
            latest: history.state.clone(),
            latest_writer: history.writer,
            highest_epoch: labels().map(Label::highest_epoch).max().unwrap_or(0),
            has_old_labels: evidence.iter().any(|evidence| evidence.format != Format::Current),
            found: BTreeMap::new(),
            diverged: BTreeMap::new(),
            presumed: choice.presumed,
            context: self.context,
            failures: self.failures,
        };
        for ((member, (_, attachment)), is_restored) in self.attached.into_iter().zip(are_restored)
        {
            let is_listed = discovery.latest.member_list.contains(member);
            if is_restored || diverged.contains(&member) {
                discovery.latest.mark_stale(member);
            }
            if diverged.contains(&member) {
                discovery.diverged.insert(member, attachment.path.clone());
                discovery.failures.insert(attachment.path, diverged_from(&list(&ours), is_listed));
            } else if is_listed {
                discovery.found.insert(member, Found { attachment, is_restored });
            } else {
                discovery.failures.insert(attachment.path, "it was removed from the pool".into());
            }
        }
        Ok(discovery)
    }

    fn evidence(&self) -> Vec<&Evidence> {
        self.attached.values().map(|(evidence, _)| evidence).collect()
    }

    fn has_tried(&self, path: &Path) -> bool {
        self.failures.contains_key(path)
            || self.attached.values().any(|(_, attachment)| attachment.path == path)
    }

    /// Attaches what is at `paths`. `tolerate` turns an error into the reason why a path is left
    /// out, or ends the search.
    fn attach_all(
        &mut self,
        paths: &[PathBuf],
        tolerate: fn(AttachError, &Path) -> Result<String, Refusal>,
    ) -> Result<(), Refusal> {
        let context = self.context.clone();
        let visit = move |_: &dyn Host, path: &Path| attach(&context, path);
        let outcomes = visit_all(&self.context.host, paths, self.context.access.io_timeout, visit);
        for (path, outcome) in paths.iter().zip(outcomes) {
            if let Err(error) = outcome.and_then(|attachment| Ok(self.add(attachment)?)) {
                self.failures.insert(path.clone(), tolerate(error, path)?);
            }
        }
        Ok(())
    }

    fn add(&mut self, attachment: Attachment) -> Result<(), Refusal> {
        let evidence = attachment.evidence.clone().expect("`attach` has read its label");
        if let Some((_, twin)) = self.attached.get(&evidence.member()) {
            return Err(cloned(&evidence.label, twin.path.clone(), attachment.path));
        }
        self.attached.insert(evidence.member(), (evidence, attachment));
        Ok(())
    }
}

fn no_pool(failures: &BTreeMap<PathBuf, String>) -> Refusal {
    let reasons = failures.iter().map(|(path, reason)| format!("{}: {reason}", shown(path)));
    Refusal::NoPool { reasons: reasons.collect() }
}

/// Two paths have the same member. The original is at the member's last path, or else is `first`.
fn cloned(label: &Label, first: PathBuf, second: PathBuf) -> Refusal {
    if label.state.member_list.last_path(label.member) == Some(&second) {
        Refusal::Cloned { clone: first, original: second }
    } else {
        Refusal::Cloned { clone: second, original: first }
    }
}

/// A directory that the user named may be missing, but not refused or inaccessible.
fn tolerate(error: AttachError, path: &Path) -> Result<String, Refusal> {
    match error {
        AttachError::Refused(refusal) => Err(refusal),
        AttachError::Absent(LabelError::Io(cause))
            if cause.kind() == ErrorKind::PermissionDenied =>
        {
            Err(Refusal::unusable(path, cause))
        }
        AttachError::Absent(error) => Ok(error.to_string()),
    }
}
