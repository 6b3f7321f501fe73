//! Sizes and durations as people type them.
//!
//! Every unit of size is a power of 1024, however it is spelt.

use std::time::Duration;

use crate::backend::shown;

const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/// No timer needs more, and an `Instant` this far ahead cannot overflow.
const MAX_SECONDS: u64 = 10 * 365 * 24 * 60 * 60;

/// Reads a number of bytes, such as `64k`, `64KiB` or `1.5G`, rounding down.
pub(crate) fn parse_size(text: &str) -> Result<u64, String> {
    let invalid =
        || format!("`{}` is not a size; write it like 65536, 64k, 64KiB or 1.5G", shown(text));
    let number = text.trim_end_matches(|letter: char| letter.is_ascii_alphabetic());
    let unit = &text[number.len()..];
    let power = UNITS.iter().position(|name| is_spelling_of(unit, name)).ok_or_else(invalid)?;
    let bytes = scale(number.trim_end_matches(' '), 1 << (10 * power)).ok_or_else(invalid)?;
    u64::try_from(bytes).map_err(|_| too_large(text))
}

/// Reads a number of seconds, such as `5` or `0.5`, to the millisecond.
pub(crate) fn parse_seconds(text: &str) -> Result<Duration, String> {
    let invalid =
        || format!("`{}` is not a number of seconds; write it like 5 or 0.5", shown(text));
    let milliseconds = scale(text, 1000).ok_or_else(invalid)?;
    match u64::try_from(milliseconds).map(Duration::from_millis) {
        Ok(duration) if duration.as_secs() <= MAX_SECONDS => Ok(duration),
        _ => Err(too_large(text)),
    }
}

fn too_large(text: &str) -> String {
    format!("`{}` is too large", shown(text))
}

fn is_spelling_of(typed: &str, unit: &str) -> bool {
    let prefix = unit.trim_end_matches(['i', 'B']);
    [unit, prefix, &format!("{prefix}B")].iter().any(|name| name.eq_ignore_ascii_case(typed))
}

/// Multiplies a decimal by `factor` exactly, then rounds down. A huge result saturates.
fn scale(decimal: &str, factor: u128) -> Option<u128> {
    let (whole, fraction) = decimal.split_once('.').unwrap_or((decimal, "0"));
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|b| b.is_ascii_digit());
    if !is_digits(whole) || !is_digits(fraction) {
        return None;
    }
    let digits = fraction.bytes().rev().map(|digit| u128::from(digit - b'0'));
    let carried = digits.fold(0, |carry, digit| (digit * factor + carry) / 10);
    let whole = whole.parse().unwrap_or(u128::MAX);
    Some(whole.saturating_mul(factor).saturating_add(carried))
}

#[cfg(test)]
mod tests {
    use indicatif::HumanBytes;
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn sizes_are_read_in_every_spelling() {
        for text in ["65536", "65536B", "64k", "64K", "64kb", "64KiB", "64 KiB", "0.0625M"] {
            assert_eq!(parse_size(text), Ok(65536), "{text}");
        }
        assert_eq!(parse_size("1.5G"), Ok(3 << 29));
    }

    #[test]
    fn what_is_no_size_is_refused() {
        for text in ["", "k", "-1", "+1", "1e3", "1.", ".5", "1.2.3", "5iB", "1 2", "64x", "٣"] {
            assert!(parse_size(text).unwrap_err().starts_with(&format!("`{text}` is not a size")));
        }
        for text in ["16E", "18446744073709551616", &"9".repeat(60)] {
            assert_eq!(parse_size(text), Err(too_large(text)));
        }
    }

    #[test]
    fn seconds_may_have_a_fraction() {
        assert_eq!(parse_seconds("0.25"), Ok(Duration::from_millis(250)));
        assert!(parse_seconds("inf").unwrap_err().starts_with("`inf` is not a number of seconds"));
        assert_eq!(parse_seconds("99999999999"), Err(too_large("99999999999")));
    }

    proptest! {
        #[test]
        fn only_text_that_starts_with_a_digit_is_a_quantity(text in "\\PC*|[0-9.]{0,50}[kE]?") {
            let accepted = parse_size(&text).is_ok() || parse_seconds(&text).is_ok();
            prop_assert!(!accepted || text.as_bytes()[0].is_ascii_digit());
        }

        #[test]
        fn a_size_that_is_shown_reads_back_to_its_precision(bits in 0..=u64::MAX / 2, shift in 0..64) {
            let bytes = bits >> shift;
            let read = parse_size(&HumanBytes(bytes).to_string()).unwrap();
            prop_assert!(read.abs_diff(bytes) <= bytes / 190);
        }
    }
}
