//! Identifiers in text: DIDs, TIDs and paths.

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use crate::{Error, PublicKey, Result};

const TID_DIGITS: &[u8; 32] = b"234567abcdefghijklmnopqrstuvwxyz";

/// How far a revision may be ahead of the clock.
const MAX_LEAD: Duration = Duration::from_secs(5 * 60);

/// An account's identifier.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Did(String);

/// A revision: microseconds since 1970, and ten bits that tell clocks apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tid(pub(crate) u64);

/// Where a record lies: a collection's NSID, a slash and a record key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Path(String);

impl Did {
    /// Its text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn of_key(key: &PublicKey) -> Self {
        Self(key.to_string())
    }
}

impl FromStr for Did {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parts = text.strip_prefix("did:").and_then(|rest| rest.split_once(':'));
        let is_valid = parts.is_some_and(|(method, id)| {
            consists_of(method.as_bytes(), 2048, |byte| byte.is_ascii_lowercase())
                && consists_of(id.as_bytes(), 2048, |it| {
                    it.is_ascii_alphanumeric() || b"._:%-".contains(&it)
                })
        });
        let is_valid = is_valid && text.len() <= 2048 && !text.ends_with([':', '%']);
        is_valid.then(|| Self(text.to_owned())).ok_or(Error::Malformed("a DID"))
    }
}

impl Tid {
    /// The revision for `now`, or the one just after `last` if the clock has not passed `last`.
    pub fn next(last: Option<Self>, now: SystemTime) -> Self {
        Self((micros(now) << 10).max(last.map_or(0, |last| last.0.saturating_add(1))))
    }

    /// The time that it claims.
    pub fn time(self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_micros(self.0 >> 10)
    }

    /// Refuses a revision that is too far in the future. It would make every honest one after it look like a rollback.
    pub(crate) fn check(self, now: SystemTime) -> Result<()> {
        if self.time() > now + MAX_LEAD { Err(Error::FutureRevision) } else { Ok(()) }
    }
}

impl FromStr for Tid {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let number = text.bytes().try_fold(0u64, |number, digit| {
            let value = TID_DIGITS.iter().position(|it| *it == digit)?;
            Some(number.checked_mul(32)? + value as u64)
        });
        number.filter(|_| text.len() == 13).map(Self).ok_or(Error::Malformed("a TID"))
    }
}

impl fmt::Display for Tid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digit = |place: u32| char::from(TID_DIGITS[(self.0 >> (5 * place)) as usize % 32]);
        f.pad(&(0..13).rev().map(digit).collect::<String>())
    }
}

impl Path {
    /// The path of a record key in a collection.
    pub fn new(collection: &str, key: &str) -> Result<Self> {
        format!("{collection}/{key}").parse()
    }

    /// Its text, whose bytes are the key in the tree.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn check(key: &[u8]) -> Result<&str> {
        let slash = key.iter().position(|byte| *byte == b'/');
        let is_path = slash.is_some_and(|at| is_nsid(&key[..at]) && is_key(&key[at + 1..]));
        str::from_utf8(key).ok().filter(|_| is_path).ok_or(Error::Malformed("a record's path"))
    }
}

impl FromStr for Path {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::check(text.as_bytes()).map(|text| Self(text.to_owned()))
    }
}

macro_rules! text {
    ($($name:ident),*) => {$(
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                to.serialize_str(&self.to_string())
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
            }
        }
    )*};
}

text!(Did, Tid, Path);

impl fmt::Display for Did {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// Microseconds since 1970, within the 53 bits that TIDs and sequence numbers have.
pub(crate) fn micros(time: SystemTime) -> u64 {
    let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    since.as_micros().min((1 << 53) - 1) as u64
}

fn is_nsid(text: &[u8]) -> bool {
    let is_label = |label: &[u8]| {
        consists_of(label, 63, |byte| byte.is_ascii_alphanumeric() || byte == b'-')
            && !matches!(label, [b'-', ..] | [.., b'-'])
    };
    let Some((domain, [_, name @ ..])) =
        text.iter().rposition(|byte| *byte == b'.').map(|at| text.split_at(at))
    else {
        return false;
    };
    text.len() <= 317
        && domain.contains(&b'.')
        && domain.split(|byte| *byte == b'.').all(is_label)
        && consists_of(name, 63, |byte| byte.is_ascii_alphanumeric())
        && [domain, name].iter().all(|part| part.first().is_some_and(u8::is_ascii_alphabetic))
}

fn is_key(text: &[u8]) -> bool {
    consists_of(text, 512, |it| {
        it.is_ascii_alphanumeric() || matches!(it, b'.' | b'-' | b'_' | b':' | b'~')
    }) && !matches!(text, b"." | b"..")
}

fn consists_of(text: &[u8], most: usize, is_allowed: impl Fn(u8) -> bool) -> bool {
    (1..=most).contains(&text.len()) && text.iter().all(|byte| is_allowed(*byte))
}
