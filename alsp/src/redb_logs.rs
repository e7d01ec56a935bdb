//! Logs in redb, inside the caller's transaction.
//!
//! Entries that arrive together are stored together, in segments of about 60 KB. That costs less
//! than half of a row each.

use std::collections::BTreeMap;
use std::ops::Bound;

use ampoule_jose::Thumbprint;
use redb::{Key, ReadTransaction, ReadableTable, Table, TableDefinition, Value, WriteTransaction};

use crate::{Bookmark, Entry, EntryKey, LogId, Logs, Mark, Source, StoreError};

/// `log ‖ last place` to `count ‖ source ‖ mark ‖ entries`.
const SEGMENTS: TableDefinition<&[u8; 24], &[u8]> = TableDefinition::new("alsp.segments");
/// `log ‖ Lamport time ‖ hash` to the place.
const KEYS: TableDefinition<&[u8; 56], u64> = TableDefinition::new("alsp.keys");
/// The Lamport counter, and a bookmark for each `peer ‖ log`.
const STATE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("alsp.state");

const CLOCK: &[u8] = b"clock";
const HEADER_LEN: usize = 8 + 8 + 16;

/// A segment stays under this unless it has one entry, and so fits a page of 64 KiB.
const SEGMENT_LEN: usize = 63 * 1024;

/// [`Logs`] in the tables `alsp.*` of one write transaction.
pub struct RedbLogs<'t> {
    segments: Table<'t, &'static [u8; 24], &'static [u8]>,
    keys: Table<'t, &'static [u8; 56], u64>,
    state: Table<'t, &'static [u8], &'static [u8]>,
    clock: u64,
    saved_clock: u64,
    changed: bool,
}

/// A segment's key and value.
type Row = ([u8; 24], Vec<u8>);

struct Segment<'a> {
    count: u64,
    source: Source,
    mark: Mark,
    entries: &'a [u8],
}

impl<'t> RedbLogs<'t> {
    /// Opens the tables, and creates them if need be.
    pub fn open(transaction: &'t WriteTransaction) -> Result<Self, StoreError> {
        let state = transaction.open_table(STATE).map_err(StoreError::new)?;
        let clock = state.get(CLOCK)?.map(|row| row.value().try_into().map_err(|_| damaged()));
        let clock = clock.transpose()?.map_or(0, u64::from_be_bytes);
        Ok(Self {
            segments: transaction.open_table(SEGMENTS).map_err(StoreError::new)?,
            keys: transaction.open_table(KEYS).map_err(StoreError::new)?,
            state,
            clock,
            saved_clock: clock,
            changed: false,
        })
    }

    /// Copies all logs, bookmarks and the counter into a database that has none.
    pub fn copy(from: &ReadTransaction, to: &WriteTransaction) -> Result<(), StoreError> {
        fn table<K: Key, V: Value>(
            from: &ReadTransaction,
            to: &WriteTransaction,
            which: TableDefinition<K, V>,
        ) -> Result<(), redb::Error> {
            let mut copy = to.open_table(which)?;
            for row in from.open_table(which)?.iter()? {
                let (key, value) = row?;
                copy.insert(key.value(), value.value())?;
            }
            Ok(())
        }
        let copied = table(from, to, SEGMENTS).and_then(|()| table(from, to, KEYS));
        copied.and_then(|()| table(from, to, STATE)).map_err(StoreError::new)
    }

    /// Whether an entry or a bookmark has been stored.
    pub fn has_changed(&self) -> bool {
        self.changed
    }

    /// Stores the Lamport counter if it has risen, and says whether it had. Call it before each commit.
    ///
    /// A counter that only a peer has raised is not worth a commit of its own. Carry it to the next
    /// transaction with [`Logs::raise_clock`] instead.
    pub fn save_clock(&mut self) -> Result<bool, StoreError> {
        let risen = std::mem::replace(&mut self.saved_clock, self.clock) < self.clock;
        if risen {
            self.state.insert(CLOCK, self.clock.to_be_bytes().as_slice())?;
        }
        Ok(risen)
    }

    /// The logs that have entries.
    pub fn list(&self) -> Result<Vec<LogId>, StoreError> {
        let mut logs = Vec::new();
        let mut after = [0; 24];
        while let Some(row) = self.segments.range(&after..)?.next() {
            let log =
                row?.0.value().first_chunk().copied().map(LogId::from_bytes).ok_or_else(damaged)?;
            after = segment_key(log, u64::MAX);
            logs.push(log);
        }
        Ok(logs)
    }

    /// Whether every entry of a log has the hash that it was stored with, and is in the index.
    pub fn is_sound(&self, log: LogId) -> Result<bool, StoreError> {
        let (mut mark, mut indexed) = (Mark::default(), 0);
        while let Some((key, value)) = self.segment_after(log, mark.place)? {
            let Ok(segment) = Segment::read(&key, &value) else { return Ok(false) };
            let keys: Vec<_> = segment.readable().map(|(key, _)| key).collect();
            for (key, place) in keys.iter().zip(mark.place + 1..) {
                if self.keys.get(&index_key(log, *key))?.map(|row| row.value()) != Some(place) {
                    return Ok(false);
                }
            }
            mark = mark.then(&keys);
            if mark != segment.mark || keys.len() as u64 != segment.count {
                return Ok(false);
            }
        }
        self.keys(log, EntryKey::first_at(0), &mut |_, _| {
            indexed += 1;
            true
        })?;
        Ok(indexed == mark.place)
    }

