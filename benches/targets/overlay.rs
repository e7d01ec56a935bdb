//! A store that starts as another one, and keeps its own changes apart. Many devices can share one log that way.

use std::cmp::Reverse;
use std::collections::HashMap;

use ampoule_amp::Participant;
use ampoule_journal::{
    Awaited, ChainKind, FactSet, Link, NoteKey, Place, SeatId, Store, StoreError, Tip,
};
use bytes::Bytes;

/// The note that holds what only one device knows.
pub const LOCAL: NoteKey = NoteKey(Participant::LOCAL_NOTES[0], [0; 32]);

/// Nothing in its base may be waiting.
pub struct Overlay<'a> {
    base: &'a FactSet,
    own: FactSet,
    notes: HashMap<NoteKey, Option<Vec<u8>>>,
}

impl<'a> Overlay<'a> {
    /// `base`, as a device with this local note has it.
    pub fn new(base: &'a FactSet, local: Option<Vec<u8>>) -> Self {
        Self { base, own: FactSet::new(), notes: [(LOCAL, local)].into() }
    }

    /// Adds entries, and pairs each with its place.
    pub fn place<'e>(&mut self, entries: &'e [Bytes]) -> Vec<(Place, &'e [u8])> {
        entries.iter().map(|entry| (self.append(entry).unwrap(), &entry[..])).collect()
    }

    /// The entries that have been added, but for the first `skipped`.
    pub fn added(&self, skipped: usize) -> Vec<Bytes> {
        self.own.after(Place(skipped as u64)).map(Bytes::copy_from_slice).collect()
    }
}

impl Store for Overlay<'_> {
    fn append(&mut self, fact: &[u8]) -> Result<Place, StoreError> {
        Ok(Place(self.base.head().0 + self.own.push(fact).0))
    }

    fn entry(&self, place: Place) -> Result<Vec<u8>, StoreError> {
        match place.0.checked_sub(self.base.head().0) {
            Some(own @ 1..) => self.own.entry(Place(own)),
            _ => self.base.entry(place),
        }
    }

    fn put_link(&mut self, seat: SeatId, chain: ChainKind, link: Link) -> Result<(), StoreError> {
        self.own.put_link(seat, chain, link)
    }

    fn link(&self, seat: SeatId, chain: ChainKind, tip: Tip) -> Result<Option<Link>, StoreError> {
        Ok(self.own.link(seat, chain, tip)?.or(self.base.link(seat, chain, tip)?))
    }

    fn link_at(
        &self,
        seat: SeatId,
        chain: ChainKind,
        seq: u64,
    ) -> Result<Option<Link>, StoreError> {
        Ok(self.own.link_at(seat, chain, seq)?.or(self.base.link_at(seat, chain, seq)?))
    }

    fn links_below(
        &self,
        seat: SeatId,
        chain: ChainKind,
        below: Option<Tip>,
        limit: usize,
    ) -> Result<Vec<Link>, StoreError> {
        let mut links = self.own.links_below(seat, chain, below, limit)?;
        links.extend(self.base.links_below(seat, chain, below, limit)?);
        links.sort_by_key(|link| Reverse(link.tip));
        links.dedup_by_key(|link| link.tip);
        links.truncate(limit);
        Ok(links)
    }

    fn wait(&mut self, on: Awaited, place: Place) -> Result<(), StoreError> {
        self.own.wait(on, place)
    }

    fn wake(&mut self, on: Awaited) -> Result<Vec<Place>, StoreError> {
        self.own.wake(on)
    }

    fn put_note(&mut self, key: NoteKey, note: &[u8]) -> Result<(), StoreError> {
        self.notes.insert(key, Some(note.to_vec()));
        Ok(())
    }

    fn remove_note(&mut self, key: NoteKey) -> Result<(), StoreError> {
        self.notes.insert(key, None);
        Ok(())
    }

    fn note(&self, key: NoteKey) -> Result<Option<Vec<u8>>, StoreError> {
        self.notes.get(&key).map_or_else(|| self.base.note(key), |own| Ok(own.clone()))
    }
}
