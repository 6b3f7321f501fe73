//! Waiting for jobs to end, with a progress bar if standard error is a terminal.

use std::thread;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use crate::cli::{Failure, output};
use crate::daemon;
use crate::jobs::{JobEnding, JobId, JobOutcome, JobStatus, Status};

const TEMPLATE: &str = "{prefix} [{wide_bar}] {binary_bytes} of {binary_total_bytes}, {binary_bytes_per_sec}, {eta} left {msg}";

/// A job is blocked for a moment whenever a backend rejoins the pool.
const BLOCKED_TIMEOUT: Duration = Duration::from_secs(5);

/// Which jobs to wait for.
#[derive(Clone, Copy)]
pub(crate) enum Awaited {
    One(JobId),
    /// The jobs that are unfinished now, and any that follow them.
    All,
    /// The same, and the jobs that have finished since the pool was opened.
    AllSinceOpening,
}

/// The end of a wait.
pub(crate) struct Ended {
    pub status: Status,
    pub outcomes: Vec<JobOutcome>,
}

impl Ended {
    pub fn succeeded(&self) -> Result<(), Failure> {
        self.fail_if(JobEnding::Cancelled)?;
        if self.outcomes.iter().any(|outcome| outcome.ending == JobEnding::Damaged) {
            output::list("These files have unrecoverable data:", &self.status.damaged_files)?;
        }
        self.fail_if(JobEnding::Damaged)
    }

    /// Fails if a job ended that way.
    pub fn fail_if(&self, ending: JobEnding) -> Result<(), Failure> {
        match self.outcomes.iter().find(|outcome| outcome.ending == ending) {
            Some(outcome) => Err(Failure::Refused(format!(
                "the {} job did not succeed; `twillfs status` shows the pool's state",
                outcome.kind
            ))),
            None => Ok(()),
        }
    }
}

/// Waits, and prints how each job ends. Fails if the jobs are paused or stay blocked.
pub(crate) fn follow(
    awaited: Awaited,
    mut poll: impl FnMut() -> Result<Status, daemon::Error>,
) -> Result<Ended, Failure> {
    let started = Instant::now();
    let mut status = poll()?;
    let mut known = already_finished(awaited, &status);
    let is_awaited = |id| !matches!(awaited, Awaited::One(wanted) if wanted != id);
    // Whoever pauses the jobs during the wait will also resume them.
    if status.paused && status.jobs.iter().any(|job| is_awaited(job.id)) {
        return Err(Failure::Refused(
            "jobs are paused; resume them with `twillfs jobs POOL resume`".into(),
        ));
    }
    let (mut outcomes, mut shown_bar, mut last_unblocked) = (Vec::new(), None, started);
    loop {
        let finished = newly_finished(&known, &status.finished_jobs);
        for outcome in finished.iter().filter(|outcome| is_awaited(outcome.id)) {
            shown_bar = None;
            output::say(outcome)?;
            outcomes.push(outcome.clone());
        }
        known.clone_from(&status.finished_jobs);
        let pending: Vec<_> = status.jobs.iter().filter(|job| is_awaited(job.id)).collect();
        let Some(first) = pending.first() else {
            return Ok(Ended { status, outcomes });
        };
        let running = pending.iter().find(|job| job.blocked.is_none());
        match &first.blocked {
            Some(why) if running.is_none() && last_unblocked.elapsed() > BLOCKED_TIMEOUT => {
                return Err(Failure::Refused(format!("the {} job is blocked: {why}", first.kind)));
            }
            Some(_) if running.is_none() => {}
            _ => last_unblocked = Instant::now(),
        }
        show(&mut shown_bar, running.unwrap_or(first), status.paused);
        thread::sleep(
            (started.elapsed() / 32).clamp(Duration::from_millis(10), Duration::from_millis(500)),
        );
        status = poll()?;
    }
}

/// The finished jobs that this wait is not about.
///
/// A job that failed just before the wait began still counts, as long as the damage is there.
fn already_finished(awaited: Awaited, status: &Status) -> Vec<JobOutcome> {
    let mut finished = status.finished_jobs.as_slice();
    if let [earlier @ .., JobOutcome { ending: JobEnding::Damaged, .. }] = finished
        && !status.damaged_files.is_empty()
    {
        finished = earlier;
    }
    match awaited {
        Awaited::All | Awaited::One(JobId::CATCH_UP) => finished.to_vec(),
        Awaited::One(_) | Awaited::AllSinceOpening => Vec::new(),
    }
}

/// The entries that `finished`, a list that drops its oldest entries, has gained since it was
/// `known`. Ids cannot tell, because every catch-up job has the same id.
fn newly_finished<'a>(known: &[JobOutcome], finished: &'a [JobOutcome]) -> &'a [JobOutcome] {
    let mut remembered = (0..known.len()).map(|forgotten| &known[forgotten..]);
    remembered.find_map(|entries| finished.strip_prefix(entries)).unwrap_or(finished)
}

fn show(shown: &mut Option<(JobId, ProgressBar)>, job: &JobStatus, is_paused: bool) {
    shown.take_if(|(id, _)| *id != job.id);
    let (_, bar) =
        shown.get_or_insert_with(|| (job.id, bar(&job.kind.to_string(), job.done_bytes)));
    bar.set_message(if is_paused { "(paused)" } else { "" });
    bar.set_length(job.total_bytes);
    bar.set_position(job.done_bytes);
}

/// A bar with the rate and the time left, which goes away when dropped.
pub(crate) fn bar(title: &str, done_bytes: u64) -> ProgressBar {
    let style = ProgressStyle::with_template(TEMPLATE).expect("the template is well formed");
    let bar = ProgressBar::no_length().with_style(style.progress_chars("=> "));
    let bar = bar.with_prefix(title.to_owned()).with_position(done_bytes);
    // Progress from before this wait must not count towards the rate.
    bar.reset_eta();
    bar
}

/// A function that takes the bytes done and the total, and shows them as a [`bar`].
pub(crate) fn meter(title: &str) -> impl FnMut(u64, u64) + use<> {
    let bar = bar(title, 0);
    move |done_bytes, total_bytes| {
        bar.set_length(total_bytes);
        bar.set_position(done_bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::jobs::JobKind;

    #[test]
    fn a_second_catch_up_is_reported_although_it_has_the_id_of_the_first() {
        let [done, damaged, cancelled] =
            [JobEnding::Done, JobEnding::Damaged, JobEnding::Cancelled].map(|ending| JobOutcome {
                id: JobId::CATCH_UP,
                kind: JobKind::CatchUp,
                ending,
                done_bytes: 0,
                bad_blocks: 0,
                repaired_blocks: 0,
            });
        let all = [cancelled, done.clone(), done, damaged];
        assert_eq!(newly_finished(&[], &all), all);
        assert_eq!(newly_finished(&all, &all), []);
        assert_eq!(newly_finished(&all[..2], &all), &all[2..]);
        assert_eq!(newly_finished(&all[..3], &all[1..]), &all[3..]);
    }
}
