//! Keeps a fault that repeats from flooding the log.
//!
//! Lines are counted by the statement that logs them, and within that by their words, ignoring
//! numbers and paths. So a flood of one kind does not hide the first line of another. Memory is
//! bounded, because the program has a fixed number of statements, and each remembers only the lines
//! that it let pass.

use std::collections::{BTreeMap, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant};

use log::Level;

pub(crate) const PERIOD: Duration = Duration::from_secs(60);

/// How many lines with the same words pass in a period.
const SIMILAR_LINES: u32 = 20;

/// How many lines of one statement pass in a period, whatever their words.
const STATEMENT_LINES: u32 = 200;

/// A module and a line of the program, and a level.
type Statement = (&'static str, Option<u32>, Level);

#[derive(Default)]
pub(crate) struct RateLimit {
    /// When each statement's period began, and how many lines have passed since, by their words.
    windows: HashMap<Statement, (Instant, HashMap<u64, u32>)>,
    /// How many lines of each statement were suppressed, and the last of them.
    pub suppressed: BTreeMap<Statement, (u64, String)>,
}

impl RateLimit {
    /// Returns whether the line is to be written.
    pub fn admit(&mut self, statement: Statement, text: String, now: Instant) -> bool {
        let (since, passed) = self.windows.entry(statement).or_insert((now, HashMap::new()));
        if now.duration_since(*since) >= PERIOD {
            (*since, *passed) = (now, HashMap::new());
        }
        let words = hash_of_words(&text);
        let similar = passed.get(&words).copied().unwrap_or(0);
        if similar < SIMILAR_LINES && passed.values().sum::<u32>() < STATEMENT_LINES {
            passed.insert(words, similar + 1);
            return true;
        }
        let (count, last) = self.suppressed.entry(statement).or_default();
        (*count, *last) = (*count + 1, text);
        false
    }
}

fn hash_of_words(text: &str) -> u64 {
    let varies = |letter: char| letter.is_ascii_digit() || letter == '/';
    let mut hasher = DefaultHasher::new();
    text.split(' ').filter(|word| !word.contains(varies)).for_each(|word| word.hash(&mut hasher));
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes(limit: &mut RateLimit, line: u32, text: &str, now: Instant) -> bool {
        limit.admit(("", Some(line), Level::Info), text.to_owned(), now)
    }

    #[test]
    fn lines_that_differ_in_a_number_or_path_are_counted_and_hide_no_others() {
        let (mut limit, now) = (RateLimit::default(), Instant::now());
        let line = |number| format!("block {number} of /disks/{number} is bad");
        let passed = (0..1000).filter(|number| passes(&mut limit, 1, &line(*number), now)).count();
        assert_eq!(passed, 20);
        assert!(passes(&mut limit, 1, "backend /disks/a is lost", now));
        assert!(passes(&mut limit, 2, &line(0), now));
        assert!(passes(&mut limit, 1, &line(0), now + PERIOD));

        assert_eq!(Vec::from_iter(limit.suppressed.into_values()), [(980, line(999))]);
    }

    #[test]
    fn lines_that_all_differ_are_limited_too_and_take_bounded_memory() {
        let (mut limit, now) = (RateLimit::default(), Instant::now());
        let passed = (1..1000).filter(|length| passes(&mut limit, 1, &"x".repeat(*length), now));
        assert_eq!(passed.count(), 200);
        assert!(limit.windows.values().all(|(_, passed)| passed.len() <= 200));
    }
}
