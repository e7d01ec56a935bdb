//! Logs in redb, inside the caller's transaction.

mod snapshot;
mod tables;

use std::ops::Bound;

use ampoule_jose::Thumbprint;
use redb::{Key, ReadTransaction, ReadableTable, Table, TableDefinition, Value, WriteTransaction};

pub use snapshot::RedbSnapshot;
use tables::{
    Bytes, CLOCK, IndexKey, KEYS, SEGMENTS, STATE, SegmentKey, Tables, index_key, segment_key,
};

use crate::{Archive, Bookmark, Entry, EntryKey, LogId, Logs, Mark, Segment, Source, StoreError};

/// With a log's id, the key of its last place in [`STATE`].
const LAST_PLACE: &[u8] = b"place";

/// [`Logs`] in the tables `alsp.*` of one write transaction.
pub struct RedbLogs<'t> {
    tables: Tables<Table<'t, SegmentKey, Bytes>, Table<'t, IndexKey, u64>, Table<'t, Bytes, Bytes>>,
    clock: u64,
    saved_clock: u64,
    changed: bool,
}

impl<'t> RedbLogs<'t> {
    /// Opens the tables, and creates them if need be.
    pub fn open(transaction: &'t WriteTransaction) -> Result<Self, StoreError> {
        let tables = Tables {
            segments: transaction.open_table(SEGMENTS).map_err(StoreError::new)?,
            keys: transaction.open_table(KEYS).map_err(StoreError::new)?,
            state: transaction.open_table(STATE).map_err(StoreError::new)?,
        };
        let clock = tables.clock()?;
        Ok(Self { tables, clock, saved_clock: clock, changed: false })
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
            self.tables.state.insert(CLOCK, self.clock.to_be_bytes().as_slice())?;
        }
        Ok(risen)
    }

    fn noted_place(&self, log: LogId) -> Result<Option<u64>, StoreError> {
        let row = self.tables.state.get([LAST_PLACE, log.as_bytes()].concat().as_slice())?;
        Ok(row.and_then(|row| row.value().try_into().ok()).map(u64::from_be_bytes))
    }

    fn note_place(&mut self, log: LogId, place: u64) -> Result<(), StoreError> {
        let key = [LAST_PLACE, log.as_bytes()].concat();
        Ok(self.tables.state.insert(key.as_slice(), place.to_be_bytes().as_slice()).map(drop)?)
    }
}

impl Archive for RedbLogs<'_> {
    fn list(&self) -> Result<Vec<LogId>, StoreError> {
        self.tables.list()
    }

    fn segments(&self, log: LogId, place: u64) -> Result<Vec<(u64, Vec<u8>)>, StoreError> {
        self.tables.segments(log, place)
    }

    fn remove(&mut self, log: LogId) -> Result<(), StoreError> {
        let [first, last] = [0, u64::MAX].map(|place| segment_key(log, place));
        self.tables.segments.retain_in(&first..=&last, |_, _| false)?;
        let [first, last] = [EntryKey::first_at(0), EntryKey::END].map(|key| index_key(log, key));
        self.tables.keys.retain_in(&first..=&last, |_, _| false)?;
        self.changed = true;
        Ok(self.tables.state.retain(|key, _| !key.ends_with(log.as_bytes()))?)
    }
}

impl Logs for RedbLogs<'_> {
    fn head(&self, log: LogId) -> Result<Mark, StoreError> {
        self.tables.head(log)
    }

    /// The end of each log is on a page of its own, so from the first call on its place has a row too.
    fn last_place(&mut self, log: LogId) -> Result<u64, StoreError> {
        if let Some(place) = self.noted_place(log)? {
            return Ok(place);
        }
        let place = self.head(log)?.place;
        self.changed = true;
        self.note_place(log, place).map(|()| place)
    }

    fn holds(&self, log: LogId, mark: Mark) -> Result<bool, StoreError> {
        self.tables.holds(log, mark)
    }

    fn scan(
        &self,
        log: LogId,
        after: u64,
        skip: Option<Source>,
        visit: &mut dyn FnMut(u64, Entry<'_>) -> bool,
    ) -> Result<(), StoreError> {
        self.tables.scan(log, after, skip, visit)
    }

    fn keys(
        &self,
        log: LogId,
        from: EntryKey,
        visit: &mut dyn FnMut(EntryKey, u64) -> bool,
    ) -> Result<(), StoreError> {
        self.tables.keys(log, from, visit)
    }

    fn bookmark(&self, peer: Thumbprint, log: LogId) -> Result<Option<Bookmark>, StoreError> {
        self.tables.bookmark(peer, log)
    }

    fn append(
        &mut self,
        log: LogId,
        source: Source,
        entries: &[Entry<'_>],
    ) -> Result<Vec<Option<u64>>, StoreError> {
        let head = self.head(log)?;
        // A key above the log's last key cannot be held already, so it is not looked up. Most keys
        // in a catch-up are of that kind.
        let [start, end] = [EntryKey::first_at(0), EntryKey::END].map(|key| index_key(log, key));
        let last = self
            .tables
            .keys
            .range(&start..=&end)?
            .next_back()
            .transpose()?
            .map(|(key, _)| *key.value());
        let is_held = |key| {
            let row = index_key(log, key);
            Ok(Some(row) <= last && self.tables.keys.get(&row)?.is_some())
        };
        let put = |place, bytes: &[u8]| {
            self.changed = true;
            Ok(self.tables.segments.insert(&segment_key(log, place), bytes).map(drop)?)
        };
        let packed = Segment::pack(head, source, entries, is_held, put)?;
        if let Some(place) = packed.places.iter().flatten().max()
            && self.noted_place(log)?.is_some()
        {
            self.note_place(log, *place)?;
        }
        let mut rows =
            packed.keys.into_iter().map(|(key, place)| (index_key(log, key), place)).peekable();
        while let Some((row, place)) = rows.next_if(|(row, _)| Some(*row) < last) {
            self.tables.keys.insert(&row, place)?;
        }
        if let Some((first, _)) = rows.peek() {
            let mut cursor = self.tables.keys.lower_bound_mut(Bound::Included(first))?;
            rows.try_for_each(|(row, place)| cursor.insert_before(&row, place))
                .map_err(StoreError::new)?;
            cursor.close()?;
        }
        Ok(packed.places)
    }

    fn clock(&self) -> u64 {
        self.clock
    }

    fn raise_clock(&mut self, time: u64) {
        self.clock = self.clock.max(time);
    }

    fn set_bookmark(
        &mut self,
        peer: Thumbprint,
        log: LogId,
        bookmark: Bookmark,
    ) -> Result<(), StoreError> {
        let value = rmp_serde::to_vec(&bookmark).map_err(StoreError::new)?;
        self.tables
            .state
            .insert([&peer.0[..], log.as_bytes()].concat().as_slice(), value.as_slice())?;
        self.changed = true;
        Ok(())
    }
}

impl From<redb::StorageError> for StoreError {
    fn from(error: redb::StorageError) -> Self {
        Self::new(error)
    }
}
