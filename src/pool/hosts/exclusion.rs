//! Refusing a pool that another host is writing to.
//!
//! - The heartbeats that are found are watched, and any change refuses the pool. No clocks are
//!   compared. If they stay as they are, their host has crashed or is suspended.
//! - A writer then claims the labels before it reads the log, so that a suspended host which wakes
//!   acknowledges nothing that this writer has missed.
//! - A writer starts its own heartbeat before it checks for others a last time. So of two hosts that
//!   mount at the same moment, at least one sees the other.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::heartbeat::{Heartbeat, list_files};
use crate::backend::{Buffer, FileName, Host, shown};
use crate::pool::base::{Context, Fault, Refusal};
use crate::pool::discovery::visit_all;
use crate::pool::label::HostRecord;
use crate::pool::member::{Link, QUERY_FILE, Request, settle};

/// A host counts as gone once its heartbeat has not changed over this many polls: ten seconds.
const POLLS: usize = 20;
const POLL_PERIOD: Duration = Duration::from_millis(500);

/// The contents of one backend's heartbeat files, by name.
type Heartbeats = BTreeMap<String, Vec<u8>>;

/// The check for other hosts while a pool is being opened.
pub(crate) struct Exclusion<'a> {
    pub context: &'a Context,
    /// The members that can be read.
    pub links: Vec<Link>,
    /// The host that wrote the newest label.
    pub last_host: HostRecord,
}

impl Exclusion<'_> {
    /// Fails if another host is writing to the pool. Otherwise a writer starts its `heartbeat`, and
    /// calls `fence` if it has found the heartbeats of an earlier writer.
    pub fn establish(
        &self,
        heartbeat: &Arc<Heartbeat>,
        fence: impl FnOnce() -> Result<(), Fault>,
    ) -> Result<(), Refusal> {
        let is_read_only = self.context.access.read_only;
        let paths: Vec<_> = self.links.iter().map(|link| link.member().path()).collect();
        let queried = if is_read_only { Vec::new() } else { self.query_last_writer() };
        let mut found = self.read_heartbeats(&paths);
        found.retain(|path, files| !files.is_empty() || queried.contains(path));
        let is_answered =
            |path: &&PathBuf| found.get(*path).is_some_and(|files| !files.contains_key(QUERY_FILE));
        if let Some(path) = queried.iter().find(is_answered) {
            return Err(self.in_use_elsewhere(path));
        }
        self.require_unchanged(&found)?;
        if is_read_only {
            return Ok(());
        }

        let stale: BTreeSet<_> = found.values().flat_map(|files| files.keys().cloned()).collect();
        heartbeat.keep_on(&self.present().cloned().collect::<Vec<_>>(), false)?;
        let is_rival = |name: &String| name != heartbeat.file.as_str() && !stale.contains(name);
        let mut latest = self.read_heartbeats(&paths).into_iter();
        if let Some((path, _)) = latest.find(|(_, files)| files.keys().any(is_rival)) {
            return Err(self.in_use_elsewhere(&path));
        }
        if !stale.is_empty() {
            fence()?;
            // The other host trusts its last read of the labels for a moment.
            self.pause();
            settle(self.present().map(|link| {
                let stale = stale.clone();
                link.write_data(move |backend| {
                    stale.iter().try_for_each(|name| backend.remove(name))
                })
            }));
        }
        Ok(())
    }

    fn present(&self) -> impl Iterator<Item = &Link> {
        self.links.iter().filter(|link| link.is_healthy())
    }

    /// Leaves a query on the backends that are remote here and were local to the last writer, which
    /// therefore kept no heartbeat on them. Returns their paths.
    fn query_last_writer(&self) -> Vec<PathBuf> {
        let ask = |link: &Link| {
            let request = link.write_data(|backend| {
                let (file, is_remote) = (FileName::direct(QUERY_FILE), backend.is_remote()?);
                if is_remote {
                    backend.create(&file)?;
                    // It may be answered at once.
                    backend.sync(&file).or_else(ignore_not_found)?;
                }
                Ok(is_remote)
            });
            (link.member().path(), request)
        };
        let was_local = |link: &&Link| self.last_host.local_members.contains(&link.member().id());
        let requests: Vec<_> = self.present().filter(was_local).map(ask).collect();
        let asked = |(path, request): (_, Request<bool>)| request.wait().ok()?.then_some(path);
        requests.into_iter().filter_map(asked).collect()
    }

    /// Fails if any of the files that were `found` changes or disappears, or another one appears.
    fn require_unchanged(&self, found: &BTreeMap<PathBuf, Heartbeats>) -> Result<(), Refusal> {
        if found.is_empty() {
            return Ok(());
        }
        log::info!("waiting to see whether another host still has the pool mounted");
        let mut paths: Vec<_> = found.keys().cloned().collect();
        for _ in 0..POLLS {
            self.pause();
            let now = self.read_heartbeats(&paths);
            if let Some((path, _)) = now.iter().find(|(path, files)| found[*path] != **files) {
                return Err(self.in_use_elsewhere(path));
            }
            // A backend that hangs is waited for only once.
            paths = now.into_keys().collect();
        }
        Ok(())
    }

    /// Leaves out the backends that cannot be read.
    fn read_heartbeats(&self, paths: &[PathBuf]) -> BTreeMap<PathBuf, Heartbeats> {
        let Context { host, access, .. } = self.context;
        let outcomes = visit_all(host, paths, access.io_timeout, read_heartbeats);
        let keep = |(path, outcome): (&PathBuf, io::Result<_>)| {
            let report =
                |error: &_| log::warn!("cannot read the heartbeats in {}: {error}", shown(path));
            Some((path.clone(), outcome.inspect_err(report).ok()?))
        };
        paths.iter().zip(outcomes).filter_map(keep).collect()
    }

    fn pause(&self) {
        if self.context.host.is_threaded() {
            thread::sleep(POLL_PERIOD);
        }
    }

    fn in_use_elsewhere(&self, path: &Path) -> Refusal {
        Refusal::InUseElsewhere { path: path.to_owned(), host: self.last_host.name.clone() }
    }
}

/// The directory is opened again, because a network filesystem checks its cache at each open.
fn read_heartbeats(host: &dyn Host, path: &Path) -> io::Result<Heartbeats> {
    let (backend, mut heartbeats) = (host.open(path)?, Heartbeats::new());
    for name in list_files(&*backend)? {
        let mut block = Buffer::scratch(1);
        match backend.read(&FileName::direct(&name), 0, &mut block) {
            Ok(len) => _ = heartbeats.insert(name, block[..len].to_vec()),
            Err(error) => ignore_not_found(error)?,
        }
    }
    Ok(heartbeats)
}

fn ignore_not_found(error: io::Error) -> io::Result<()> {
    if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) }
}