    /// Rewrites a log with only the entries that are intact, which changes their places. Bookmarks
    /// are dropped, so the next sync compares in full and fetches the rest.
    pub fn salvage(&mut self, log: LogId) -> Result<(), StoreError> {
        let mut spare = LogId::max();
        while self.head(spare)?.place > 0 {
            spare = LogId::from_u128(spare.as_u128() - 1);
        }
        self.move_intact(log, spare)?;
        self.move_intact(spare, log)?;
        Ok(self.state.retain(|key, _| !key.ends_with(log.as_bytes()))?)
    }

    /// An entry is intact if either its segment's mark or the index vouches for its hash.
    fn move_intact(&mut self, from: LogId, to: LogId) -> Result<(), StoreError> {
        let mut before = Mark::default();
        while let Some((key, value)) = self.segment_after(from, 0)? {
            self.segments.remove(&key)?;
            let Ok(segment) = Segment::read(&key, &value) else { continue };
            let (keys, entries): (Vec<_>, Vec<_>) = segment.readable().unzip();
            let whole = std::mem::replace(&mut before, segment.mark).then(&keys) == segment.mark;
            let mut intact = Vec::new();
            for (key, entry) in keys.into_iter().zip(entries) {
                if whole || self.keys.get(&index_key(from, key))?.is_some() {
                    intact.push(entry);
                }
            }
            self.append(to, Source::HERE, &intact)?;
        }
        let (first, last) =
            (index_key(from, EntryKey::first_at(0)), index_key(from, EntryKey::END));
        self.changed = true;
        Ok(self.keys.retain_in(&first..=&last, |_, _| false)?)
    }

    fn segment_after(&self, log: LogId, place: u64) -> Result<Option<Row>, StoreError> {
        let (first, last) = (segment_key(log, place.saturating_add(1)), segment_key(log, u64::MAX));
        let row = self.segments.range(&first..=&last)?.next().transpose()?;
        Ok(row.map(|(key, value)| (*key.value(), value.value().to_vec())))
    }

    fn put_segment(
        &mut self,
        log: LogId,
        mark: Mark,
        source: Source,
        count: usize,
        bytes: &mut [u8],
    ) -> Result<(), StoreError> {
        let header =
            [&(count as u64).to_be_bytes()[..], &source.0.to_be_bytes(), &mark.hash].concat();
        bytes[..HEADER_LEN].copy_from_slice(&header);
        self.segments.insert(&segment_key(log, mark.place), &*bytes)?;
        self.changed = true;
        Ok(())
    }
}

