//! How the directory is laid out in the caller's storage.

use std::collections::BTreeMap;
use std::error::Error;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Directory;
use crate::{Attribute, Author, Link, Node, Operator, Time, Value};

/// The most changes to one attribute by one signer that a lookup reads, newest first.
pub(super) const MAX_NOTES: usize = 16 * 1024;

/// An ordered map of bytes. All of it can be rebuilt from the two logs.
pub trait Shelf {
    /// Sets or, with `None`, deletes a row.
    fn put(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<(), ShelfError>;

    /// Reads a row.
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, ShelfError>;

    /// Visits the rows from `start` up to but not including `end`, last first, while `visit` is true.
    fn scan_back(
        &self,
        start: &[u8],
        end: &[u8],
        visit: &mut dyn FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<(), ShelfError>;
}

/// The caller's storage failed.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct ShelfError(Box<dyn Error + Send + Sync>);

pub(super) enum Row<'a> {
    Organisation,
    /// How many entries of a channel have been filed.
    Arrivals(Uuid),
    Name(&'a str),
    Declaration(Uuid),
    /// The identity to which the root bound a certificate.
    Bound(Uuid),
    /// A certificate's [voice](Signature::voice), if that is not its id.
    Voice(Uuid),
    /// The latest date of any statement under this top certificate.
    Latest(Uuid),
    /// The certificates that this voice has declared. The row's key ends with the id of each.
    Children(Uuid),
    /// The changes to one attribute, by subject, attribute key and voice. For attributes that any of an
    /// identity's certificates may set, the top certificate stands in place of the voice. The row's key
    /// ends with the time, the statement and the position in that statement.
    Notes(Uuid, &'a str, Uuid),
    /// Like `Notes`, for key envelopes: by keyframe, top certificate and recipient.
    Envelopes(Uuid, Uuid, Option<Uuid>),
    /// Entries that name this certificate as signer, but that no known key of it has signed. The row's
    /// key ends with the entry's arrival and channel.
    Waiting(Uuid),
}

/// Who signed a statement, as whom, and with what date.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Signature {
    pub(super) signer: Uuid,
    /// The id under which the signer's statements are filed. It is the signer's own id, until a
    /// higher-ranking declaration of that id arrives and changes it. So nothing that an impostor signed
    /// passes for the true certificate's.
    pub(super) voice: Uuid,
    pub(super) author: Author,
    pub(super) time: Time,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Declaration {
    pub(super) by: Signature,
    pub(super) node: Node,
    pub(super) link: Option<Link>,
    /// The attributes that are stored with the declaration, so that no later change can push them aside.
    pub(super) fixed: Vec<Attribute>,
}

impl Declaration {
    /// The values that the declaration gives to the fixed attribute `key`.
    pub(super) fn stated(&self, key: &str) -> impl Iterator<Item = &Value> {
        let gives = move |it: &&Attribute| {
            it.key == key && matches!(it.operator, Operator::Assign | Operator::Add)
        };
        self.fixed.iter().filter(gives).map(|it| &it.value)
    }
}

/// One change to one attribute.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Note {
    pub(super) by: Signature,
    pub(super) statement: Uuid,
    pub(super) position: u16,
    pub(super) arrival: u64,
    /// Whether, when this note arrived, its signer's certificate had ended or did not count.
    pub(super) late: bool,
    pub(super) key: String,
    pub(super) operator: Operator,
    pub(super) value: Value,
}

impl Note {
    pub(super) fn order(&self) -> (Time, Uuid, u16) {
        (self.by.time, self.statement, self.position)
    }
}

impl ShelfError {
    /// Wraps the storage's own error.
    pub fn new(error: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self(error.into())
    }

    /// The storage's own error.
    pub fn into_inner(self) -> Box<dyn Error + Send + Sync> {
        self.0
    }
}

impl Row<'_> {
    pub(super) fn key(&self, suffix: &[&[u8]]) -> Vec<u8> {
        let about = |letter, id: &Uuid| [&[letter], &id.as_bytes()[..]].concat();
        let prefix = match self {
            Self::Organisation => b"o".to_vec(),
            Self::Arrivals(id) => about(b'a', id),
            Self::Name(name) => [b"n", name.as_bytes()].concat(),
            Self::Declaration(id) => about(b'd', id),
            Self::Bound(id) => about(b'b', id),
            Self::Voice(id) => about(b'v', id),
            Self::Latest(id) => about(b'l', id),
            Self::Envelopes(id, top, to) => {
                let to = to.as_ref().map_or(&[][..], |to| to.as_bytes());
                [&about(b'e', id)[..], top.as_bytes(), to].concat()
            }
            Self::Children(id) => about(b'c', id),
            Self::Notes(id, key, signer) => {
                [&about(b't', id), key.as_bytes(), &about(0, signer)].concat()
            }
            Self::Waiting(id) => about(b'w', id),
        };
        [prefix, suffix.concat()].concat()
    }
}

impl<S: Shelf> Directory<S> {
    pub(super) fn save(&mut self, key: &[u8], value: &impl Serialize) -> Result<(), ShelfError> {
        self.shelf.put(key, Some(&rmp_serde::to_vec(value).map_err(ShelfError::new)?))
    }

