//! The tree of an Artipoint statement, and how it is printed.

use std::fmt::{self, Write};

use ampoule_jose::Object;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::Time;

/// One statement. Parsing what it prints gives the same tree.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Statement {
    /// Its id, which is also the id of what it declares.
    pub uuid: Uuid,
    /// Who it says wrote it. Only the envelope's signature says who did.
    pub author: Author,
    /// When it says it was written.
    pub time: Time,
    /// What it says.
    pub body: Body,
}

/// The author that a statement names.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Author {
    /// The id of an identity.
    Uuid(Uuid),
    /// An e-mail address or a URN.
    Address(String),
}

/// What a statement says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    /// An instantiation, or with a link a construction.
    Declare {
        /// The new thing.
        node: Node,
        /// Its first attributes.
        attributes: Vec<Attribute>,
        /// How it relates to others.
        link: Option<Link>,
    },
    /// Changes the attributes of a thing.
    Annotate(Uuid, Vec<Attribute>),
    /// Relates a thing to others.
    Connect(Uuid, Link),
}

/// A thing that a statement declares.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    /// Its type, such as `certificate`.
    pub kind: String,
    /// Its name for people.
    pub label: String,
    /// Its content.
    pub payload: Value,
}

/// One change to one attribute.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attribute {
    /// Which attribute.
    pub key: String,
    /// How it changes.
    pub operator: Operator,
    /// By what.
    pub value: Value,
}

/// How an attribute's set of values changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Operator {
    /// `:=` replaces every value. The empty string clears them.
    Assign,
    /// `+`
    Add,
    /// `-`
    Remove,
    /// `=` declares an alias, and has no effect here.
    Alias,
}

/// A verb and the things it points to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    /// Such as `supports`.
    pub verb: String,
    /// Never empty.
    pub targets: Vec<Uuid>,
}

/// A payload, or the value of an attribute.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Value {
    /// Not allowed as a payload.
    Uuid(Uuid),
    /// Not allowed as a payload.
    Bool(bool),
    /// A string.
    Text(String),
    /// An integer.
    Integer(i64),
    /// A byte string. Never empty.
    Bytes(Vec<u8>),
    /// The text from `{` to its `}`, unchecked. It occurs only after a prefix.
    Object(String),
    /// A value after a prefix such as `json:` or `uri:`.
    Prefixed(String, Box<Value>),
}

impl Attribute {
    /// `key := value`
    pub fn assign(key: &str, value: impl Into<Value>) -> Self {
        Self { key: key.to_owned(), operator: Operator::Assign, value: value.into() }
    }

    /// `key + value`
    pub fn add(key: &str, value: impl Into<Value>) -> Self {
        Self { operator: Operator::Add, ..Self::assign(key, value) }
    }
}

impl Value {
    /// The string, with or without a prefix.
    pub fn text(&self) -> Option<&str> {
        if let Self::Text(text) = self.bare() { Some(text) } else { None }
    }

    /// The byte string, with or without a prefix.
    pub fn bytes(&self) -> Option<&[u8]> {
        if let Self::Bytes(bytes) = self.bare() { Some(bytes) } else { None }
    }

    /// The UUID, bare or quoted.
    pub fn uuid(&self) -> Option<Uuid> {
        if let Self::Uuid(uuid) = self { Some(*uuid) } else { self.text()?.parse().ok() }
    }

    /// The object, if it is JSON that can be read in only one way.
    pub fn json(&self) -> Option<Object> {
        if let Self::Object(text) = self.bare() {
            Object::parse(text.as_bytes()).ok()
        } else {
            None
        }
    }

    fn bare(&self) -> &Self {
        if let Self::Prefixed(_, value) = self { value } else { self }
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl From<String> for Value {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl From<Object> for Value {
    fn from(json: Object) -> Self {
        Self::Prefixed("json".to_owned(), Box::new(Self::Object(json.to_string())))
    }
}

impl fmt::Display for Statement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{}, {}, {}, ", self.uuid, self.author, self.time)?;
        let (attributes, link) = match &self.body {
            Body::Declare { node, attributes, link } => {
                write!(f, "[{}, {}, {}]", Quoted(&node.kind), Quoted(&node.label), node.payload)?;
                (attributes.as_slice(), link.as_ref())
            }
            Body::Annotate(target, attributes) => {
                target.fmt(f).map(|()| (&attributes[..], None))?
            }
            Body::Connect(source, link) => source.fmt(f).map(|()| (&[][..], Some(link)))?,
        };
        if !attributes.is_empty() {
            write!(f, " . ({})", List(attributes))?;
        }
        if let Some(Link { verb, targets }) = link {
            write!(f, " {verb} {{{}}}", List(targets))?;
        }
        f.write_str("];\n")
    }
}

impl fmt::Display for Author {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Uuid(uuid) => uuid.fmt(f),
            Self::Address(address) => f.write_str(address),
        }
    }
}

impl fmt::Display for Attribute {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let operator = match self.operator {
            Operator::Assign => ":=",
            Operator::Add => "+",
            Operator::Remove => "-",
            Operator::Alias => "=",
        };
        write!(f, "{} {operator} {}", self.key, self.value)
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Uuid(uuid) => uuid.fmt(f),
            Self::Bool(value) => value.fmt(f),
            Self::Text(text) => Quoted(text).fmt(f),
            Self::Integer(value) => value.fmt(f),
            Self::Bytes(bytes) => write!(f, "0x{}", hex::encode(bytes)),
            Self::Object(text) => f.write_str(text),
            Self::Prefixed(prefix, value) => write!(f, "{prefix}:{value}"),
        }
    }
}

struct Quoted<'a>(&'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_char('"')?;
        self.0.chars().try_for_each(|c| match c {
            '"' | '\\' => write!(f, "\\{c}"),
            _ if c.is_control() => write!(f, "\\u{:04x}", u32::from(c)),
            _ => f.write_char(c),
        })?;
        f.write_char('"')
    }
}

struct List<'a, T>(&'a [T]);

impl<T: fmt::Display> fmt::Display for List<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let separators = std::iter::once("").chain(std::iter::repeat(", "));
        separators.zip(self.0).try_for_each(|(separator, item)| write!(f, "{separator}{item}"))
    }
}
