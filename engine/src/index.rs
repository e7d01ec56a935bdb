//! A group's journal on disk: its ALSP log, and the indexes that reduction keeps into it.

use ampoule_alsp::{Access, LogId, Logs};
use ampoule_amp::Participant;
use ampoule_journal::{
    Awaited, ChainKind, Fact, FactId, FactSet, GroupId, Kind, Link, NoteKey, Place, PublicKey,
    SeatId, Store, StoreError, Tip, Verdict,
};
use ampoule_reduce::{Reducer, StateHash};

use super::table::{Direction, Table, decode, encode, take};
use crate::Result;

/// One group's [`Store`] for the length of a call.
pub(super) struct Journal<'a, 't> {
    pub(super) logs: &'a mut dyn Logs,
    pub(super) index: &'a mut Table<'t>,
    pub(super) log: LogId,
    /// On a device, the group's number, a short prefix for the keys of its index rows. Relays use the log's id as
    /// the prefix, so that they need not agree on a number.
    pub(super) number: Option<u32>,
    pub(super) node_id: &'a str,
}

/// The log that holds a group's journal.
pub(super) fn log_of(group: GroupId) -> LogId {
    uuid::Builder::from_custom_bytes(std::array::from_fn(|at| group.as_bytes()[at])).into_uuid()
}

/// Whether `log` has the form of id that [`log_of`] gives.
pub(super) fn is_of_group(log: LogId) -> bool {
    log.get_version() == Some(uuid::Version::Custom)
}

/// The group whose first fact is in `log`.
pub(super) fn group_in(logs: &dyn Logs, log: LogId) -> Result<Option<GroupId>> {
    let mut group = None;
    logs.scan(log, 0, None, &mut |_, entry| {
        group = founded_by(log, &entry.payload).map(|reducer| reducer.group());
        group.is_none()
    })?;
    Ok(group)
}

/// The group of `log` as it was founded, if `payload` is its valid first fact.
pub(super) fn founded_by(log: LogId, payload: &[u8]) -> Option<Reducer> {
    let fact = Fact::decode(payload).ok().filter(|fact| fact.kind == Kind::GENESIS)?;
    let group = Some(GroupId::of(fact.id(GroupId::UNBORN))).filter(|id| log_of(*id) == log)?;
    let (mut reducer, mut facts) = (Reducer::new(group), FactSet::new());
    let new = facts.union([payload]);
    reducer.merge(&mut facts, &new).ok()?;
    reducer.is_founded().then_some(reducer)
}

/// What a key that is not in the manifest is served: the facts that put it out, if any did.
pub(super) fn access_of_ousted(
    reducer: &Reducer,
    store: &impl Store,
    key: PublicKey,
) -> Result<Access> {
    let roster = reducer.roster();
    let seats = roster.seats().filter(|seat| seat.key == key);
    let facts: Vec<_> = seats.flat_map(|seat| roster.ousted_by(seat.id)).collect();
    if facts.is_empty() {
        return Ok(Access::Denied);
    }
    Ok(Access::Only(reducer.closure(store, facts)?.into_iter().map(|place| place.0).collect()))
}

/// Entries of a log, each with its place.
type Page<'a> = Vec<(u64, &'a [u8])>;

/// A pass over a log, a [`page`] at a time. It does not borrow the logs between two pages.
pub(super) struct Pages {
    log: LogId,
    after: u64,
    page: Vec<(u64, Vec<u8>)>,
}

impl Pages {
    pub(super) fn new(log: LogId, after: u64) -> Self {
        Self { log, after, page: Vec::new() }
    }

    /// The next entries with their places, unless the log has ended.
    pub(super) fn next(&mut self, logs: &dyn Logs) -> Result<Option<Page<'_>>> {
        self.page = page(logs, self.log, self.after)?;
        let Some((last, _)) = self.page.last() else { return Ok(None) };
        self.after = *last;
        Ok(Some(self.page.iter().map(|(place, entry)| (*place, &entry[..])).collect()))
    }
}

