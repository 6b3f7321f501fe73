//! Reading arbitrary bytes as a list of small changes to something valid.

use super::specimen::Rows;

/// More would only bury one another.
const MOST_EDITS: usize = 12;

#[derive(Clone, Copy)]
pub(super) struct Edit {
    /// Picks what is changed.
    pub(super) target: u8,
    position: u8,
    verb: u8,
    value: u8,
}

impl Edit {
    pub(super) fn all(bytes: &[u8]) -> impl Iterator<Item = Self> {
        let edit =
            |&[target, position, verb, value]: &[u8; 4]| Self { target, position, verb, value };
        bytes.as_chunks().0.iter().take(MOST_EDITS).map(edit)
    }

    pub(super) fn apply(self, bytes: &mut Vec<u8>) {
        let at = usize::from(self.position) % bytes.len().max(1);
        let number_len =
            bytes[at..].iter().position(|byte| *byte < 0x80).map_or(0, |last| last + 1);
        let number = |number: u64| postcard::to_stdvec(&number).expect("a number is plain data");
        let shift = self.value % 64;
        let (removed, inserted) = match self.verb % 8 {
            0 | 1 => (1, vec![self.value]),
            2 => (0, vec![self.value]),
            3 => (usize::from(self.value), Vec::new()),
            4 => (8, vec![self.value; 8]),
            5 => (number_len, number(1 << shift)),
            6 => (number_len, number(u64::MAX >> shift)),
            _ => (number_len, number(self.value.into())),
        };
        bytes.splice(at..bytes.len().min(at + removed), inserted);
    }

    pub(super) fn apply_to_some_row(self, rows: &mut Rows) {
        let Some(mut key) = rows.keys().nth(usize::from(self.target) % rows.len().max(1)).cloned()
        else {
            return;
        };
        let mut value = rows[&key].clone();
        match self.verb / 8 % 8 {
            0 => value = None,
            1 => self.apply(&mut key),
            2 => {
                rows.remove(&key);
                self.apply(&mut key);
            }
            _ => self.apply(value.get_or_insert_default()),
        }
        rows.insert(key, value);
    }
}
