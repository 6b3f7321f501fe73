//! The real engine on many threads, held to its promises by a model.
//!
//! The crash simulation has one thread, so it cannot find a race. Here a dozen clients work at once
//! beside the pool's own threads, on simulated disks that delay every call by chance. The seed
//! shrinks every [`Limits`](crate::backend::Limits) value, so caches overflow and batches end all the time.
//!
//! A `run` mounts one pool again and again. In each mount, every `client` changes its own files in
//! directories that all share, a `browser` reads everybody's, and the `administrator` takes snapshots,
//! starts jobs and breaks disks. The mount ends in a kill, a power cut or an unmount. The `tree` that
//! is found afterwards, and that of each snapshot, must be one that the `history` of the clients'
//! calls allows.
//!
//! A seed fixes the pool, the limits and the choices, but not how the threads interleave.
//! `docs/internals/testing.md` has the command for a long run.

mod administrator;
mod browser;
mod client;
mod history;
mod mount;
mod run;
mod tree;

use std::time::{Duration, Instant};

use run::{Run, Tally};

const DEFAULT_SECONDS: u64 = 60;

fn number_from_environment(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

/// Plays one seed after another, from `TWILLFS_STRESS_SEED`, for `TWILLFS_STRESS_SECONDS`.
#[test]
fn threads_keep_every_promise() {
    crate::simulation::log_if_asked();
    let seconds = number_from_environment("TWILLFS_STRESS_SECONDS").unwrap_or(DEFAULT_SECONDS);
    let first_seed = number_from_environment("TWILLFS_STRESS_SEED").unwrap_or(0);
    let (started, mut tally) = (Instant::now(), Tally::default());
    for seed in (first_seed..).take_while(|_| started.elapsed() < Duration::from_secs(seconds)) {
        println!("seed {seed}, after {} s", started.elapsed().as_secs());
        Run::new(seed).play(&mut tally);
    }
    println!("{tally:#?}");
    assert!(tally.changes > 0 && tally.crashes > 0, "the run was too short to show anything");
}
