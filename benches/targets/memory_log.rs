//! One ALSP log in a few kilobytes of memory, so that ten thousand devices fit in one process.

use std::collections::BTreeMap;

use ampoule_alsp::{Bookmark, Entry, EntryKey, LogId, Logs, Mark, Segment, Source, StoreError};
use ampoule_jose::Thumbprint;

/// It takes every log for its one log, and every peer for its one peer.
#[derive(Default)]
pub struct MemoryLog {
    head: Mark,
    /// By the place of their last entries.
    segments: BTreeMap<u64, Vec<u8>>,
    keys: BTreeMap<EntryKey, u64>,
    clock: u64,
    bookmark: Option<Bookmark>,
}

impl Logs for MemoryLog {
    fn head(&self, _: LogId) -> Result<Mark, StoreError> {
        Ok(self.head)
    }

    fn holds(&self, _: LogId, mark: Mark) -> Result<bool, StoreError> {
        match self.segments.get(&mark.place) {
            Some(bytes) => Ok(Segment::read(mark.place, bytes)?.mark() == mark),
            None => Ok(mark == Mark::default()),
        }
    }

    fn append(
        &mut self,
        _: LogId,
        source: Source,
        entries: &[Entry<'_>],
    ) -> Result<Vec<Option<u64>>, StoreError> {
        let is_held = |key| Ok(self.keys.contains_key(&key));
        let put = |place, bytes: &[u8]| {
            self.segments.insert(place, bytes.to_vec());
            Ok(())
        };
        let packed = Segment::pack(self.head, source, entries, is_held, put)?;
        self.head = packed.head;
        self.keys.extend(packed.keys);
        Ok(packed.places)
    }

    fn scan(
        &self,
        _: LogId,
        after: u64,
        skip: Option<Source>,
        visit: &mut dyn FnMut(u64, Entry<'_>) -> bool,
    ) -> Result<(), StoreError> {
        for (last, bytes) in self.segments.range(after + 1..) {
            if !Segment::read(*last, bytes)?.scan(after, skip, visit)? {
                break;
            }
        }
        Ok(())
    }

    fn keys(
        &self,
        _: LogId,
        from: EntryKey,
        visit: &mut dyn FnMut(EntryKey, u64) -> bool,
    ) -> Result<(), StoreError> {
        self.keys.range(from..).all(|(key, place)| visit(*key, *place));
        Ok(())
    }

    fn clock(&self) -> u64 {
        self.clock
    }

    fn raise_clock(&mut self, time: u64) {
        self.clock = self.clock.max(time);
    }

    fn bookmark(&self, _: Thumbprint, _: LogId) -> Result<Option<Bookmark>, StoreError> {
        Ok(self.bookmark)
    }

    fn set_bookmark(&mut self, _: Thumbprint, _: LogId, new: Bookmark) -> Result<(), StoreError> {
        self.bookmark = Some(new);
        Ok(())
    }
}