    pub(super) fn load<T: DeserializeOwned>(&self, row: &Row<'_>) -> Result<Option<T>, ShelfError> {
        self.shelf.get(&row.key(&[]))?.map(|value| decode(&value)).transpose()
    }

    /// Up to `limit` values under `row`, last first. It stops after the first value for which `is_last` is true.
    pub(super) fn list<T: DeserializeOwned>(
        &self,
        row: &Row<'_>,
        limit: usize,
        is_last: impl Fn(&T) -> bool,
    ) -> Result<Vec<T>, ShelfError> {
        let mut values = Vec::new();
        self.shelf.scan_back(&row.key(&[]), &row.key(&[&[0xff; 64]]), &mut |_, value| {
            values.push(decode(value));
            values.len() < limit && matches!(values.last(), Some(Ok(value)) if !is_last(value))
        })?;
        values.into_iter().collect()
    }

    pub(super) fn notes(
        &self,
        subject: Uuid,
        key: &str,
        signer: Uuid,
        is_last: impl Fn(&Note) -> bool,
    ) -> Result<Vec<Note>, ShelfError> {
        self.list(&Row::Notes(subject, key, self.voice(signer)?), MAX_NOTES, is_last)
    }

    pub(super) fn voice(&self, certificate: Uuid) -> Result<Uuid, ShelfError> {
        Ok(self.load(&Row::Voice(certificate))?.unwrap_or(certificate))
    }

    pub(super) fn declaration(
        &self,
        id: Uuid,
        kind: &str,
    ) -> Result<Option<Declaration>, ShelfError> {
        Ok(self.load::<Declaration>(&Row::Declaration(id))?.filter(|found| found.node.kind == kind))
    }
}

/// The values that an attribute has after these changes, which are applied by signed time and then by statement.
pub(super) fn apply(mut notes: Vec<Note>) -> Vec<Value> {
    notes.sort_by_key(Note::order);
    let mut values = BTreeMap::new();
    for Note { operator, value, .. } in notes {
        if operator == Operator::Assign {
            values.clear();
        }
        match operator {
            Operator::Assign if value.text() == Some("") => None,
            Operator::Assign | Operator::Add => values.insert(value.to_string(), value),
            Operator::Remove => values.remove(&value.to_string()),
            Operator::Alias => None,
        };
    }
    values.into_values().collect()
}

fn decode<T: DeserializeOwned>(value: &[u8]) -> Result<T, ShelfError> {
    rmp_serde::from_slice(value).map_err(ShelfError::new)
}

impl Shelf for BTreeMap<Vec<u8>, Vec<u8>> {
    fn put(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<(), ShelfError> {
        match value {
            Some(value) => self.insert(key.to_vec(), value.to_vec()),
            None => self.remove(key),
        };
        Ok(())
    }

    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, ShelfError> {
        Ok(BTreeMap::get(self, key).cloned())
    }

    fn scan_back(
        &self,
        start: &[u8],
        end: &[u8],
        visit: &mut dyn FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<(), ShelfError> {
        self.range(start.to_vec()..end.to_vec()).rev().all(|(key, value)| visit(key, value));
        Ok(())
    }
}
