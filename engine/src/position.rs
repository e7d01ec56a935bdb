//! Places in a channel, and their form as text.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::history::SortKey;
use crate::{Error, ErrorKind, as_text};

/// A place in a channel. Every device sorts the messages it shares with others in the same way.
///
/// It can be kept as text, with `to_string` and `parse` or with serde. That text has no meaning to an app, and does not sort.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(pub(crate) Section, pub(crate) Vec<u8>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Section {
    Placed,
    /// Messages of the group whose channel cannot be told, since their checkpoint is missing.
    Unplaced,
    Queued,
}

impl Section {
    /// The letter that a position starts with as text, and how many bytes follow in hex. A new form takes a new letter.
    fn form(self) -> (char, usize) {
        match self {
            Self::Placed => ('p', SortKey::LEN),
            Self::Unplaced => ('u', SortKey::LEN),
            Self::Queued => ('q', size_of::<ampoule_journal::MessageId>()),
        }
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.0.form().0, hex::encode(&self.1))
    }
}

impl fmt::Debug for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Position({self})")
    }
}

impl FromStr for Position {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = |section: Section| {
            let (letter, len) = section.form();
            let mut bytes = vec![0; len];
            hex::decode_to_slice(text.strip_prefix(letter)?, &mut bytes).ok()?;
            Some(Self(section, bytes))
        };
        let parsed =
            [Section::Placed, Section::Unplaced, Section::Queued].into_iter().find_map(parse);
        parsed.ok_or_else(|| ErrorKind::InvalidInput.because("that is not a position in a channel"))
    }
}

impl Serialize for Position {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        as_text::serialize(self, to)
    }
}

impl<'de> Deserialize<'de> for Position {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        as_text::deserialize(from)
    }
}
