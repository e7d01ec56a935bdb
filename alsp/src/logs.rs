//! What ALSP needs from storage.

use ampoule_jose::Thumbprint;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{Entry, EntryKey, LogId, StoreError};

/// A replica's logs, its Lamport counter and its bookmarks.
///
/// Entries are kept in the order they arrived. An entry's *place* is its position in that order,
/// from 1, and never changes.
pub trait Logs {
    /// The end of a log. An unknown log is empty.
    fn head(&self, log: LogId) -> Result<Mark, StoreError>;

    /// The place of a log's [`head`](Self::head). A dialler asks that of all its logs in each session, so a store may want to
    /// keep these places side by side.
    fn last_place(&mut self, log: LogId) -> Result<u64, StoreError> {
        Ok(self.head(log)?.place)
    }

    /// Whether `mark` was once the [`head`](Self::head) of this log.
    fn holds(&self, log: LogId, mark: Mark) -> Result<bool, StoreError>;

    /// Adds those of `entries` that are new, and returns the place of each that was.
    fn append(
        &mut self,
        log: LogId,
        source: Source,
        entries: &[Entry<'_>],
    ) -> Result<Vec<Option<u64>>, StoreError>;

    /// Visits the entries past the place `after`, while `visit` is true. Those from `skip` are left out.
    fn scan(
        &self,
        log: LogId,
        after: u64,
        skip: Option<Source>,
        visit: &mut dyn FnMut(u64, Entry<'_>) -> bool,
    ) -> Result<(), StoreError>;

    /// Visits keys and places in the order of keys, starting at `from`, while `visit` is true.
    fn keys(
        &self,
        log: LogId,
        from: EntryKey,
        visit: &mut dyn FnMut(EntryKey, u64) -> bool,
    ) -> Result<(), StoreError>;

    /// The Lamport counter.
    fn clock(&self) -> u64;

    /// Raises the counter to at least `time`.
    fn raise_clock(&mut self, time: u64);

    /// How far `log` has been exchanged with the peer that has this key.
    fn bookmark(&self, peer: Thumbprint, log: LogId) -> Result<Option<Bookmark>, StoreError>;

    /// Replaces the bookmark of `log` for the peer that has this key.
    fn set_bookmark(
        &mut self,
        peer: Thumbprint,
        log: LogId,
        bookmark: Bookmark,
    ) -> Result<(), StoreError>;

    /// Writes a new entry as `node_id`, at the next Lamport time, and returns its place.
    fn write(&mut self, log: LogId, node_id: &str, payload: &[u8]) -> Result<u64, StoreError> {
        let lamport = self.clock().saturating_add(1);
        self.raise_clock(lamport);
        let message_id = &Entry::derive_id(lamport, node_id, payload).to_string();
        let entry = Entry { lamport, node_id, message_id, payload: payload.into() };
        let place =
            self.append(log, Source::HERE, &[entry.checked().map_err(StoreError::new)?])?.pop();
        place.flatten().ok_or_else(|| StoreError::new("a new entry is in its log already"))
    }

    /// The payload at `place`.
    fn payload(&self, log: LogId, place: u64) -> Result<Vec<u8>, StoreError> {
        let mut payload = None;
        self.scan(log, place.saturating_sub(1), None, &mut |at, entry| {
            payload = (at == place).then(|| entry.payload.into_owned());
            false
        })?;
        payload.ok_or_else(|| StoreError::new(format!("log {log} has no entry {place}")))
    }
}

/// A log up to some place. Only a log with the same entries in the same order has the same mark, so
/// it tells whether a peer was restored from a backup.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    /// How many entries.
    pub place: u64,
    /// A chained hash of them.
    #[serde(with = "serde_bytes")]
    pub hash: [u8; 16],
}

/// Where entries came from, so that they are not sent back there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Source(pub u64);

/// What the dialling side remembers of one log and one peer, so that the listener need not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bookmark {
    /// The latest head that the peer has shown. The other fields are valid only while the peer's
    /// log still has this mark.
    pub(crate) known: Mark,
    /// This side has the peer's log up to this place.
    pub(crate) got: u64,
    /// The peer has this side's log up to this place.
    pub(crate) gave: u64,
    /// How many times the bookmark has been started afresh by a comparison, as happens when the
    /// peer turns out not to hold `known`.
    pub(crate) round: u64,
    /// Whether much has been sent past `gave` and not yet acknowledged. The peer may have stored
    /// any part of it.
    pub(crate) ahead: bool,
    /// When the two logs were last compared in full, or else when the bookmark was begun, in Unix
    /// seconds. 0 forces a comparison.
    pub(crate) compared: Option<u64>,
}