/// The entries past `after`, up to about 4 MiB of them.
pub(super) fn page(logs: &dyn Logs, log: LogId, after: u64) -> Result<Vec<(u64, Vec<u8>)>> {
    const PAGE_LEN: usize = 4 * 1024 * 1024;
    let (mut page, mut len) = (Vec::new(), 0);
    logs.scan(log, after, None, &mut |place, entry| {
        len += entry.payload.len() + 64;
        page.push((place, entry.payload.into_owned()));
        len < PAGE_LEN
    })?;
    Ok(page)
}

impl Journal<'_, '_> {
    /// Deletes all that follows from the log: links, waiting facts, records and the snapshot.
    pub(super) fn clear(&mut self) -> Result<()> {
        let is_local =
            |key: &[u8]| matches!(key, [b'n', sort, ..] if Participant::LOCAL_NOTES.contains(sort));
        self.index.clear(&self.prefix(), |key| !is_local(key))
    }

    /// The keys of the notes that do not follow from the log.
    pub(super) fn local_notes(&self) -> Result<Vec<NoteKey>> {
        let mut notes = Vec::new();
        for sort in Participant::LOCAL_NOTES {
            self.index.scan(
                &self.key(b'n', &[&[*sort]]),
                (Direction::Forward, None),
                |mut name, _| {
                    notes.push(NoteKey(*sort, take(&mut name)?));
                    Ok(true)
                },
            )?;
        }
        Ok(notes)
    }

    /// Deletes the journal's whole index, with the local notes that [`clear`](Self::clear) keeps.
    pub(super) fn delete(&mut self) -> Result<()> {
        self.index.clear(&self.prefix(), |_| true)
    }

    /// A hash of the index rows that follow from the log, and the hash of the reduced state. Neither depends on how
    /// the entries were batched. The first leaves out what may differ: which copy of a fact is pointed to, and what
    /// waits for a voucher.
    pub(super) fn digest(&self, group: GroupId) -> Result<(blake3::Hash, Option<StateHash>)> {
        let rows = self.index.digest(&self.prefix(), |key, value| match key {
            [b'l', ..] => value.get(8..),
            [b'n', b'f', ..] => Some(value),
            _ => None,
        })?;
        Ok((rows, Reducer::load(self, group).ok().map(|reducer| reducer.state().hash())))
    }

    fn prefix(&self) -> Vec<u8> {
        let mut key = Vec::with_capacity(96);
        match self.number {
            Some(number) => key.extend(number.to_be_bytes()),
            None => key.extend(b"j".iter().chain(self.log.as_bytes())),
        }
        key
    }

    fn key(&self, sort: u8, parts: &[&[u8]]) -> Vec<u8> {
        let mut key = self.prefix();
        key.push(sort);
        parts.iter().for_each(|part| key.extend_from_slice(part));
        key
    }

    fn waiting_key(&self, on: Awaited, place: &[u8]) -> Vec<u8> {
        let (sort, id) = match &on {
            Awaited::Fact(id) => (b'f', id.as_bytes()),
            Awaited::Seat(id) => (b's', id.as_bytes()),
            Awaited::Voucher(id) => (b'v', id.as_bytes()),
        };
        self.key(b'w', &[&[sort], id, place])
    }

    fn links(
        &self,
        (seat, chain): (SeatId, ChainKind),
        from: (Direction, Option<&[u8]>),
        mut wanted: impl FnMut(&Link, usize) -> bool,
    ) -> Result<Vec<Link>, StoreError> {
        let mut links = Vec::new();
        self.index.scan(
            &self.key(b'l', &[seat.as_bytes(), &[chain as u8]]),
            from,
            |key, value| {
                let link = read_link(key, value)?;
                Ok(wanted(&link, links.len()).then(|| links.push(link)).is_some())
            },
        )?;
        Ok(links)
    }
}

impl Store for Journal<'_, '_> {
    fn append(&mut self, fact: &[u8]) -> Result<Place, StoreError> {
        Ok(Place(self.logs.write(self.log, self.node_id, fact).map_err(crate::Error::from)?))
    }

