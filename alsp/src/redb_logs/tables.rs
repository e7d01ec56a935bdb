//! The three tables that hold logs, and how they are read in either sort of transaction.

use ampoule_jose::Thumbprint;
use redb::{ReadableTable, TableDefinition};

use crate::segment::damaged;
use crate::{Bookmark, Entry, EntryKey, LogId, Mark, Segment, Source, StoreError};

pub(super) type SegmentKey = &'static [u8; 24];
pub(super) type IndexKey = &'static [u8; 56];
pub(super) type Bytes = &'static [u8];

/// `log ‖ last place` to a [`Segment`].
pub(super) const SEGMENTS: TableDefinition<SegmentKey, Bytes> =
    TableDefinition::new("alsp.segments");
/// `log ‖ Lamport time ‖ hash` to the place.
pub(super) const KEYS: TableDefinition<IndexKey, u64> = TableDefinition::new("alsp.keys");
/// The Lamport counter, a bookmark for each `peer ‖ log`, and the last place of each log that is summarised.
pub(super) const STATE: TableDefinition<Bytes, Bytes> = TableDefinition::new("alsp.state");

pub(super) const CLOCK: &[u8] = b"clock";

pub(super) struct Tables<S, K, B> {
    pub(super) segments: S,
    pub(super) keys: K,
    pub(super) state: B,
}

impl<S, K, B> Tables<S, K, B>
where
    S: ReadableTable<SegmentKey, Bytes>,
    K: ReadableTable<IndexKey, u64>,
    B: ReadableTable<Bytes, Bytes>,
{
    pub(super) fn clock(&self) -> Result<u64, StoreError> {
        let clock = self.state.get(CLOCK)?.map(|row| row.value().try_into().map_err(|_| damaged()));
        Ok(clock.transpose()?.map_or(0, u64::from_be_bytes))
    }

    pub(super) fn list(&self) -> Result<Vec<LogId>, StoreError> {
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

    pub(super) fn segments(
        &self,
        log: LogId,
        place: u64,
    ) -> Result<Vec<(u64, Vec<u8>)>, StoreError> {
        let (first, last) = (segment_key(log, place.saturating_add(1)), segment_key(log, u64::MAX));
        let row = self.segments.range(&first..=&last)?.next().transpose()?;
        Ok(row
            .map(|(key, value)| (last_place(key.value()), value.value().to_vec()))
            .into_iter()
            .collect())
    }

    pub(super) fn head(&self, log: LogId) -> Result<Mark, StoreError> {
        let last =
            self.segments.range(&segment_key(log, 0)..&segment_key(log, u64::MAX))?.next_back();
        let Some((key, value)) = last.transpose()? else { return Ok(Mark::default()) };
        Ok(Segment::read(last_place(key.value()), value.value())?.mark())
    }

    pub(super) fn holds(&self, log: LogId, mark: Mark) -> Result<bool, StoreError> {
        match self.segments.get(&segment_key(log, mark.place))? {
            Some(value) => Ok(Segment::read(mark.place, value.value())?.mark() == mark),
            None => Ok(mark == Mark::default()),
        }
    }

    pub(super) fn scan(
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

    pub(super) fn keys(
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

    pub(super) fn bookmark(
        &self,
        peer: Thumbprint,
        log: LogId,
    ) -> Result<Option<Bookmark>, StoreError> {
        let row = self.state.get([&peer.0[..], log.as_bytes()].concat().as_slice())?;
        row.map(|row| rmp_serde::from_slice(row.value()).map_err(|_| damaged())).transpose()
    }
}

fn last_place(key: &[u8; 24]) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|at| key[16 + at]))
}

pub(super) fn segment_key(log: LogId, last: u64) -> [u8; 24] {
    let mut key = [0; 24];
    key[..16].copy_from_slice(log.as_bytes());
    key[16..].copy_from_slice(&last.to_be_bytes());
    key
}

pub(super) fn index_key(log: LogId, of: EntryKey) -> [u8; 56] {
    let mut key = [0; 56];
    key[..16].copy_from_slice(log.as_bytes());
    key[16..].copy_from_slice(&of.to_bytes());
    key
}
