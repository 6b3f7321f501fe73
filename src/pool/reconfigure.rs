//! Making a pool, and changing who is in it.

use std::io::{self, ErrorKind};
use std::iter;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::assemble::Opening;
use super::attach::{Attachment, visit_all};
use super::label::{Label, LabelError};
use super::refusal::list;
use super::state::State;
use super::{
    Access, CATALOG_DIRECTORY, Fault, Feature, Health, MAX_MEMBERS, Member, MemberId, Pool, PoolId,
    ReadLog, Refusal, Role, Settings, WriterId,
};
use crate::backend::{
    Backend, Buffer, FileName, Host, LABEL_FILES, LOCK_FILE, SEGMENTS_DIRECTORY, Space, shown,
};

/// A directory that is fit to become a member.
#[derive(Clone, Debug)]
pub(crate) struct Candidate {
    path: PathBuf,
    /// The nearest directory that exists, which is `path` itself unless that has to be made.
    existing: PathBuf,
    space: Space,
}

impl Candidate {
    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn space(&self) -> Space {
        self.space
    }

    /// Removes the directories that were made for it, as far as they are empty.
    fn unmake(&self, host: &dyn Host) -> io::Result<()> {
        for made in self.path.ancestors().take_while(|made| *made != self.existing) {
            if let (Ok(directory), Some(parent)) = (host.open(made), made.parent())
                && let Some(name) = made.file_name().and_then(|name| name.to_str())
                && directory.list("")?.is_empty()
            {
                host.open(parent)?.remove(name)?;
            }
        }
        Ok(())
    }
}

/// Changes to a pool that take effect together.
#[derive(Clone, Debug, Default)]
pub(crate) struct Change {
    pub(crate) settings: Option<Settings>,
    pub(crate) roles: Vec<(MemberId, Role)>,
    pub(crate) add: Vec<(Candidate, Role)>,
    /// Members that no committed segment names any more.
    pub(crate) remove: Vec<MemberId>,
}

impl Pool {
    /// Makes a pool in memory and readies its directories, and those that are for `metadata` alone.
    /// It exists from the first commit on.
    pub(crate) fn create(
        host: Arc<dyn Host>,
        directories: &[PathBuf],
        metadata: &[PathBuf],
        settings: Settings,
        read_log: ReadLog,
    ) -> Result<Arc<Self>, Refusal> {
        if !(2..=MAX_MEMBERS).contains(&directories.len()) {
            return Err(Refusal::MemberCount(directories.len()));
        }
        if settings.shape.width() > directories.len() {
            return Err(Refusal::TooWide {
                width: settings.shape.width(),
                members: directories.len(),
            });
        }
        settings.check()?;
        let candidates = directories
            .iter()
            .chain(metadata)
            .map(|path| vet(&*host, path, |_| false))
            .collect::<Result<Vec<_>, _>>()?;
        let warnings = shared_device_warning(&candidates).into_iter().collect();
        let opening = Opening {
            id: PoolId(host.random()),
            access: Access::default(),
            awaits_backends: false,
            epoch: 1,
            latest: State::unborn(settings),
            latest_writer: WriterId::default(),
            members: Vec::new(),
            warnings,
        };
        let pool = Self::assemble(host, read_log, opening);
        let roles = iter::repeat_n(Role::Active, directories.len());
        let add = candidates.into_iter().zip(roles.chain(iter::repeat(Role::METADATA))).collect();
        pool.reconfigure(Change { add, ..Change::default() })?;
        Ok(pool)
    }