    fn entry(&self, place: Place) -> Result<Vec<u8>, StoreError> {
        Ok(self.logs.payload(self.log, place.0).map_err(crate::Error::from)?)
    }

    /// The value is the place, `prev` if there is one, and the verdict unless it is the usual one.
    fn put_link(&mut self, seat: SeatId, chain: ChainKind, link: Link) -> Result<(), StoreError> {
        let key = self.key(b'l', &[seat.as_bytes(), &[chain as u8], &tip_key(link.tip)]);
        let mut value = Vec::with_capacity(40);
        value.extend(link.place.0.to_be_bytes());
        value.extend(link.prev.iter().flat_map(FactId::as_bytes));
        if link.verdict != Verdict::Effective {
            value.extend(encode(&link.verdict)?);
        }
        Ok(self.index.put(key, value)?)
    }

    fn link(&self, seat: SeatId, chain: ChainKind, tip: Tip) -> Result<Option<Link>, StoreError> {
        let tip = tip_key(tip);
        let value = self.index.get(&self.key(b'l', &[seat.as_bytes(), &[chain as u8], &tip]))?;
        Ok(value.map(|value| read_link(&tip, &value)).transpose()?)
    }

    fn link_at(
        &self,
        seat: SeatId,
        chain: ChainKind,
        seq: u64,
    ) -> Result<Option<Link>, StoreError> {
        let from = (Direction::Forward, Some(&seq.to_be_bytes()[..]));
        Ok(self.links((seat, chain), from, |link, taken| link.tip.seq == seq && taken == 0)?.pop())
    }

    fn links_below(
        &self,
        seat: SeatId,
        chain: ChainKind,
        below: Option<Tip>,
        limit: usize,
    ) -> Result<Vec<Link>, StoreError> {
        let below = below.map(tip_key);
        let from = (Direction::Backward, below.as_ref().map(|key| &key[..]));
        self.links((seat, chain), from, |_, taken| taken < limit)
    }

    fn wait(&mut self, on: Awaited, place: Place) -> Result<(), StoreError> {
        Ok(self.index.put(self.waiting_key(on, &place.0.to_be_bytes()), [])?)
    }

    fn wake(&mut self, on: Awaited) -> Result<Vec<Place>, StoreError> {
        let mut places = Vec::new();
        self.index.scan(&self.waiting_key(on, &[]), (Direction::Forward, None), |mut key, _| {
            places.push(Place(u64::from_be_bytes(take(&mut key)?)));
            Ok(true)
        })?;
        for place in &places {
            self.index.remove(&self.waiting_key(on, &place.0.to_be_bytes()))?;
        }
        Ok(places)
    }

    fn put_note(&mut self, key: NoteKey, note: &[u8]) -> Result<(), StoreError> {
        Ok(self.index.put(self.key(b'n', &[&[key.0], &key.1]), note)?)
    }

    fn remove_note(&mut self, key: NoteKey) -> Result<(), StoreError> {
        Ok(self.index.remove(&self.key(b'n', &[&[key.0], &key.1]))?)
    }

    fn note(&self, key: NoteKey) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.index.get(&self.key(b'n', &[&[key.0], &key.1]))?)
    }
}

fn tip_key(tip: Tip) -> [u8; 40] {
    let mut key = [0; 40];
    key[..8].copy_from_slice(&tip.seq.to_be_bytes());
    key[8..].copy_from_slice(tip.id.as_bytes());
    key
}

fn read_link(mut key: &[u8], mut value: &[u8]) -> Result<Link> {
    let seq = u64::from_be_bytes(take(&mut key)?);
    let tip = Tip { seq, id: FactId::from_bytes(take(&mut key)?) };
    let place = Place(u64::from_be_bytes(take(&mut value)?));
    let prev = (seq > 0).then(|| take(&mut value).map(FactId::from_bytes)).transpose()?;
    let verdict = if value.is_empty() { Verdict::Effective } else { decode(value)? };
    Ok(Link { tip, prev, place, verdict })
}
