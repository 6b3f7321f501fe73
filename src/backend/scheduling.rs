//! Lending a thread to another program's core, and keeping new threads from inheriting that.
//!
//! Waking a thread on an idle core takes longer than serving a small request, above all in a virtual
//! machine. Two threads that take turns are therefore several times as fast on one core. But Linux wakes
//! a thread on an idle core whenever its last core is busy, unless only `SCHED_IDLE` threads run there.
//! So the serving thread has to be both pinned to its caller's core and given that policy.

use std::io;
use std::os::unix::thread::JoinHandleExt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

use libc::{SCHED_IDLE, SCHED_OTHER, c_int, sched_param};
use rustix::process::{Pid, getpid};
use rustix::thread::{CpuSet, gettid, sched_getaffinity, sched_getcpu, sched_setaffinity};

const NO_PRIORITY: sched_param = sched_param { sched_priority: 0 };

/// Whether threads may be lent. It is unset in a process that never tries to.
static MAY_LEND: OnceLock<bool> = OnceLock::new();

/// The core that a thread has last been lent to, or [`NO_CORE`] once it has been taken back.
static LENT_CORE: AtomicUsize = AtomicUsize::new(NO_CORE);
const NO_CORE: usize = usize::MAX;

/// A thread that runs on one core, and only while nothing else wants that core. Dropping this ends that.
///
/// The thread can starve while it holds a lock. So another thread, which takes no lock, has to watch it.
pub(crate) struct LentThread {
    thread: Pid,
    core: usize,
}

impl LentThread {
    /// `None` if the process may not use that core, or could not give the thread its priority back.
    pub(crate) fn new(thread: Pid, core: usize) -> Option<Self> {
        let allowed = sched_getaffinity(Some(getpid())).ok()?;
        if core >= CpuSet::MAX_CPU
            || !allowed.is_set(core)
            || !*MAY_LEND.get_or_init(can_leave_idle_policy)
        {
            return None;
        }
        let (lent, mut only) = (Self { thread, core }, CpuSet::new());
        only.set(core);
        sched_setaffinity(Some(thread), &only).ok()?;
        LENT_CORE.store(core, Relaxed);
        set_policy(thread, SCHED_IDLE).ok().map(|()| lent)
    }

    pub(crate) fn is(&self, thread: Pid, core: usize) -> bool {
        (self.thread, self.core) == (thread, core)
    }
}

impl Drop for LentThread {
    fn drop(&mut self) {
        _ = LENT_CORE.compare_exchange(self.core, NO_CORE, Relaxed, Relaxed);
        let widen = || sched_setaffinity(Some(self.thread), &sched_getaffinity(Some(getpid()))?);
        for outcome in [set_policy(self.thread, SCHED_OTHER), widen().map_err(io::Error::from)] {
            // The thread has ended if the filesystem has been unmounted.
            if let Some(error) =
                outcome.err().filter(|error| error.raw_os_error() != Some(libc::ESRCH))
            {
                log::warn!("a serving thread keeps a low priority or a single core: {error}");
            }
        }
    }
}

/// Moves the calling thread off the core of a [`LentThread`], before it computes for a long time. Linux
/// takes that core for idle and wakes threads there, which would starve the lent thread.
pub(crate) fn leave_lent_core() {
    let core = LENT_CORE.load(Relaxed);
    let leave = || {
        let (allowed, mut others) = sched_getaffinity(None).map(|set| (set, set))?;
        others.unset(core);
        if others.count() > 0 {
            sched_setaffinity(None, &others)?;
            sched_setaffinity(None, &allowed)?;
        }
        io::Result::Ok(())
    };
    if core == sched_getcpu()
        && let Err(error) = leave()
    {
        log::debug!("a background thread shares its core with a program: {error}");
    }
}

/// Starts a thread with the usual scheduling, even if the calling thread has been lent.
pub(crate) fn spawn_thread(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let handle = thread::Builder::new().name(name.into()).spawn(work)?;
    if MAY_LEND.get() == Some(&true) {
        reset(&handle);
    }
    Ok(())
}

/// These calls fail only if the thread has already ended.
fn reset(handle: &JoinHandle<()>) {
    let size = size_of::<libc::cpu_set_t>();
    // SAFETY: the handle keeps the thread's id valid. Zeros are an empty set, which is `size` bytes long.
    unsafe {
        let mut allowed: libc::cpu_set_t = std::mem::zeroed();
        libc::pthread_setschedparam(handle.as_pthread_t(), SCHED_OTHER, &NO_PRIORITY);
        if libc::sched_getaffinity(getpid().as_raw_pid(), size, &mut allowed) == 0 {
            libc::pthread_setaffinity_np(handle.as_pthread_t(), size, &allowed);
        }
    }
}

/// That takes `CAP_SYS_NICE` or a raised `RLIMIT_NICE`. A policy that the administrator has set is left alone.
fn can_leave_idle_policy() -> bool {
    let try_it = || {
        // SAFETY: it takes an integer, and changes nothing.
        let is_usual = unsafe { libc::syscall(libc::SYS_sched_getscheduler, 0) }
            == libc::c_long::from(SCHED_OTHER);
        is_usual
            && [SCHED_IDLE, SCHED_OTHER].iter().all(|policy| set_policy(gettid(), *policy).is_ok())
    };
    thread::Builder::new().spawn(try_it).is_ok_and(|trial| trial.join().unwrap_or(false))
}

/// musl has no wrapper for this call.
fn set_policy(thread: Pid, policy: c_int) -> io::Result<()> {
    // SAFETY: the kernel only reads the parameters.
    match unsafe {
        libc::syscall(libc::SYS_sched_setscheduler, thread.as_raw_pid(), policy, &NO_PRIORITY)
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
