//! Keeps a fault that repeats from flooding the log.
//!
//! Lines are counted by the statement that logs them, and within that by their words, leaving out
//! numbers and paths. So a flood of one kind does not hide the first line of another. Memory is
//! bounded: there are only so many statements, and each remembers only the lines that it let pass.

use std::collections::{BTreeMap, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant};

use log::{Level, Record};

pub(crate) const PERIOD: Duration = Duration::from_secs(60);

/// How many lines with the same words pass in a period.
const SIMILAR_LINES: u32 = 20;

/// How many lines of one statement pass in a period, whatever their words.
const STATEMENT_LINES: u32 = 200;

/// A file and a line of the program, and a level.
type Statement = (Option<&'static str>, Option<u32>, Level);

#[derive(Default)]
pub(crate) struct RateLimit {
    tallies: HashMap<Statement, Tally>,
    omissions: BTreeMap<Statement, Omission>,
}

/// The lines of one statement that have passed in this period.
struct Tally {
    since: Instant,
    lines: u32,
    lines_by_words: HashMap<u64, u32>,
}

/// The lines of one statement that were left out.
pub(crate) struct Omission {
    pub count: u64,
    pub level: Level,
    pub target: String,
    pub last: String,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Verdict {
    Write,
    /// The first to be left out since the omissions were last taken.
    LeaveOutFirst,
    LeaveOut,
}

impl RateLimit {
    pub fn judge(&mut self, record: &Record<'_>, text: String, now: Instant) -> Verdict {
        let statement = (record.file_static(), record.line(), record.level());
        if self.tallies.entry(statement).or_insert_with(|| Tally::new(now)).admit(&text, now) {
            return Verdict::Write;
        }
        let is_first = self.omissions.is_empty();
        let count = self.omissions.get(&statement).map_or(0, |omission| omission.count) + 1;
        let (level, target) = (record.level(), record.target().to_owned());
        self.omissions.insert(statement, Omission { count, level, target, last: text });
        if is_first { Verdict::LeaveOutFirst } else { Verdict::LeaveOut }
    }

    pub fn take_omissions(&mut self) -> Vec<Omission> {
        std::mem::take(&mut self.omissions).into_values().collect()
    }
}

impl Tally {
    fn new(since: Instant) -> Self {
        Self { since, lines: 0, lines_by_words: HashMap::new() }
    }

    fn admit(&mut self, text: &str, now: Instant) -> bool {
        if now.duration_since(self.since) >= PERIOD {
            *self = Self::new(now);
        }
        if self.lines == STATEMENT_LINES {
            return false;
        }
        let similar = self.lines_by_words.entry(hash_of_words(text)).or_default();
        if *similar == SIMILAR_LINES {
            return false;
        }
        *similar += 1;
        self.lines += 1;
        true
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
        let record = Record::builder().line(Some(line)).build();
        limit.judge(&record, text.to_owned(), now) == Verdict::Write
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

        let [omission] = &limit.take_omissions()[..] else { panic!("not one omission") };
        assert_eq!((omission.count, &omission.last), (980, &line(999)));
        assert!(limit.take_omissions().is_empty());
    }

    #[test]
    fn lines_that_all_differ_are_limited_too_and_take_bounded_memory() {
        let (mut limit, now) = (RateLimit::default(), Instant::now());
        let passed = (1..1000).filter(|length| passes(&mut limit, 1, &"x".repeat(*length), now));
        assert_eq!(passed.count(), 200);
        assert!(limit.tallies.values().all(|tally| tally.lines_by_words.len() <= 200));
    }
}