    /// Checks that the directory at `path` could be added. Nothing is written.
    pub(crate) fn vet(&self, path: &Path) -> Result<Candidate, Refusal> {
        let (pool, members) =
            (self.id, self.members().iter().map(|member| member.id()).collect::<Vec<_>>());
        let was_turned_away =
            move |label: &Label| label.pool == pool && !members.contains(&label.member);
        let visit = move |host: &dyn Host, path: &Path| {
            Ok::<_, io::Error>(vet(host, path, &was_turned_away))
        };
        let visited =
            visit_all(&self.host, &[path.to_owned()], self.access.io_timeout, visit).remove(0);
        let candidate = visited.map_err(|cause| unusable(path, cause))??;
        self.members()
            .iter()
            .try_for_each(|member| refuse_nesting(&candidate.path, &member.path()))?;
        Ok(candidate)
    }

    /// Applies `change`, and returns the ids of those it adds. The next commit makes it
    /// durable, admits the new members and wipes the removed.
    pub(crate) fn reconfigure(&self, change: Change) -> Result<Vec<MemberId>, Refusal> {
        if self.access.read_only {
            return Err(Fault::ReadOnly.into());
        }
        change.settings.iter().try_for_each(Settings::check)?;
        let count = self.config.read().members.len() + change.add.len();
        if count > MAX_MEMBERS {
            return Err(Refusal::MemberCount(count));
        }
        let newcomers = self.claim_all(&change.add)?;
        let ids = newcomers.iter().map(|member| member.id()).collect();

        if change.add.iter().any(|(_, role)| role.is_metadata()) {
            self.require(Feature::PlacedCatalog);
        }
        if let Some(feature) = Feature::needed_by(change.settings.unwrap_or(self.settings()).shape)
        {
            self.require(feature);
        }
        let mut config = self.config.write();
        config.settings = change.settings.unwrap_or(config.settings);
        for member in &config.members {
            if let Some((_, role)) = change.roles.iter().find(|(id, _)| *id == member.id()) {
                member.state.lock().role = *role;
            }
        }
        let removed: Vec<_> =
            config.members.extract_if(.., |member| change.remove.contains(&member.id())).collect();
        config.removed.extend(removed);
        config.members.extend(newcomers);
        self.revision.fetch_add(1, Ordering::Relaxed);
        Ok(ids)
    }

    fn claim_all(&self, add: &[(Candidate, Role)]) -> Result<Vec<Arc<Member>>, Refusal> {
        let paths: Vec<_> = add.iter().map(|(candidate, _)| candidate.path.clone()).collect();
        for (at, path) in paths.iter().enumerate() {
            if paths[..at].contains(path) {
                return Err(Refusal::GivenTwice { path: path.clone() });
            }
            paths[..at].iter().try_for_each(|other| refuse_nesting(path, other))?;
        }
        let pool = self.id;
        let visit = move |host: &dyn Host, path: &Path| claim(host, path, pool);
        let claims = visit_all(&self.host, &paths, self.access.io_timeout, visit);
        if claims.iter().any(Result::is_err) {
            for attachment in claims.iter().flatten() {
                if let Err(error) = unclaim(&*attachment.backend) {
                    log::warn!("cannot remove the lock in {}: {error}", shown(&attachment.path));
                }
            }
        }
        let add_one =
            |((candidate, role), claimed): (&(Candidate, Role), io::Result<Attachment>)| {
                let attachment = claimed.map_err(|cause| match cause.kind() {
                    // The lock went when ours were removed, so two paths lead to one directory.
                    ErrorKind::WouldBlock if lacks_lock(&*self.host, &candidate.path) => {
                        Refusal::GivenTwice { path: candidate.path.clone() }
                    }
                    ErrorKind::WouldBlock => {
                        Refusal::InUse { path: candidate.path.clone(), pool: None }
                    }
                    _ => unusable(&candidate.path, cause),
                })?;
                let id = MemberId(self.host.random());
                let member = Member::new(
                    &self.host,
                    self.access.io_timeout,
                    id,
                    *role,
                    candidate.path.clone(),
                    String::new(),
                );
                member.attach(attachment, Health::Joining, false);
                Ok(member)
            };
        let newcomers: Result<_, _> = add.iter().zip(claims).map(add_one).collect();
        for (candidate, _) in add.iter().filter(|_| newcomers.is_err()) {
            if let Err(error) = candidate.unmake(&*self.host) {
                log::warn!("cannot remove {} again: {error}", shown(&candidate.path));
            }
        }
        newcomers
    }
}

