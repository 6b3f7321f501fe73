//! The patterns of `--exclude`, which have the same meaning as in rsync.
//!
//! Names are bytes, and so are patterns. Matching accepts time in proportion to the length of the
//! pattern times the length of the path, however many stars there are.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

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
}

#[derive(Clone)]
pub(crate) struct Pattern {
    text: OsString,
    tokens: Vec<Token>,
    /// Whether the pattern matches only from the top of a source.
    is_anchored: bool,
    only_directories: bool,
}

#[derive(Clone)]
enum Token {
    Byte(u8),
    /// `?` or `[...]`, as the bytes that it matches.
    Class(Vec<u8>),
    /// `*`, which stops at a slash.
    Star,
    /// `**`.
    DoubleStar,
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
        let is_anchored = body.starts_with(b"/");
        let mut body = &body[usize::from(is_anchored)..];
        // This also matches at the top, where no slash comes before the name.
        if !is_anchored && let Some(rest) = body.strip_prefix(b"**/") {
            body = rest;
        }
        if body.is_empty() {
            return Err(BadPattern::Empty);
        }
        // A backslash is an ordinary character in a pattern with no wildcard.
        let tokens = match whole.iter().any(|byte| b"*?[".contains(byte)) {
            true => tokenize(body)?,
            false => body.iter().copied().map(Token::Byte).collect(),
        };
        Ok(Self { text, tokens, is_anchored, only_directories })
    }

    pub fn text(&self) -> &OsString {
        &self.text
    }

    /// `path` leads from the top of a source, and has no slash at either end.
    pub fn matches(&self, path: &[u8], is_directory: bool) -> bool {
        if self.only_directories && !is_directory {
            return false;
        }
        // For each position in the path, whether the tokens so far can end there.
        let starts = path.iter().map(|byte| *byte == b'/' && !self.is_anchored);
        let mut reached: Vec<_> = std::iter::once(true).chain(starts).collect();
        for token in &self.tokens {
            if let Token::Star | Token::DoubleStar = token {
                for (index, byte) in path.iter().enumerate() {
                    reached[index + 1] |= reached[index] && token.accepts(*byte);
                }
            } else {
                for (index, byte) in path.iter().enumerate().rev() {
                    reached[index + 1] = reached[index] && token.accepts(*byte);
                }
                reached[0] = false;
            }
        }
        reached[path.len()]
    }
}

impl Token {
    fn accepts(&self, byte: u8) -> bool {
        match self {
            Self::Byte(own) => byte == *own,
            Self::Class(members) => byte != b'/' && members.binary_search(&byte).is_ok(),
            Self::Star => byte != b'/',
            Self::DoubleStar => true,
        }
    }
}

fn tokenize(mut rest: &[u8]) -> Result<Vec<Token>, BadPattern> {
    let mut tokens = Vec::new();
    loop {
        let (token, tail) = match rest {
            [] => return Ok(tokens),
            [b'*', b'*', tail @ ..] => (Token::DoubleStar, tail),
            [b'*', tail @ ..] => (Token::Star, tail),
            [b'?', tail @ ..] => (Token::Class((0..=u8::MAX).collect()), tail),
            [b'[', tail @ ..] => class(tail)?,
            [b'\\', byte, tail @ ..] | [byte, tail @ ..] => (Token::Byte(*byte), tail),
        };
        tokens.push(token);
        rest = tail;
    }
}

/// Reads what follows a `[`, and returns what follows its `]`.
fn class(text: &[u8]) -> Result<(Token, &[u8]), BadPattern> {
    let is_negated = matches!(text, [b'!' | b'^', ..]);
    let (mut rest, mut listed) = (&text[usize::from(is_negated)..], [false; 256]);
    loop {
        if let Some(tail) = rest.strip_prefix(b"[:")
            && let Some(end) = tail.windows(2).position(|pair| pair == b":]")
        {
            let is_member = named_class(&tail[..end]).ok_or(BadPattern::UnknownClass)?;
            (0..=u8::MAX).filter(is_member).for_each(|byte| listed[usize::from(byte)] = true);
            rest = &tail[end + 2..];
        } else {
            let (first, tail) = member(rest)?;
            let (last, tail) = match tail {
                [b'-', end @ ..] if !end.starts_with(b"]") => member(end)?,
                _ => (first, tail),
            };
            (first..=last).for_each(|byte| listed[usize::from(byte)] = true);
            rest = tail;
        }
        if let Some(tail) = rest.strip_prefix(b"]") {
            let members = (0..=u8::MAX).filter(|byte| listed[usize::from(*byte)] != is_negated);
            return Ok((Token::Class(members.collect()), tail));
        }
    }
}

fn member(text: &[u8]) -> Result<(u8, &[u8]), BadPattern> {
    match text {
        [b'\\', byte, tail @ ..] | [byte, tail @ ..] => Ok((*byte, tail)),
        [] => Err(BadPattern::OpenBracket),
    }
}

fn named_class(name: &[u8]) -> Option<fn(&u8) -> bool> {
    Some(match name {
        b"alnum" => u8::is_ascii_alphanumeric,
        b"alpha" => u8::is_ascii_alphabetic,
        b"blank" => |byte| b" \t".contains(byte),
        b"cntrl" => u8::is_ascii_control,
        b"digit" => u8::is_ascii_digit,
        b"graph" => u8::is_ascii_graphic,
        b"lower" => u8::is_ascii_lowercase,
        b"print" => |byte| (b' '..=b'~').contains(byte),
        b"punct" => u8::is_ascii_punctuation,
        b"space" => |byte| b" \t\n\x0b\x0c\r".contains(byte),
        b"upper" => u8::is_ascii_uppercase,
        b"xdigit" => u8::is_ascii_hexdigit,
        _ => return None,
    })
}