impl Bookmark {
    /// For how many seconds a bookmark is believed. It rests on the peer's word alone.
    const LIFETIME: u64 = 7 * 24 * 60 * 60;

    pub(crate) fn is_fresh(&self, now: u64) -> bool {
        self.compared.is_none_or(|at| at.abs_diff(now) < Self::LIFETIME)
    }

    /// Whether each side has all that the other has shown, given this side's `head`, and no comparison has been asked for.
    pub(crate) fn is_level(&self, last_place: u64) -> bool {
        self.got > 0
            && self.got == self.known.place
            && self.gave == last_place
            && !self.ahead
            && self.compared != Some(0)
    }
}

impl Mark {
    /// The mark after the entries with these keys, stored together.
    #[must_use]
    pub fn then(self, keys: &[EntryKey]) -> Self {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&self.hash).update(&keys.iter().flat_map(|key| key.hash).collect::<Vec<_>>());
        let mut hash = [0; 16];
        hasher.finalize_xof().fill(&mut hash);
        Self { place: self.place + keys.len() as u64, hash }
    }
}

impl Source {
    /// Written on this replica, or carried to it by other means than a session.
    pub const HERE: Self = Self(0);

    pub(crate) fn derive(parts: &[&[u8]]) -> Self {
        let mut bytes = [0; 8];
        blake3::Hasher::new().update(&parts.concat()).finalize_xof().fill(&mut bytes);
        Self(u64::from_be_bytes(bytes) | 1)
    }
}

/// Whether `log` has `entry`.
pub(crate) fn contains(
    logs: &(impl Logs + ?Sized),
    log: LogId,
    entry: &Entry<'_>,
) -> Result<bool, StoreError> {
    let (wanted, mut found) = (entry.key(), false);
    logs.keys(log, wanted, &mut |key, _| {
        found = key == wanted;
        false
    })?;
    Ok(found)
}

/// Visits the entries at `places`, in that order, while `visit` is true.
pub(crate) fn visit_places(
    logs: &dyn Logs,
    log: LogId,
    places: &[u64],
    visit: &mut dyn FnMut(Entry<'_>) -> bool,
) -> Result<(), StoreError> {
    let mut more = true;
    for run in places.chunk_by(|a, b| a + 1 == *b) {
        let end = run[0] + run.len() as u64;
        logs.scan(log, run[0].saturating_sub(1), None, &mut |place, entry| {
            more = visit(entry);
            more && place + 1 < end
        })?;
        if !more {
            break;
        }
    }
    Ok(())
}

/// ALSP's `log_digest` of the entries with a Lamport time below `below`, and how many there are.
pub(crate) fn digest(logs: &dyn Logs, log: LogId, below: u64) -> Result<(String, u64), StoreError> {
    const PAGE: usize = 4096;
    let (mut hash, mut count, mut next) = (Sha256::new(), 0, Some(0));
    while let Some(from) = next.take() {
        // A page ends between two Lamport times, since each time's entries are sorted together.
        let (mut places, mut last) = (Vec::new(), from);
        logs.keys(log, EntryKey::first_at(from), &mut |key, place| {
            if key.lamport < below && (places.len() < PAGE || key.lamport == last) {
                last = key.lamport;
                places.push(place);
                return true;
            }
            next = Some(key.lamport).filter(|time| *time < below);
            false
        })?;
        places.sort_unstable();
        let mut ids = Vec::with_capacity(places.len());
        visit_places(logs, log, &places, &mut |entry| {
            ids.push((entry.lamport, entry.node_id.to_owned(), entry.message_id.to_owned()));
            true
        })?;
        ids.sort_unstable();
        ids.iter().for_each(|(.., id)| hash.update(id));
        count += ids.len() as u64;
    }
    Ok((format!("sha256:{}", hex::encode(hash.finalize())), count))
}
