//! What a journal needs from the caller's storage.

use std::error::Error;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{ChainKind, FactId, Place, Reason, SeatId, Tip};

/// One group's log, and the indexes into it.
///
/// A fact is stored once, in the log. The links and the waiting index can be rebuilt from it. All
/// calls between two of the caller's commits must take effect together or not at all.
pub trait Store {
    /// Adds a fact written on this device to the log.
    fn append(&mut self, fact: &[u8]) -> Result<Place, StoreError>;

    /// The entry at `place`.
    fn entry(&self, place: Place) -> Result<Vec<u8>, StoreError>;

    /// Records an authentic fact, or replaces the record with the same tip.
    fn put_link(&mut self, seat: SeatId, chain: ChainKind, link: Link) -> Result<(), StoreError>;

    /// One authentic fact.
    fn link(&self, seat: SeatId, chain: ChainKind, tip: Tip) -> Result<Option<Link>, StoreError>;

    /// An authentic fact at one position of a chain. In a fork, any of them.
    fn link_at(&self, seat: SeatId, chain: ChainKind, seq: u64)
    -> Result<Option<Link>, StoreError>;

    /// Up to `limit` authentic facts of a chain, highest first, all lower than `below` if given.
    fn links_below(
        &self,
        seat: SeatId,
        chain: ChainKind,
        below: Option<Tip>,
        limit: usize,
    ) -> Result<Vec<Link>, StoreError>;

    /// Notes that the entry at `place` is to be looked at again when `on` arrives.
    fn wait(&mut self, on: Awaited, place: Place) -> Result<(), StoreError>;

    /// Takes the entries that wait for `on`, in log order.
    fn wake(&mut self, on: Awaited) -> Result<Vec<Place>, StoreError>;

    /// Stores data for a layer above.
    fn put_note(&mut self, key: NoteKey, note: &[u8]) -> Result<(), StoreError>;

    /// Deletes a note.
    fn remove_note(&mut self, key: NoteKey) -> Result<(), StoreError>;

    /// Reads a note.
    fn note(&self, key: NoteKey) -> Result<Option<Vec<u8>>, StoreError>;

    /// Stores `value` as a note.
    fn save<T: Serialize>(&mut self, key: NoteKey, value: &T) -> Result<(), StoreError> {
        self.put_note(key, &rmp_serde::to_vec(value).map_err(StoreError::new)?)
    }

    /// Reads a note stored by [`save`](Self::save).
    fn load<T: DeserializeOwned>(&self, key: NoteKey) -> Result<Option<T>, StoreError> {
        self.note(key)?
            .map(|note| rmp_serde::from_slice(&note).map_err(StoreError::new))
            .transpose()
    }
}

/// An authentic fact's place in its chain and in the log, and what became of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    /// Its position and id.
    pub tip: Tip,
    /// The fact before it.
    pub prev: Option<FactId>,
    /// Where its first authentic copy lies.
    pub place: Place,
    /// What became of it.
    pub verdict: Verdict,
}

/// What became of a fact.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    /// It is valid, and it counts.
    Effective,
    /// It is valid, but lies past a cut.
    Void,
    /// It names a fact that is missing.
    Waiting(FactId),
    /// It is not valid.
    Rejected(Reason),
}

/// What an entry waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Awaited {
    /// A prerequisite.
    Fact(FactId),
    /// The fact that creates its seat, without which it cannot be authenticated.
    Seat(SeatId),
    /// An authentic fact that names it as `prev`, since its own signature failed.
    Voucher(FactId),
}

/// The name of a note: a letter for its sort, and the id of what it is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NoteKey(pub u8, pub [u8; 32]);

/// The caller's storage failed. Whatever was computed since the last commit must be dropped.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct StoreError(Box<dyn Error + Send + Sync>);

impl StoreError {
    /// Wraps the storage's own error.
    pub fn new(error: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self(error.into())
    }

    /// The storage's own error.
    pub fn into_inner(self) -> Box<dyn Error + Send + Sync> {
        self.0
    }
}
