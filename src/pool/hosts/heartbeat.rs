//! Showing other hosts that this one is writing to the pool.
//!
//! A writer keeps a file of its own on each remote backend, changes it every second, and removes it
//! when it closes the pool. A local backend has no such file, so that its disk can sleep. There the
//! writer answers a host that asks, by removing the query file that the other host has put there.

use std::io::{self, IoSlice};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use crate::backend::{Backend, Buffer, FileName, HEARTBEAT_PREFIX, Host, is_out_of_space, shown};
use crate::pool::{Fault, Link, MemberId, Request, WriterId, write_using_reserve};

const PERIOD: Duration = Duration::from_secs(1);
/// How long closing waits for a backend. A file that stays only delays the next mount.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct Heartbeat {
    pub(super) file: FileName,
    is_threaded: bool,
    /// Not held while waiting for a backend.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    local: Vec<Link>,
    remote: Vec<Remote>,
    beats: u64,
    has_thread: bool,
}

struct Remote {
    link: Link,
    last_beat: Option<Request<()>>,
}

impl Heartbeat {
    pub fn new(host: &dyn Host, writer: WriterId) -> Arc<Self> {
        Arc::new(Self {
            file: FileName::direct(&format!("{HEARTBEAT_PREFIX}{:016x}", writer.0)),
            is_threaded: host.is_threaded(),
            state: Mutex::default(),
        })
    }

    /// The members that this writer has open and keeps no heartbeat on.
    pub fn local_members(&self) -> Vec<MemberId> {
        self.state.lock().local.iter().map(|link| link.member().id()).collect()
    }

    /// Keeps a heartbeat on the remote members of `links` from now on, and on no others. With
    /// `remove_others`, it removes the heartbeats that it finds on a member when it starts there.
    /// A backend that fails is taken offline.
    pub fn keep_on(self: &Arc<Self>, links: &[Link], remove_others: bool) -> Result<(), Fault> {
        self.stop_on(|link| !link.is_healthy() || !links.iter().any(|kept| is_same(kept, link)));
        let start = |link: &Link| {
            let (file, path) = (self.file.clone(), link.member().path());
            let request = link.write_data(move |backend| {
                if !backend.is_remote()? {
                    return Ok(false);
                }
                let others = if remove_others { list_files(backend)? } else { Vec::new() };
                let removed = others.iter().try_for_each(|name| backend.remove(name));
                match removed.and_then(|()| beat(backend, &file, 0)) {
                    Err(error) if is_out_of_space(&error) => {
                        log::warn!("{} has no space for a heartbeat: {error}", shown(path));
                    }
                    outcome => outcome?,
                }
                Ok(true)
            });
            (link.clone(), request)
        };
        let started: Vec<_> = links.iter().filter(|link| !self.knows(link)).map(start).collect();
        for (link, request) in started {
            match request.wait() {
                Ok(false) => self.state.lock().local.push(link),
                Ok(true) => {
                    self.start_thread().map_err(|cause| Fault::Io {
                        path: link.member().path(),
                        cause: Arc::new(cause),
                    })?;
                    self.state.lock().remote.push(Remote { link, last_beat: None });
                }
                Err(fault) => log::debug!("going on without one backend: {fault}"),
            }
        }
        Ok(())
    }

    /// Removes the heartbeat from every backend that still takes writes.
    pub fn stop(&self) {
        self.stop_on(|_| true);
    }

    fn stop_on(&self, is_chosen: impl Fn(&Link) -> bool) {
        let mut state = self.state.lock();
        state.local.retain(|link| !is_chosen(link));
        let stopped: Vec<_> =
            state.remote.extract_if(.., |remote| is_chosen(&remote.link)).collect();
        drop(state);
        let remove = |Remote { link, last_beat }: Remote| {
            let file = self.file.clone();
            let is_idle = link.is_healthy()
                && last_beat.is_none_or(|beat| beat.answers_within(CLOSE_TIMEOUT));
            is_idle.then(|| link.write_data(move |backend| backend.remove(file.as_str())))
        };
        for removal in stopped.into_iter().filter_map(remove).collect::<Vec<_>>() {
            removal.answers_within(CLOSE_TIMEOUT);
        }
    }

    fn knows(&self, link: &Link) -> bool {
        let state = self.state.lock();
        let remote = state.remote.iter().map(|remote| &remote.link);
        state.local.iter().chain(remote).any(|known| is_same(known, link))
    }

    /// The beats have a thread of their own, because they must also go on while the pool is being
    /// recovered or closed, and in commands that run no daemon.
    fn start_thread(self: &Arc<Self>) -> io::Result<()> {
        let mut state = self.state.lock();
        if self.is_threaded && !state.has_thread {
            let this = Arc::downgrade(self);
            thread::Builder::new().name("heartbeat".into()).spawn(move || Self::run(&this))?;
            state.has_thread = true;
        }
        Ok(())
    }

    fn run(this: &Weak<Self>) {
        loop {
            thread::sleep(PERIOD);
            let Some(this) = this.upgrade() else { return };
            let State { remote, beats, .. } = &mut *this.state.lock();
            *beats += 1;
            for Remote { link, last_beat } in remote {
                let is_done = |beat: &Request<()>| beat.answers_within(Duration::ZERO);
                if link.is_healthy() && last_beat.as_ref().is_none_or(is_done) {
                    let (file, count) = (this.file.clone(), *beats);
                    *last_beat = Some(link.write_data(move |backend| beat(backend, &file, count)));
                }
            }
        }
    }
}

fn is_same(first: &Link, second: &Link) -> bool {
    first.member().id() == second.member().id()
}

fn beat(backend: &dyn Backend, file: &FileName, count: u64) -> io::Result<()> {
    if !backend.exists(file.as_str())? {
        backend.create(file)?;
    }
    let block = Buffer::padded(&count.to_le_bytes());
    write_using_reserve(backend, file, 0, &[IoSlice::new(&block)])?;
    backend.sync(file)
}

/// The names of a backend's heartbeats, and of any query.
pub(super) fn list_files(backend: &dyn Backend) -> io::Result<Vec<String>> {
    let mut names = backend.list("")?;
    names.retain(|name| name.starts_with(HEARTBEAT_PREFIX));
    Ok(names)
}
