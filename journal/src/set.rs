//! A journal in memory: a set of facts whose merge is union.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use crate::{Awaited, ChainKind, FactId, Link, NoteKey, Place, SeatId, Store, StoreError, Tip};

/// A [`Store`] in memory, for apps that bring their own transport and for tests.
///
/// It is a set of byte strings, not of ids: a forged copy of a fact lies beside the real one, and
/// cannot displace it.
#[derive(Clone, Debug, Default)]
pub struct FactSet {
    bytes: Vec<u8>,
    ends: Vec<usize>,
    /// Hashes of the first `hashed` entries. Only [`union`](Self::union) needs them.
    hashes: HashSet<[u8; 32]>,
    hashed: usize,
    links: HashMap<(SeatId, ChainKind), BTreeMap<Tip, Link>>,
    waiting: HashMap<Awaited, Vec<Place>>,
    notes: HashMap<NoteKey, Vec<u8>>,
}

impl FactSet {
    /// An empty set.
    pub fn new() -> Self {
        Self::default()
    }

    /// The place of the last entry, which is also how many there are.
    pub fn head(&self) -> Place {
        Place(self.ends.len() as u64)
    }

    /// The entries after `place`, in the order they arrived.
    pub fn after(&self, place: Place) -> impl Iterator<Item = &[u8]> {
        (place.0..self.head().0).filter_map(|index| self.get(Place(index + 1)))
    }

    /// Adds the entries that are not here yet, and returns them with their places.
    pub fn union<'a>(
        &mut self,
        entries: impl IntoIterator<Item = &'a [u8]>,
    ) -> Vec<(Place, &'a [u8])> {
        let hash = |entry: &[u8]| *blake3::hash(entry).as_bytes();
        let unhashed: Vec<_> = self.after(Place(self.hashed as u64)).map(hash).collect();
        self.hashes.extend(unhashed);
        let mut added = Vec::new();
        for entry in entries {
            if self.hashes.insert(hash(entry)) {
                added.push((self.push(entry), entry));
            }
        }
        self.hashed = self.ends.len();
        added
    }

    /// Adds an entry without looking for a copy of it. Reduction ignores copies, so this is
    /// enough where the transport rarely repeats itself.
    pub fn push(&mut self, entry: &[u8]) -> Place {
        self.bytes.extend_from_slice(entry);
        self.ends.push(self.bytes.len());
        self.head()
    }

    fn get(&self, place: Place) -> Option<&[u8]> {
        let index = usize::try_from(place.0).ok()?.checked_sub(1)?;
        let end = *self.ends.get(index)?;
        Some(&self.bytes[index.checked_sub(1).map_or(0, |before| self.ends[before])..end])
    }
}

impl Store for FactSet {
    fn append(&mut self, fact: &[u8]) -> Result<Place, StoreError> {
        Ok(self.push(fact))
    }

    fn entry(&self, place: Place) -> Result<Vec<u8>, StoreError> {
        let entry = self.get(place).map(<[u8]>::to_vec);
        entry.ok_or_else(|| StoreError::new(format!("the log has no entry {place}")))
    }

    fn put_link(&mut self, seat: SeatId, chain: ChainKind, link: Link) -> Result<(), StoreError> {
        self.links.entry((seat, chain)).or_default().insert(link.tip, link);
        Ok(())
    }

    fn link(&self, seat: SeatId, chain: ChainKind, tip: Tip) -> Result<Option<Link>, StoreError> {
        Ok(self.links.get(&(seat, chain)).and_then(|links| links.get(&tip)).copied())
    }

    fn link_at(
        &self,
        seat: SeatId,
        chain: ChainKind,
        seq: u64,
    ) -> Result<Option<Link>, StoreError> {
        let least = Tip { seq, id: FactId::from_bytes([0; 32]) };
        let next = self.links.get(&(seat, chain)).and_then(|links| links.range(least..).next());
        Ok(next.map(|(_, link)| *link).filter(|link| link.tip.seq == seq))
    }

    fn links_below(
        &self,
        seat: SeatId,
        chain: ChainKind,
        below: Option<Tip>,
        limit: usize,
    ) -> Result<Vec<Link>, StoreError> {
        let Some(links) = self.links.get(&(seat, chain)) else { return Ok(Vec::new()) };
        let range = below.map_or_else(|| links.range(..), |tip| links.range(..tip));
        Ok(range.rev().take(limit).map(|(_, link)| *link).collect())
    }

    fn wait(&mut self, on: Awaited, place: Place) -> Result<(), StoreError> {
        self.waiting.entry(on).or_default().push(place);
        Ok(())
    }

    fn wake(&mut self, on: Awaited) -> Result<Vec<Place>, StoreError> {
        let mut places = self.waiting.remove(&on).unwrap_or_default();
        places.sort_unstable();
        Ok(places)
    }

    fn put_note(&mut self, key: NoteKey, note: &[u8]) -> Result<(), StoreError> {
        self.notes.insert(key, note.to_vec());
        Ok(())
    }

    fn remove_note(&mut self, key: NoteKey) -> Result<(), StoreError> {
        self.notes.remove(&key);
        Ok(())
    }

    fn note(&self, key: NoteKey) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.notes.get(&key).cloned())
    }
}
