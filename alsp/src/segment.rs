//! Segments: entries that arrived together, stored together. That costs less than half as much as
//! storing each entry in a row of its own.

use std::collections::BTreeMap;

use crate::{Entry, EntryKey, Mark, Source, StoreError};

/// A segment stays under this unless it has one entry, and so fits a page of 64 KiB.
const SEGMENT_LEN: usize = 63 * 1024;

/// A segment as it is stored, under the place of its last entry: `count ‖ source ‖ hash ‖ entries`.
#[derive(Clone, Copy, Debug)]
pub struct Segment<'a> {
    count: u64,
    source: Source,
    mark: Mark,
    entries: &'a [u8],
}

/// What [`Segment::pack`] has made of some entries.
#[derive(Debug)]
#[non_exhaustive]
pub struct Packed {
    /// The log's new end.
    pub head: Mark,
    /// The place of each entry that was new.
    pub places: Vec<Option<u64>>,
    /// The place of each new entry by its key, for the index.
    pub keys: BTreeMap<EntryKey, u64>,
}

impl<'a> Segment<'a> {
    /// The length of a segment's header. These first bytes are enough to read its
    /// [`mark`](Self::mark).
    pub const HEADER_LEN: usize = 8 + 8 + 16;

    /// Packs the `entries` that are not held yet into segments that follow `head`. Calls `put` with
    /// the last place and the bytes of each segment, to store it.
    pub fn pack(
        mut head: Mark,
        source: Source,
        entries: &[Entry<'_>],
        mut is_held: impl FnMut(EntryKey) -> Result<bool, StoreError>,
        mut put: impl FnMut(u64, &[u8]) -> Result<(), StoreError>,
    ) -> Result<Packed, StoreError> {
        let (mut places, mut all) = (Vec::with_capacity(entries.len()), BTreeMap::new());
        let (mut bytes, mut keys) = (vec![0; Self::HEADER_LEN], Vec::new());
        let mut close = |head: Mark, bytes: &mut Vec<u8>, keys: &mut Vec<EntryKey>| {
            let (head, count) = (head.then(keys), keys.len() as u64);
            let header = [&count.to_be_bytes()[..], &source.0.to_be_bytes(), &head.hash].concat();
            bytes[..Self::HEADER_LEN].copy_from_slice(&header);
            put(head.place, bytes)?;
            bytes.truncate(Self::HEADER_LEN);
            keys.clear();
            Ok::<_, StoreError>(head)
        };
        for entry in entries {
            if !keys.is_empty() && bytes.len() + entry.max_wire_len() > SEGMENT_LEN {
                head = close(head, &mut bytes, &mut keys)?;
            }
            let start = bytes.len();
            entry.store(&mut bytes);
            let (key, place) =
                (EntryKey::of(entry.lamport, &bytes[start..]), head.place + keys.len() as u64 + 1);
            let is_new = !is_held(key)? && *all.entry(key).or_insert(place) == place;
            if is_new {
                keys.push(key)
            } else {
                bytes.truncate(start)
            }
            places.push(is_new.then_some(place));
        }
        if !keys.is_empty() {
            head = close(head, &mut bytes, &mut keys)?;
        }
        Ok(Packed { head, places, keys: all })
    }

    /// The segment that is stored as `bytes` under the place `last`.
    pub fn read(last: u64, bytes: &'a [u8]) -> Result<Self, StoreError> {
        let read = || {
            let (count, rest) = bytes.split_first_chunk()?;
            let (source, rest) = rest.split_first_chunk()?;
            let (hash, entries) = rest.split_first_chunk()?;
            let count =
                Some(u64::from_be_bytes(*count)).filter(|count| (1..=last).contains(count))?;
            let (source, mark) =
                (Source(u64::from_be_bytes(*source)), Mark { place: last, hash: *hash });
            Some(Self { count, source, mark, entries })
        };
        read().ok_or_else(damaged)
    }

    /// The place of its first entry.
    pub fn first(&self) -> u64 {
        self.mark.place - self.count + 1
    }

    /// The mark of the log up to this segment's last entry.
    pub fn mark(&self) -> Mark {
        self.mark
    }

    /// Does this segment's part of a [`scan`](crate::Logs::scan). Returns whether the scan should
    /// go on to the next segment.
    pub fn scan(
        mut self,
        after: u64,
        skip: Option<Source>,
        visit: &mut dyn FnMut(u64, Entry<'_>) -> bool,
    ) -> Result<bool, StoreError> {
        if Some(self.source) == skip {
            return Ok(true);
        }
        for place in self.first()..=self.mark.place {
            if place <= after {
                Entry::split(&mut self.entries).ok_or_else(damaged)?;
            } else if !visit(place, Entry::load(&mut self.entries).ok_or_else(damaged)?) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub(crate) fn source(&self) -> Source {
        self.source
    }

    /// Its entries and their keys, as far as their lengths make sense.
    pub(crate) fn readable(&self) -> (Vec<EntryKey>, Vec<Entry<'a>>) {
        let mut rest = self.entries;
        let stored = std::iter::from_fn(move || {
            let before = rest;
            Entry::split(&mut rest)
                .map(|(lamport, _)| (lamport, &before[..before.len() - rest.len()]))
        });
        let read =
            |(lamport, mut bytes)| Some((EntryKey::of(lamport, bytes), Entry::load(&mut bytes)?));
        stored.filter_map(read).unzip()
    }
}

pub(crate) fn damaged() -> StoreError {
    StoreError::new("a stored log is damaged")
}