impl Logs for RedbLogs<'_> {
    fn head(&self, log: LogId) -> Result<Mark, StoreError> {
        let last =
            self.segments.range(&segment_key(log, 0)..&segment_key(log, u64::MAX))?.next_back();
        let Some((key, value)) = last.transpose()? else { return Ok(Mark::default()) };
        Ok(Segment::read(key.value(), value.value())?.mark)
    }

    fn holds(&self, log: LogId, mark: Mark) -> Result<bool, StoreError> {
        let key = segment_key(log, mark.place);
        match self.segments.get(&key)? {
            Some(value) => Ok(Segment::read(&key, value.value())?.mark == mark),
            None => Ok(mark == Mark::default()),
        }
    }

    fn append(
        &mut self,
        log: LogId,
        source: Source,
        entries: &[Entry<'_>],
    ) -> Result<Vec<Option<u64>>, StoreError> {
        let (mut mark, mut places) = (self.head(log)?, Vec::with_capacity(entries.len()));
        let (mut bytes, mut keys, mut new) = (vec![0; HEADER_LEN], Vec::new(), BTreeMap::new());
        // What lies past the log's last key, as most of a catch-up does, need not be looked up.
        let [start, end] = [EntryKey::first_at(0), EntryKey::END].map(|key| index_key(log, key));
        let last =
            self.keys.range(&start..=&end)?.next_back().transpose()?.map(|(key, _)| *key.value());
        for entry in entries {
            if !keys.is_empty() && bytes.len() + entry.max_wire_len() > SEGMENT_LEN {
                mark = mark.then(&keys);
                self.put_segment(log, mark, source, keys.len(), &mut bytes)?;
                bytes.truncate(HEADER_LEN);
                keys.clear();
            }
            let start = bytes.len();
            entry.store(&mut bytes);
            let (key, place) =
                (EntryKey::of(entry.lamport, &bytes[start..]), mark.place + keys.len() as u64 + 1);
            let row = index_key(log, key);
            let is_new = (Some(row) > last || self.keys.get(&row)?.is_none())
                && *new.entry(key).or_insert(place) == place;
            if is_new {
                keys.push(key)
            } else {
                bytes.truncate(start)
            }
            places.push(is_new.then_some(place));
        }
        if !keys.is_empty() {
            self.put_segment(log, mark.then(&keys), source, keys.len(), &mut bytes)?;
        }
        let mut rows = new.into_iter().map(|(key, place)| (index_key(log, key), place)).peekable();
        while let Some((row, place)) = rows.next_if(|(row, _)| Some(*row) < last) {
            self.keys.insert(&row, place)?;
        }
        if let Some((first, _)) = rows.peek() {
            let mut cursor = self.keys.lower_bound_mut(Bound::Included(first))?;
            rows.try_for_each(|(row, place)| cursor.insert_before(&row, place))
                .map_err(StoreError::new)?;
            cursor.close()?;
        }
        Ok(places)
    }

    fn scan(
        &self,
        log: LogId,
        after: u64,
        skip: Option<Source>,
        visit: &mut dyn FnMut(u64, Entry<'_>) -> bool,
    ) -> Result<(), StoreError> {
        for row in self
            .segments
            .range(&segment_key(log, after.saturating_add(1))..=&segment_key(log, u64::MAX))?
        {
            let (key, value) = row?;
            let Segment { count, source, mark, mut entries } =
                Segment::read(key.value(), value.value())?;
            if Some(source) == skip {
                continue;
            }
            for place in mark.place - count + 1..=mark.place {
                if place <= after {
                    Entry::split(&mut entries).ok_or_else(damaged)?;
                } else if !visit(place, Entry::load(&mut entries).ok_or_else(damaged)?) {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    fn keys(
        &self,
        log: LogId,
        from: EntryKey,
        visit: &mut dyn FnMut(EntryKey, u64) -> bool,
    ) -> Result<(), StoreError> {
        for row in self.keys.range(&index_key(log, from)..=&index_key(log, EntryKey::END))? {
            let (key, place) = row?;
            let (lamport, hash) = key.value()[16..].split_first_chunk().ok_or_else(damaged)?;
            let key = EntryKey {
                lamport: u64::from_be_bytes(*lamport),
                hash: hash.try_into().map_err(|_| damaged())?,
            };
            if !visit(key, place.value()) {
                break;
            }
        }
        Ok(())
    }

    fn clock(&self) -> u64 {
        self.clock
    }

    fn raise_clock(&mut self, time: u64) {
        self.clock = self.clock.max(time);
    }

    fn bookmark(&self, peer: Thumbprint, log: LogId) -> Result<Option<Bookmark>, StoreError> {
        let row = self.state.get([&peer.0[..], log.as_bytes()].concat().as_slice())?;
        row.map(|row| rmp_serde::from_slice(row.value()).map_err(|_| damaged())).transpose()
    }

    fn set_bookmark(
        &mut self,
        peer: Thumbprint,
        log: LogId,
        bookmark: Bookmark,
    ) -> Result<(), StoreError> {
        let value = rmp_serde::to_vec(&bookmark).map_err(StoreError::new)?;
        self.state.insert([&peer.0[..], log.as_bytes()].concat().as_slice(), value.as_slice())?;
        self.changed = true;
        Ok(())
    }
}

impl<'a> Segment<'a> {
    /// Its entries with their keys, as far as their lengths make sense.
    fn readable(&self) -> impl Iterator<Item = (EntryKey, Entry<'a>)> + use<'a> {
        let mut rest = self.entries;
        let stored = std::iter::from_fn(move || {
            let before = rest;
            Entry::split(&mut rest)
                .map(|(lamport, _)| (lamport, &before[..before.len() - rest.len()]))
        });
        stored.filter_map(|(lamport, mut bytes)| {
            Some((EntryKey::of(lamport, bytes), Entry::load(&mut bytes)?))
        })
    }

    fn read(key: &[u8; 24], value: &'a [u8]) -> Result<Self, StoreError> {
        let read = || {
            let place = u64::from_be_bytes(*key.last_chunk()?);
            let (count, rest) = value.split_first_chunk()?;
            let (source, rest) = rest.split_first_chunk()?;
            let (hash, entries) = rest.split_first_chunk()?;
            let count =
                Some(u64::from_be_bytes(*count)).filter(|count| (1..=place).contains(count))?;
            Some(Self {
                count,
                source: Source(u64::from_be_bytes(*source)),
                mark: Mark { place, hash: *hash },
                entries,
            })
        };
        read().ok_or_else(damaged)
    }
}

fn segment_key(log: LogId, last: u64) -> [u8; 24] {
    let mut key = [0; 24];
    key[..16].copy_from_slice(log.as_bytes());
    key[16..].copy_from_slice(&last.to_be_bytes());
    key
}

fn index_key(log: LogId, of: EntryKey) -> [u8; 56] {
    let mut key = [0; 56];
    key[..24].copy_from_slice(&segment_key(log, of.lamport));
    key[24..].copy_from_slice(&of.hash);
    key
}

fn damaged() -> StoreError {
    StoreError::new("a stored log is damaged")
}

impl From<redb::StorageError> for StoreError {
    fn from(error: redb::StorageError) -> Self {
        Self::new(error)
    }
}
