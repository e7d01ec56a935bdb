//! The Artipoint grammar. It needs no recursion, and takes time in proportion to its input.

mod token;

use uuid::Uuid;

use crate::{Attribute, Author, Body, Link, Node, Operator, Statement, Time, Value};
use token::Cursor;

/// The longest sequence, so that its envelope fits in an ALSP entry.
pub const MAX_SEQUENCE_LEN: usize = 512 * 1024;

/// The most statements in a sequence, attributes in a list, and UUIDs in a set.
const MAX_ITEMS: usize = 4096;

/// Where a sequence breaks the grammar. It never quotes the text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}, column {column}: expected {expected}")]
#[non_exhaustive]
pub struct SyntaxError {
    /// The line, counted from 1.
    pub line: usize,
    /// The column, in characters, counted from 1.
    pub column: usize,
    /// What should have been there.
    pub expected: &'static str,
}

type Parsed<T> = Result<T, SyntaxError>;

/// Parses an articulation sequence: one or more statements in plain UTF-8.
pub fn parse(bytes: &[u8]) -> Result<Vec<Statement>, SyntaxError> {
    if bytes.len() > MAX_SEQUENCE_LEN {
        return Err(Cursor::new("").error("a sequence of at most 512 KiB"));
    }
    let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    let mut cursor = Cursor::new(valid);
    match valid.chars().next() {
        Some('\u{1e}' | '\u{1f}') => {
            return Err(cursor.error("text; the binary forms are not supported"));
        }
        Some('\u{feff}') => return Err(cursor.error("UTF-8 without a byte order mark")),
        _ => {}
    }
    if let Some(at) = valid.find('\0') {
        return Err(cursor.advance(at).error("text without NUL"));
    }
    if valid.len() < bytes.len() {
        return Err(cursor.advance(valid.len()).error("UTF-8"));
    }
    let mut statements = Vec::new();
    while statements.is_empty() || cursor.peek().is_some() {
        if statements.len() == MAX_ITEMS {
            return Err(cursor.error("at most 4096 statements"));
        }
        statements.push(cursor.statement()?);
    }
    Ok(statements)
}

impl Cursor<'_> {
    fn statement(&mut self) -> Parsed<Statement> {
        self.expect("[", "`[`, which starts a statement")?;
        let uuid = self.required_uuid()?;
        let author = self.comma()?.author()?;
        let time = self.comma()?.time()?;
        let mut body = self.comma()?.body()?;
        self.expect("]", "`]`, which ends the statement")?;
        if let Body::Declare { link: link @ None, .. } = &mut body {
            *link = self.link()?;
        }
        self.eat(";");
        Ok(Statement { uuid, author, time, body })
    }

    fn author(&mut self) -> Parsed<Author> {
        let start = self.skip_space().clone();
        let run = self.name(|c| c.is_ascii_alphanumeric() || b"_.+%@:/-".contains(&c))?;
        match token::uuid(run) {
            Some(uuid) => Ok(Author::Uuid(uuid)),
            None if run.contains(['@', ':']) => Ok(Author::Address(run.to_owned())),
            None => Err(start.error("an author: a UUID or an address")),
        }
    }

    fn time(&mut self) -> Parsed<Time> {
        let start = self.skip_space().clone();
        let run = self.run(|c| c.is_ascii_digit() || b"-:.TtZz".contains(&c));
        Time::parse(run).ok_or_else(|| start.error("a time in UTC, such as 2026-01-31T08:05:09Z"))
    }

    fn body(&mut self) -> Parsed<Body> {
        if self.eat("[") {
            let kind =
                if self.peek() == Some(b'"') { self.quoted_type()? } else { self.type_name()? };
            let label = self.comma()?.string()?;
            let payload = self.comma()?.payload()?;
            self.expect("]", "`]`, which ends the node")?;
            let node = Node { kind, label, payload };
            return Ok(Body::Declare { node, attributes: self.attributes()?, link: self.link()? });
        }
        let subject =
            self.uuid().ok_or_else(|| self.error("a body: a node in `[ ]`, or a UUID"))?;
        if self.peek() == Some(b'.') {
            return Ok(Body::Annotate(subject, self.attributes()?));
        }
        let link = self.link()?.ok_or_else(|| self.error("`.` and attributes, or a verb"))?;
        Ok(Body::Connect(subject, link))
    }

    fn attributes(&mut self) -> Parsed<Vec<Attribute>> {
        let mut attributes = Vec::new();
        if !self.eat(".") {
            return Ok(attributes);
        }
        self.expect("(", "`(`")?;
        loop {
            if attributes.len() == MAX_ITEMS {
                return Err(self.error("at most 4096 attributes"));
            }
            let (key, operator) = (self.key()?, self.operator()?);
            attributes.push(Attribute { key, operator, value: self.value()? });
            let more = self.eat(",");
            if self.eat(")") {
                return Ok(attributes);
            } else if !more {
                return Err(self.error("`,` or `)`"));
            }
        }
    }

    fn operator(&mut self) -> Parsed<Operator> {
        let operators = [
            (":=", Operator::Assign),
            ("+", Operator::Add),
            ("-", Operator::Remove),
            ("=", Operator::Alias),
        ];
        let found = operators.into_iter().find(|(token, _)| self.eat(token));
        found.map(|(_, operator)| operator).ok_or_else(|| self.error("`:=`, `+`, `-` or `=`"))
    }

    fn link(&mut self) -> Parsed<Option<Link>> {
        if !self.peek().is_some_and(|c| c.is_ascii_alphabetic()) {
            return Ok(None);
        }
        let verb = self.name(|c| c.is_ascii_alphanumeric())?.to_owned();
        self.expect("{", "`{`")?;
        let mut targets = vec![self.required_uuid()?];
        while self.eat(",") {
            if targets.len() == MAX_ITEMS {
                return Err(self.error("at most 4096 UUIDs"));
            }
            targets.push(self.required_uuid()?);
        }
        self.expect("}", "`,` or `}`")?;
        Ok(Some(Link { verb, targets }))
    }

    fn value(&mut self) -> Parsed<Value> {
        let mut ahead = self.clone();
        if let Some(uuid) = ahead.uuid()
            && !ahead.rest().starts_with(|c: char| c.is_ascii_alphanumeric() || c == ':')
        {
            *self = ahead;
            return Ok(Value::Uuid(uuid));
        }
        if self.clone().prefix()?.is_none()
            && let Some(value) =
                [true, false].into_iter().find(|value| self.eat(&value.to_string()))
        {
            return Ok(Value::Bool(value));
        }
        self.payload()
    }

    fn payload(&mut self) -> Parsed<Value> {
        let prefix = self.prefix()?;
        let value = match self.peek() {
            Some(b'"') => Value::Text(self.string()?),
            Some(b'{') if prefix.is_some() => Value::Object(self.object()?),
            _ => self.scalar()?,
        };
        Ok(match prefix {
            Some(prefix) => Value::Prefixed(prefix, Box::new(value)),
            None => value,
        })
    }

    fn required_uuid(&mut self) -> Parsed<Uuid> {
        self.uuid().ok_or_else(|| self.error("a UUID"))
    }

    fn comma(&mut self) -> Parsed<&mut Self> {
        self.expect(",", "`,`").map(|()| self)
    }
}
