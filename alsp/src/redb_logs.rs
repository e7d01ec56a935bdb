//! Logs in redb, inside the caller's transaction.

use std::ops::Bound;

use ampoule_jose::Thumbprint;
use redb::{Key, ReadTransaction, ReadableTable, Table, TableDefinition, Value, WriteTransaction};

use crate::segment::damaged;
use crate::{Archive, Bookmark, Entry, EntryKey, LogId, Logs, Mark, Segment, Source, StoreError};

/// `log ‖ last place` to a [`Segment`].
const SEGMENTS: TableDefinition<&[u8; 24], &[u8]> = TableDefinition::new("alsp.segments");
/// `log ‖ Lamport time ‖ hash` to the place.
const KEYS: TableDefinition<&[u8; 56], u64> = TableDefinition::new("alsp.keys");
/// The Lamport counter, and a bookmark for each `peer ‖ log`.
const STATE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("alsp.state");

const CLOCK: &[u8] = b"clock";

/// [`Logs`] in the tables `alsp.*` of one write transaction.
pub struct RedbLogs<'t> {
    segments: Table<'t, &'static [u8; 24], &'static [u8]>,
    keys: Table<'t, &'static [u8; 56], u64>,
    state: Table<'t, &'static [u8], &'static [u8]>,
    clock: u64,
    saved_clock: u64,
    changed: bool,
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
}

impl Archive for RedbLogs<'_> {
    fn list(&self) -> Result<Vec<LogId>, StoreError> {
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

    fn segments(&self, log: LogId, place: u64) -> Result<Vec<(u64, Vec<u8>)>, StoreError> {
        let (first, last) = (segment_key(log, place.saturating_add(1)), segment_key(log, u64::MAX));
        let row = self.segments.range(&first..=&last)?.next().transpose()?;
        Ok(row
            .map(|(key, value)| (last_place(key.value()), value.value().to_vec()))
            .into_iter()
            .collect())
    }

    fn remove(&mut self, log: LogId) -> Result<(), StoreError> {
        let [first, last] = [0, u64::MAX].map(|place| segment_key(log, place));
        self.segments.retain_in(&first..=&last, |_, _| false)?;
        let [first, last] = [EntryKey::first_at(0), EntryKey::END].map(|key| index_key(log, key));
        self.keys.retain_in(&first..=&last, |_, _| false)?;
        self.changed = true;
        Ok(self.state.retain(|key, _| !key.ends_with(log.as_bytes()))?)
    }
}

impl Logs for RedbLogs<'_> {
    fn head(&self, log: LogId) -> Result<Mark, StoreError> {
        let last =
            self.segments.range(&segment_key(log, 0)..&segment_key(log, u64::MAX))?.next_back();
        let Some((key, value)) = last.transpose()? else { return Ok(Mark::default()) };
        Ok(Segment::read(last_place(key.value()), value.value())?.mark())
    }

    fn holds(&self, log: LogId, mark: Mark) -> Result<bool, StoreError> {
        match self.segments.get(&segment_key(log, mark.place))? {
            Some(value) => Ok(Segment::read(mark.place, value.value())?.mark() == mark),
            None => Ok(mark == Mark::default()),
        }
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
        let last =
            self.keys.range(&start..=&end)?.next_back().transpose()?.map(|(key, _)| *key.value());
        let is_held = |key| {
            let row = index_key(log, key);
            Ok(Some(row) <= last && self.keys.get(&row)?.is_some())
        };
        let put = |place, bytes: &[u8]| {
            self.changed = true;
            Ok(self.segments.insert(&segment_key(log, place), bytes).map(drop)?)
        };
        let packed = Segment::pack(head, source, entries, is_held, put)?;
        let mut rows =
            packed.keys.into_iter().map(|(key, place)| (index_key(log, key), place)).peekable();
        while let Some((row, place)) = rows.next_if(|(row, _)| Some(*row) < last) {
            self.keys.insert(&row, place)?;
        }
        if let Some((first, _)) = rows.peek() {
            let mut cursor = self.keys.lower_bound_mut(Bound::Included(first))?;
            rows.try_for_each(|(row, place)| cursor.insert_before(&row, place))
                .map_err(StoreError::new)?;
            cursor.close()?;
        }
        Ok(packed.places)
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
            if !Segment::read(last_place(key.value()), value.value())?.scan(after, skip, visit)? {
                break;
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
            let key = EntryKey::from_bytes(&key.value()[16..]).ok_or_else(damaged)?;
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

fn last_place(key: &[u8; 24]) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|at| key[16 + at]))
}

fn segment_key(log: LogId, last: u64) -> [u8; 24] {
    let mut key = [0; 24];
    key[..16].copy_from_slice(log.as_bytes());
    key[16..].copy_from_slice(&last.to_be_bytes());
    key
}

fn index_key(log: LogId, of: EntryKey) -> [u8; 56] {
    let mut key = [0; 56];
    key[..16].copy_from_slice(log.as_bytes());
    key[16..].copy_from_slice(&of.to_bytes());
    key
}

impl From<redb::StorageError> for StoreError {
    fn from(error: redb::StorageError) -> Self {
        Self::new(error)
    }
}
