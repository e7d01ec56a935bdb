//! A journal in memory: a set of facts whose merge is union.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use bytes::Bytes;
use foldhash::{HashMap, HashSet};

use crate::{Awaited, ChainKind, FactId, Link, NoteKey, Place, SeatId, Store, StoreError, Tip};

/// A [`Store`] in memory, for apps that bring their own transport and for tests.
///
/// It is a set of byte strings, not of ids: a forged copy of a fact lies beside the real one, and
/// cannot displace it.
#[derive(Clone, Debug, Default)]
pub struct FactSet {
    entries: Vec<Bytes>,
    /// Hashes of the first `hashed` entries. Only [`union`](Self::union) needs them.
    hashes: HashSet<[u8; 32]>,
    hashed: usize,
    links: HashMap<(SeatId, ChainKind), Links>,
    waiting: HashMap<Awaited, Vec<Place>>,
    notes: HashMap<NoteKey, Vec<u8>>,
}

/// One chain's links. Most arrive in order, and cost only a push.
#[derive(Clone, Debug, Default)]
struct Links {
    run: Vec<Link>,
    strays: BTreeMap<Tip, Link>,
}

impl Links {
    fn at_least(&self, tip: Tip) -> Option<Link> {
        let in_run = self.run.get(self.run.partition_point(|link| link.tip < tip));
        in_run
            .into_iter()
            .chain(self.strays.range(tip..).next().map(|(_, link)| link))
            .min_by_key(|it| it.tip)
            .copied()
    }
}

impl FactSet {
    /// An empty set.
    pub fn new() -> Self {
        Self::default()
    }

    /// The place of the last entry, which is also how many there are.
    pub fn head(&self) -> Place {
        Place(self.entries.len() as u64)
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
        self.hashed = self.entries.len();
        added
    }

    /// Adds an entry without looking for a copy of it. Reduction ignores copies, so this is
    /// enough where the transport rarely repeats itself.
    pub fn push(&mut self, entry: &[u8]) -> Place {
        self.push_shared(Bytes::copy_from_slice(entry))
    }

    /// Does what [`push`](Self::push) does, and keeps the transport's buffer in place of a copy. That saves a tenth
    /// of a catch-up's time. All of that buffer stays in memory, so use it where the buffer holds little but entries.
    pub fn push_shared(&mut self, entry: Bytes) -> Place {
        self.entries.push(entry);
        self.head()
    }

    fn get(&self, place: Place) -> Option<&[u8]> {
        let index = usize::try_from(place.0).ok()?.checked_sub(1)?;
        self.entries.get(index).map(|entry| &entry[..])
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
        let Links { run, strays } = self.links.entry((seat, chain)).or_default();
        if run.last().is_none_or(|last| last.tip < link.tip) {
            run.push(link);
        } else if let Ok(at) = run.binary_search_by_key(&link.tip, |it| it.tip) {
            run[at] = link;
        } else {
            strays.insert(link.tip, link);
        }
        Ok(())
    }

    fn link(&self, seat: SeatId, chain: ChainKind, tip: Tip) -> Result<Option<Link>, StoreError> {
        Ok(self
            .links
            .get(&(seat, chain))
            .and_then(|links| links.at_least(tip))
            .filter(|link| link.tip == tip))
    }

    fn link_at(
        &self,
        seat: SeatId,
        chain: ChainKind,
        seq: u64,
    ) -> Result<Option<Link>, StoreError> {
        let least = Tip { seq, id: FactId::from_bytes([0; 32]) };
        Ok(self
            .links
            .get(&(seat, chain))
            .and_then(|links| links.at_least(least))
            .filter(|link| link.tip.seq == seq))
    }

    fn links_below(
        &self,
        seat: SeatId,
        chain: ChainKind,
        below: Option<Tip>,
        limit: usize,
    ) -> Result<Vec<Link>, StoreError> {
        let Some(Links { run, strays }) = self.links.get(&(seat, chain)) else {
            return Ok(Vec::new());
        };
        let run = &run[..run.partition_point(|link| below.is_none_or(|tip| link.tip < tip))];
        let strays =
            below.map_or_else(|| strays.range(..), |tip| strays.range(..tip)).map(|(_, link)| link);
        let mut links: Vec<_> =
            run.iter().rev().take(limit).chain(strays.rev().take(limit)).copied().collect();
        links.sort_by_key(|link| Reverse(link.tip));
        links.truncate(limit);
        Ok(links)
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