/// A directory is fit if it is new or empty. What an interrupted attempt to add it left behind
/// does not count, as long as no column is among it.
fn vet(
    host: &dyn Host,
    typed: &Path,
    was_turned_away: impl Fn(&Label) -> bool,
) -> Result<Candidate, Refusal> {
    let path = host.resolve(typed).map_err(|cause| unusable(typed, cause))?;
    let failed = |cause| unusable(&path, cause);
    let (existing, backend) = nearest_directory(host, &path).map_err(failed)?;
    let has_label =
        |outer: &&Path| host.open(outer).is_ok_and(|backend| Label::read(&*backend).is_ok());
    if let Some(outer) = path.ancestors().skip(1).find(has_label) {
        return Err(Refusal::Nested { inner: path.clone(), outer: outer.to_owned() });
    }
    if existing == path {
        let label = Label::read(&*backend);
        if let Some(label) = label.as_ref().ok().filter(|label| !was_turned_away(label)) {
            return Err(Refusal::AlreadyMember {
                path: path.clone(),
                pool: label.pool.to_string(),
            });
        }
        if let Some(entry) = first_foreign_entry(&*backend).map_err(failed)? {
            return Err(Refusal::NotEmpty { path: path.clone(), entry });
        }
        // A spare or a metadata backend has no column, so only its label tells it from leftovers.
        match label {
            Err(LabelError::TooNew(what)) => {
                return Err(Refusal::TooNew { path: path.clone(), what });
            }
            Err(LabelError::Io(cause)) if Label::exists(&*backend).map_err(failed)? => {
                return Err(failed(cause));
            }
            _ => {}
        }
    }
    let space = backend.space().map_err(failed)?;
    Ok(Candidate { existing: existing.to_owned(), path, space })
}

fn nearest_directory<'a>(
    host: &dyn Host,
    path: &'a Path,
) -> io::Result<(&'a Path, Arc<dyn Backend>)> {
    match (host.open(path), path.parent()) {
        (Err(error), Some(parent)) if error.kind() == ErrorKind::NotFound => {
            nearest_directory(host, parent)
        }
        (opened, _) => Ok((path, opened?)),
    }
}

fn first_foreign_entry(backend: &dyn Backend) -> io::Result<Option<String>> {
    let mut entries = backend.list("")?;
    entries.retain(|entry| entry != "lost+found");
    let has = |name: &str| entries.iter().any(|entry| entry == name);
    // Our lock file is empty, and is made before anything else.
    let mut probe = Buffer::scratch(1);
    let lock = FileName::cached(LOCK_FILE);
    let is_ours = has(LOCK_FILE)
        && backend.read(&lock, 0, &mut probe).is_ok_and(|len| len == 0)
        && (!has(SEGMENTS_DIRECTORY) || backend.list(SEGMENTS_DIRECTORY)?.is_empty());
    let ours = [LOCK_FILE, CATALOG_DIRECTORY, SEGMENTS_DIRECTORY, LABEL_FILES[0], LABEL_FILES[1]];
    Ok(entries.iter().find(|entry| !is_ours || !ours.contains(&entry.as_str())).cloned())
}

fn claim(host: &dyn Host, path: &Path, pool: PoolId) -> io::Result<Attachment> {
    host.make_directory(path)?;
    let backend = host.open(path)?;
    if backend.is_read_only()? {
        return Err(rustix::io::Errno::ROFS.into());
    }
    backend.lock(true)?;
    // It was vetted without the lock.
    if Label::read(&*backend).is_ok_and(|label| label.pool != pool) {
        return Err(io::Error::new(ErrorKind::AlreadyExists, "another pool has just taken it"));
    }
    LABEL_FILES.iter().try_for_each(|slot| backend.remove(slot))?;
    // The lock file is what marks the leftovers of a crash as ours.
    backend.sync_directory("")?;
    let space = backend.space()?;
    Ok(Attachment { path: path.to_owned(), backend, evidence: None, space, is_read_only: false })
}

