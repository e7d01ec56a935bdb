//! Logs in a read transaction, which waits for no writer.

use ampoule_jose::Thumbprint;
use redb::{ReadOnlyTable, ReadTransaction};

use super::tables::{Bytes, IndexKey, KEYS, SEGMENTS, STATE, SegmentKey, Tables};
use crate::{Archive, Bookmark, Entry, EntryKey, LogId, Logs, Mark, Source, StoreError};

/// The logs of a [`RedbLogs`](super::RedbLogs) as one read transaction sees them. Every change to them fails.
pub struct RedbSnapshot {
    tables: Tables<
        ReadOnlyTable<SegmentKey, Bytes>,
        ReadOnlyTable<IndexKey, u64>,
        ReadOnlyTable<Bytes, Bytes>,
    >,
    clock: u64,
}

impl RedbSnapshot {
    /// Opens the tables, which must exist.
    pub fn open(transaction: &ReadTransaction) -> Result<Self, StoreError> {
        let tables = Tables {
            segments: transaction.open_table(SEGMENTS).map_err(StoreError::new)?,
            keys: transaction.open_table(KEYS).map_err(StoreError::new)?,
            state: transaction.open_table(STATE).map_err(StoreError::new)?,
        };
        Ok(Self { clock: tables.clock()?, tables })
    }
}

impl Archive for RedbSnapshot {
    fn list(&self) -> Result<Vec<LogId>, StoreError> {
        self.tables.list()
    }

    fn segments(&self, log: LogId, place: u64) -> Result<Vec<(u64, Vec<u8>)>, StoreError> {
        self.tables.segments(log, place)
    }

    fn remove(&mut self, _: LogId) -> Result<(), StoreError> {
        Err(read_only())
    }
}

impl Logs for RedbSnapshot {
    fn head(&self, log: LogId) -> Result<Mark, StoreError> {
        self.tables.head(log)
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

    fn clock(&self) -> u64 {
        self.clock
    }

    fn raise_clock(&mut self, time: u64) {
        self.clock = self.clock.max(time);
    }

    fn append(
        &mut self,
        _: LogId,
        _: Source,
        _: &[Entry<'_>],
    ) -> Result<Vec<Option<u64>>, StoreError> {
        Err(read_only())
    }

    fn set_bookmark(&mut self, _: Thumbprint, _: LogId, _: Bookmark) -> Result<(), StoreError> {
        Err(read_only())
    }
}

fn read_only() -> StoreError {
    StoreError::new("a log cannot be changed in a read transaction")
}
