//! The seeded runs, and the evidence that they can fail.

use std::ops::Range;
use std::panic;

use super::run::Run;
use super::setup::{CODES, QUICK_SEEDS};
use super::tally::Tally;
use crate::backend::simulated::Omission;

/// The tally of a run, or the promise that it broke.
fn play(seed: u64, omission: Option<Omission>) -> Result<Tally, String> {
    panic::catch_unwind(|| Run::new(seed, omission).play()).map_err(|panic| {
        let text = panic
            .downcast_ref::<String>()
            .map(String::as_str)
            .or(panic.downcast_ref::<&str>().copied());
        format!("seed {seed}: {:.160}", text.unwrap_or_default())
    })
}

/// `TWILLFS_SEEDS` is one seed, or a range such as `0..2000`.
pub(crate) fn chosen_seeds() -> Option<Range<u64>> {
    let text = std::env::var("TWILLFS_SEEDS").ok()?;
    let number = |text: &str| text.parse::<u64>().expect("TWILLFS_SEEDS is SEED or FIRST..END");
    Some(text.split_once("..").map_or_else(
        || number(&text)..number(&text) + 1,
        |(first, end)| number(first)..number(end),
    ))
}

#[test]
fn seeds_keep_every_promise() {
    crate::simulation::log_if_asked();
    let (mut total, mut failures) = (Tally::default(), Vec::new());
    for seed in chosen_seeds().unwrap_or(QUICK_SEEDS) {
        match play(seed, None) {
            Ok(tally) => total.add(tally),
            Err(failure) => {
                eprintln!("{failure}");
                failures.push(seed);
            }
        }
    }
    println!("{total:#?}");
    assert!(failures.is_empty(), "these seeds failed: {failures:?}");
    if chosen_seeds().is_none() {
        let jobs = [
            "catch-up",
            "convert",
            "defragment",
            "demote",
            "grow",
            "promote",
            "replace",
            "scrub",
            "shrink",
        ];
        assert!(total.cuts_by_job.keys().eq(jobs), "the power was not cut during every job");
        assert_eq!(total.cuts_by_code.len(), CODES.len());
        assert!(total.cuts_during_recovery > 0 && total.probes_with_loss > 0 && total.outages > 0);
        assert!(total.restores > total.foreign_restores && total.foreign_restores > 0);
        assert!(
            total.rollbacks > 0
                && total.files_removed > 0
                && total.fillings > 0
                && total.floods > 0
        );
        assert!(
            total.cuts_by_situation.len() == 8
                && total.encryptions > 0
                && total.probes_without_three > 0
        );
    }
}

#[test]
fn a_seed_replays_exactly() {
    let first = play(1, None).unwrap();
    assert_eq!(play(1, None).unwrap(), first);
    assert_ne!(play(5, None).unwrap().fingerprint, first.fingerprint);
}

#[test]
fn leaving_out_any_kind_of_sync_is_caught() {
    let omissions = [
        Omission::Files("label"),
        Omission::Files("catalog/log"),
        Omission::Files("catalog/pages"),
        Omission::Files("catalog/encrypted-pages"),
        Omission::Files("segments"),
        Omission::Directory(""),
        Omission::Directory("catalog"),
        Omission::Directory("segments"),
        Omission::Directory("segments/"),
    ];
    for omission in omissions {
        let failure = QUICK_SEEDS.into_iter().find_map(|seed| play(seed, Some(omission)).err());
        println!(
            "{omission:?} is caught by {}",
            failure.unwrap_or_else(|| panic!("{omission:?} is not caught"))
        );
    }
}
