//! The patterns of `--exclude`, which have the same meaning as in rsync.
//!
//! Each is translated to a regular expression over bytes, since names need not be UTF-8. Matching takes
//! time in proportion to the length of the pattern times that of the path, however many stars there are.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use regex::bytes::Regex;

/// The names that may stand in `[:name:]`.
const NAMED_CLASSES: [&str; 12] = [
    "alnum", "alpha", "blank", "cntrl", "digit", "graph", "lower", "print", "punct", "space",
    "upper", "xdigit",
];

#[derive(Debug, thiserror::Error)]
pub(crate) enum BadPattern {
    #[error("it is empty")]
    Empty,
    #[error("it has a [ with no ]; write \\[ for the character itself")]
    OpenBracket,
    #[error("it names a class of characters that does not exist")]
    UnknownClass,
    #[error("it is a filter rule, and only patterns are taken; write [+] or [-] for the character")]
    Rule,
    #[error("it is too long")]
    TooLong,
}

#[derive(Clone)]
pub(crate) struct Pattern {
    pub text: OsString,
    regex: Regex,
    only_directories: bool,
}

impl Pattern {
    pub fn new(text: OsString) -> Result<Self, BadPattern> {
        let whole = text.as_bytes();
        if whole.starts_with(b"+ ") || whole.starts_with(b"- ") {
            return Err(BadPattern::Rule);
        }
        // `name/***` is a directory and all below it, which is what excluding a directory does.
        let directory = whole.strip_suffix(b"/***").or(whole.strip_suffix(b"/"));
        let (body, only_directories) = (directory.unwrap_or(whole), directory.is_some());
        let (start, body) = match body {
            [b'/', rest @ ..] => ("^", rest),
            // `**/` also matches at the top, where no slash comes before the name.
            [b'*', b'*', b'/', rest @ ..] | rest => ("(?:^|/)", rest),
        };
        if body.is_empty() {
            return Err(BadPattern::Empty);
        }
        // A backslash is an ordinary character in a pattern with no wildcard.
        let body = match whole.iter().any(|byte| b"*?[".contains(byte)) {
            true => translate(body)?,
            false => body.iter().copied().map(literal).collect(),
        };
        let regex = Regex::new(&format!("(?s-u){start}{body}$")).or(Err(BadPattern::TooLong))?;
        Ok(Self { text, regex, only_directories })
    }

    /// `path` leads from the top of a source, and has no slash at either end.
    pub fn matches(&self, path: &[u8], is_directory: bool) -> bool {
        (is_directory || !self.only_directories) && self.regex.is_match(path)
    }
}

fn translate(mut rest: &[u8]) -> Result<String, BadPattern> {
    let mut regex = String::new();
    loop {
        let (part, tail) = match rest {
            [] => return Ok(regex),
            [b'*', b'*', tail @ ..] => (".*".into(), tail),
            [b'*', tail @ ..] => ("[^/]*".into(), tail),
            [b'?', tail @ ..] => ("[^/]".into(), tail),
            [b'[', b'!' | b'^', tail @ ..] => class("^", tail)?,
            [b'[', tail @ ..] => class("", tail)?,
            [b'\\', byte, tail @ ..] | [byte, tail @ ..] => (literal(*byte), tail),
        };
        regex += &part;
        rest = tail;
    }
}

/// Translates the members of a class, and returns what follows its `]`.
fn class<'a>(negation: &str, mut rest: &'a [u8]) -> Result<(String, &'a [u8]), BadPattern> {
    let mut members = String::new();
    loop {
        if let Some(tail) = rest.strip_prefix(b"[:")
            && let Some(end) = tail.windows(2).position(|pair| pair == b":]")
        {
            let name = NAMED_CLASSES.iter().find(|name| *name.as_bytes() == tail[..end]);
            members += &format!("[:{}:]", name.ok_or(BadPattern::UnknownClass)?);
            rest = &tail[end + 2..];
        } else {
            let (first, tail) = member(rest)?;
            let (last, tail) = match tail {
                [b'-', end @ ..] if !end.starts_with(b"]") => member(end)?,
                _ => (first, tail),
            };
            members.extend((first..=last).map(literal));
            rest = tail;
        }
        if let Some(tail) = rest.strip_prefix(b"]") {
            // No class matches a slash. It is also listed, since `[z-a]` has no other member.
            return Ok((format!("[[{negation}/{members}]--/]"), tail));
        }
    }
}

fn member(text: &[u8]) -> Result<(u8, &[u8]), BadPattern> {
    match text {
        [b'\\', byte, tail @ ..] | [byte, tail @ ..] => Ok((*byte, tail)),
        [] => Err(BadPattern::OpenBracket),
    }
}

fn literal(byte: u8) -> String {
    format!(r"\x{byte:02x}")
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;

    use super::*;

    #[test]
    fn no_byte_has_the_meaning_that_it_has_in_a_regular_expression() {
        for (pattern, matching, other) in [
            (&b"a.(b|c)+$"[..], &b"x/a.(b|c)+$"[..], &b"a.b"[..]),
            (b"a**b", b"a\n\xff/b", b"a/b\n"),
            (b"\xff?", b"\xff\xfe", b"\xff/"),
            (b"[a&&b~~]", b"&", b"c"),
            (b"a[!z-a]b", b"a\xffb", b"a/b"),
            (b"[z-a[:upper:]]", b"Q", b"z"),
        ] {
            let pattern = Pattern::new(OsStr::from_bytes(pattern).into()).unwrap();
            assert!(pattern.matches(matching, false), "{:?}", pattern.text);
            assert!(!pattern.matches(other, false), "{:?}", pattern.text);
        }
        assert!(!Pattern::new("a[z-a]".into()).unwrap().matches(b"a/", false));
    }
}
