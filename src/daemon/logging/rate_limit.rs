//! Keeps a fault that repeats from flooding the log.
//!
//! Lines are counted by the statement that logs them, and within that by their words, ignoring
//! numbers and paths. So a flood of one kind does not hide the first line of another. Memory is
//! bounded, because the program has a fixed number of statements, and each remembers only the lines
//! that it let pass.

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
    windows: HashMap<Statement, Window>,
    suppressed: BTreeMap<Statement, Suppressed>,
}

/// The lines of one statement that have passed in this period.
struct Window {
    since: Instant,
    lines: u32,
    lines_by_words: HashMap<u64, u32>,
}

/// The lines of one statement that were suppressed.
pub(crate) struct Suppressed {
    pub count: u64,
    pub level: Level,
    pub target: String,
    pub last: String,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Verdict {
    Write,
    /// The first line to be suppressed since the counts were last taken.
    SuppressFirst,
    Suppress,
}

impl RateLimit {
    pub fn check(&mut self, record: &Record<'_>, text: String, now: Instant) -> Verdict {
        let statement = (record.file_static(), record.line(), record.level());
        if self.windows.entry(statement).or_insert_with(|| Window::new(now)).admit(&text, now) {
            return Verdict::Write;
        }
        let is_first = self.suppressed.is_empty();
        let count = self.suppressed.get(&statement).map_or(0, |entry| entry.count) + 1;
        let (level, target) = (record.level(), record.target().to_owned());
        self.suppressed.insert(statement, Suppressed { count, level, target, last: text });
        if is_first { Verdict::SuppressFirst } else { Verdict::Suppress }
    }

    pub fn take_suppressed(&mut self) -> Vec<Suppressed> {
        std::mem::take(&mut self.suppressed).into_values().collect()
    }
}

impl Window {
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
        limit.check(&record, text.to_owned(), now) == Verdict::Write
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

        let [entry] = &limit.take_suppressed()[..] else { panic!("not one omission") };
        assert_eq!((entry.count, &entry.last), (980, &line(999)));
        assert!(limit.take_suppressed().is_empty());
    }

    #[test]
    fn lines_that_all_differ_are_limited_too_and_take_bounded_memory() {
        let (mut limit, now) = (RateLimit::default(), Instant::now());
        let passed = (1..1000).filter(|length| passes(&mut limit, 1, &"x".repeat(*length), now));
        assert_eq!(passed.count(), 200);
        assert!(limit.windows.values().all(|window| window.lines_by_words.len() <= 200));
    }
}