/// Undoes a [`claim`]. Leftovers keep the lock file, which is what marks them as ours.
fn unclaim(backend: &dyn Backend) -> io::Result<()> {
    let has_leftovers = backend.exists(CATALOG_DIRECTORY)? || backend.exists(SEGMENTS_DIRECTORY)?;
    if has_leftovers { Ok(()) } else { backend.remove(LOCK_FILE) }
}

fn lacks_lock(host: &dyn Host, path: &Path) -> bool {
    let has_lock = host.open(path).and_then(|it| it.exists(LOCK_FILE));
    matches!(has_lock, Ok(false))
}

/// Empties a former member's directory. The labels go last, so that what a crash leaves behind can
/// still be recognised.
pub(super) fn wipe(backend: &dyn Backend) -> io::Result<()> {
    let remove_with_contents = |directory: &str| {
        for name in backend.list(directory)? {
            backend.remove(&format!("{directory}/{name}"))?;
        }
        backend.remove(directory)
    };
    for directory in backend.list(SEGMENTS_DIRECTORY)? {
        remove_with_contents(&format!("{SEGMENTS_DIRECTORY}/{directory}"))?;
    }
    backend.remove(SEGMENTS_DIRECTORY)?;
    remove_with_contents(CATALOG_DIRECTORY)?;
    LABEL_FILES.iter().chain(&[LOCK_FILE]).try_for_each(|name| backend.remove(name))?;
    backend.sync_directory("")
}

fn refuse_nesting(first: &Path, second: &Path) -> Result<(), Refusal> {
    let nested = [(first, second), (second, first)]
        .into_iter()
        .find(|(inner, outer)| inner != outer && inner.starts_with(outer));
    nested.map_or(Ok(()), |(inner, outer)| {
        Err(Refusal::Nested { inner: inner.to_owned(), outer: outer.to_owned() })
    })
}

fn shared_device_warning(candidates: &[Candidate]) -> Option<String> {
    let sharers = |device| candidates.iter().filter(|other| other.space.device == device).count();
    let shared: Vec<_> = candidates
        .iter()
        .filter(|candidate| sharers(candidate.space.device) > 1)
        .map(|candidate| candidate.path.clone())
        .collect();
    (!shared.is_empty()).then(|| {
        let shared = list(&shared);
        format!("{shared} share a device, and fail together if it does; give each backend a disk of its own")
    })
}

fn unusable(path: &Path, cause: io::Error) -> Refusal {
    Refusal::Unusable { path: path.to_owned(), cause }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::backend::LocalHost;
    use crate::pool::label::frame;

    #[test]
    fn leftovers_are_accepted_but_no_label_that_is_too_new_or_unreadable() {
        let scratch = tempfile::tempdir().unwrap();
        let label = scratch.path().join(LABEL_FILES[0]);
        let vetted = || vet(&LocalHost, scratch.path(), |_| false);
        fs::write(scratch.path().join(LOCK_FILE), "").unwrap();
        fs::create_dir(scratch.path().join(CATALOG_DIRECTORY)).unwrap();
        vetted().unwrap();
        unclaim(&*claim(&LocalHost, scratch.path(), PoolId(1)).unwrap().backend).unwrap();
        vetted().unwrap();
        fs::write(&label, "torn").unwrap();
        vetted().unwrap();

        fs::write(&label, frame(1, 1 << 40, b"")).unwrap();
        assert!(matches!(vetted(), Err(Refusal::TooNew { .. })));

        // Reading a directory fails, also for root.
        fs::remove_file(&label).unwrap();
        fs::create_dir(&label).unwrap();
        assert!(matches!(vetted(), Err(Refusal::Unusable { .. })));
    }
}
