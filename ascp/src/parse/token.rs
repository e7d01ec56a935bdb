//! The tokens of the Artipoint grammar. The same characters can start several kinds of token, so the
//! parser asks for the kind that is allowed at its position.

use uuid::Uuid;

use super::{Parsed, SyntaxError};
use crate::Value;

/// The longest type, key, verb, prefix or author.
const MAX_NAME_LEN: usize = 320;

/// The deepest nesting inside an object.
const MAX_NESTING: usize = 64;

#[derive(Clone)]
pub(super) struct Cursor<'a> {
    text: &'a str,
    at: usize,
}

impl<'a> Cursor<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Self { text, at: 0 }
    }

    pub(super) fn error(&self, expected: &'static str) -> SyntaxError {
        let before = &self.text[..self.at];
        let column = before.chars().rev().take_while(|c| *c != '\n').count() + 1;
        SyntaxError { line: before.matches('\n').count() + 1, column, expected }
    }

    pub(super) fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    pub(super) fn advance(&mut self, len: usize) -> &mut Self {
        self.at += len;
        self
    }

    /// Takes the longest run of these ASCII characters.
    pub(super) fn run(&mut self, allowed: impl Fn(u8) -> bool) -> &'a str {
        let rest = self.rest();
        let run = &rest[..rest.bytes().take_while(|c| allowed(*c)).count()];
        self.at += run.len();
        run
    }

    pub(super) fn name(&mut self, allowed: impl Fn(u8) -> bool) -> Parsed<&'a str> {
        let start = self.clone();
        let name = self.run(allowed);
        if name.len() > MAX_NAME_LEN {
            Err(start.error("a name of at most 320 bytes"))
        } else {
            Ok(name)
        }
    }

    pub(super) fn skip_space(&mut self) -> &mut Self {
        self.run(|c| matches!(c, b' ' | b'\t'..=b'\r'));
        self
    }

    pub(super) fn peek(&mut self) -> Option<u8> {
        self.skip_space().rest().bytes().next()
    }

    pub(super) fn eat(&mut self, token: &str) -> bool {
        let found = self.skip_space().rest().starts_with(token);
        self.at += if found { token.len() } else { 0 };
        found
    }

    pub(super) fn expect(&mut self, token: &str, expected: &'static str) -> Parsed<()> {
        if self.eat(token) { Ok(()) } else { Err(self.error(expected)) }
    }

    pub(super) fn uuid(&mut self) -> Option<Uuid> {
        let rest = self.skip_space().rest();
        let (len, uuid) =
            [36, 32].into_iter().find_map(|len| Some((len, uuid(rest.get(..len)?)?)))?;
        self.at += len;
        Some(uuid)
    }

    pub(super) fn type_name(&mut self) -> Parsed<String> {
        if !self.peek().is_some_and(|c| c.is_ascii_alphabetic()) {
            return Err(self.error("a type"));
        }
        self.name(|c| c.is_ascii_alphanumeric() || c == b'.').map(str::to_owned)
    }

    pub(super) fn quoted_type(&mut self) -> Parsed<String> {
        let (start, kind) = (self.clone(), self.string()?);
        if kind.len() > MAX_NAME_LEN {
            Err(start.error("a name of at most 320 bytes"))
        } else {
            Ok(kind)
        }
    }

    pub(super) fn key(&mut self) -> Parsed<String> {
        if !self.peek().is_some_and(|c| c.is_ascii_alphabetic()) {
            return Err(self.error("the key of an attribute"));
        }
        let mut ahead = self.clone();
        let class = ahead.type_name()?;
        let classed = ahead.rest().strip_prefix("::");
        if !classed.is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_alphanumeric())) {
            return self
                .name(|c| c.is_ascii_alphanumeric() || b"_-".contains(&c))
                .map(str::to_owned);
        }
        let name = ahead.advance(2).run(|c| c.is_ascii_alphanumeric() || b"_.@-".contains(&c));
        if class.len() + 2 + name.len() > MAX_NAME_LEN {
            return Err(self.error("a name of at most 320 bytes"));
        }
        *self = ahead;
        Ok(format!("{class}::{name}"))
    }

    pub(super) fn prefix(&mut self) -> Parsed<Option<String>> {
        let mut ahead = self.skip_space().clone();
        let word = ahead.run(|c| c.is_ascii_alphanumeric());
        if !word.starts_with(|c: char| c.is_ascii_alphabetic()) || !ahead.rest().starts_with(':') {
            return Ok(None);
        }
        let prefix = self.name(|c| c.is_ascii_alphanumeric())?.to_owned();
        self.advance(1);
        Ok(Some(prefix))
    }

    pub(super) fn scalar(&mut self) -> Parsed<Value> {
        let start = self.skip_space().clone();
        let bytes = |bytes: Option<Vec<u8>>, expected| {
            bytes
                .filter(|bytes| !bytes.is_empty())
                .map(Value::Bytes)
                .ok_or_else(|| start.error(expected))
        };
        if self.eat("0x") {
            return bytes(
                hex::decode(self.run(|c| c.is_ascii_hexdigit())).ok(),
                "whole bytes of hex",
            );
        }
        if self.eat("0b") {
            let bits = self.run(|c| c == b'0' || c == b'1').as_bytes().chunks(8);
            let byte =
                |bits: &[u8]| (bits.len() == 8).then(|| bits.iter().fold(0, |n, b| n << 1 | b & 1));
            return bytes(bits.map(byte).collect(), "whole bytes of bits");
        }
        self.eat("-");
        let digits = self.run(|c| c.is_ascii_digit());
        match self.text[start.at..self.at].parse() {
            _ if digits.is_empty() => Err(start.error("a value")),
            Ok(value) if digits == "0" || !digits.starts_with('0') => Ok(Value::Integer(value)),
            _ => Err(start.error("an integer of 64 bits, without leading zeros")),
        }
    }

    pub(super) fn string(&mut self) -> Parsed<String> {
        self.expect("\"", "a string")?;
        let mut text = String::new();
        loop {
            match self.rest().chars().next() {
                Some('"') => return self.expect("\"", "`\"`").map(|()| text),
                Some('\\') => text.push(self.escape()?),
                Some(c) if c >= ' ' => {
                    text.push(c);
                    self.advance(c.len_utf8());
                }
                _ => return Err(self.error("`\"`; control characters must be escaped")),
            }
        }
    }

    pub(super) fn object(&mut self) -> Parsed<String> {
        let (rest, mut braces, mut brackets) = (self.rest(), 0, 0usize);
        let (mut quoted, mut hidden) = (false, false);
        for (at, byte) in rest.bytes().enumerate() {
            match byte {
                _ if std::mem::take(&mut hidden) => {}
                b'\\' => hidden = quoted,
                b'"' => quoted = !quoted,
                _ if quoted => {}
                b'{' => braces += 1,
                b'[' => brackets += 1,
                b']' => brackets = brackets.saturating_sub(1),
                b'}' if braces > 1 => braces -= 1,
                b'}' => {
                    self.advance(at + 1);
                    return Ok(rest[..=at].to_owned());
                }
                _ => {}
            }
            if braces + brackets > MAX_NESTING {
                return Err(self.advance(at).error("at most 64 levels of nesting"));
            }
        }
        Err(self.error("an object that ends"))
    }

    fn escape(&mut self) -> Parsed<char> {
        let rest = self.rest();
        let unit = |at: usize| {
            let digits =
                rest.get(at..at + 6)?.strip_prefix("\\u").filter(|d| !d.starts_with('+'))?;
            u16::from_str_radix(digits, 16).ok()
        };
        let simple =
            rest.as_bytes().get(1).and_then(|c| br#""\/bfnrt"#.iter().position(|e| e == c));
        let (escaped, len) = match (simple, unit(0)) {
            (Some(index), _) => ("\"\\/\u{8}\u{c}\n\r\t".chars().nth(index), 2),
            (None, Some(first)) => {
                let escaped = char::decode_utf16([first].into_iter().chain(unit(6))).next();
                let escaped = escaped.and_then(Result::ok).filter(|c| *c != '\0');
                (escaped, escaped.map_or(0, |c| 6 * c.len_utf16()))
            }
            (None, None) => (None, 0),
        };
        let escaped =
            escaped.ok_or_else(|| self.error("a JSON escape of a character other than NUL"))?;
        self.advance(len);
        Ok(escaped)
    }
}

/// A UUID with all its hyphens or with none.
pub(super) fn uuid(text: &str) -> Option<Uuid> {
    Uuid::try_parse(text).ok().filter(|_| matches!(text.len(), 32 | 36))
}
