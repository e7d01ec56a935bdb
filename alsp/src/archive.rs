//! What an operator needs from storage: verifying, mending and copying logs.

use crate::segment::damaged;
use crate::{EntryKey, LogId, Logs, Mark, Segment, Source, StoreError, logs};

/// [`Logs`] that are stored as [`Segment`]s.
pub trait Archive: Logs {
    /// The logs that have entries, in order.
    fn list(&self) -> Result<Vec<LogId>, StoreError>;

    /// One or more of the segments past `place`, each with its last place, or none at the end.
    fn segments(&self, log: LogId, place: u64) -> Result<Vec<(u64, Vec<u8>)>, StoreError>;

    /// Deletes a log, with its bookmarks.
    fn remove(&mut self, log: LogId) -> Result<(), StoreError>;

    /// Whether every entry of a log has the hash that it was stored with, and is in the index.
    fn is_sound(&self, log: LogId) -> Result<bool, StoreError> {
        // The segments are in order of place and the index in order of key, so they are compared by
        // a sum of hashes, which does not depend on order. That is enough to detect damage on the
        // disk, which is all that is looked for here.
        let (mut mark, mut balance) = (Mark::default(), 0u128);
        for stored in Walk::new(log).over(self) {
            let (last, bytes) = stored?;
            let Ok(segment) = Segment::read(last, &bytes) else { return Ok(false) };
            let (keys, _) = segment.readable();
            if segment.first() != mark.place + 1 || mark.then(&keys) != segment.mark() {
                return Ok(false);
            }
            let rows = keys.into_iter().zip(segment.first()..);
            balance = rows.fold(balance, |sum, (key, place)| sum.wrapping_add(weigh(key, place)));
            mark = segment.mark();
        }
        self.keys(log, EntryKey::first_at(0), &mut |key, place| {
            balance = balance.wrapping_sub(weigh(key, place));
            true
        })?;
        Ok(balance == 0 && self.head(log)? == mark)
    }

    /// Rewrites a log with only the entries that are intact, which changes their places. Bookmarks
    /// are dropped, so the next sync compares in full and fetches the rest.
    fn salvage(&mut self, log: LogId) -> Result<(), StoreError> {
        let mut spare = LogId::max();
        while self.head(spare)?.place > 0 {
            spare = LogId::from_u128(spare.as_u128() - 1);
        }
        move_intact(self, log, spare)?;
        move_intact(self, spare, log)
    }

    /// Copies a log that is not here yet. Its marks stay the same, and so do the bookmarks of its peers.
    fn copy_from(&mut self, other: &dyn Archive, log: LogId) -> Result<(), StoreError> {
        for stored in Walk::new(log).over(other) {
            let (last, bytes) = stored?;
            let segment = Segment::read(last, &bytes)?;
            self.append(log, segment.source(), &segment.readable().1)?;
            if self.head(log)? != segment.mark() {
                return Err(damaged());
            }
        }
        Ok(())
    }
}

/// A pass over a log's segments, which does not borrow the archive between two of them.
struct Walk {
    log: LogId,
    place: u64,
    page: std::vec::IntoIter<(u64, Vec<u8>)>,
}

impl Walk {
    fn new(log: LogId) -> Self {
        Self { log, place: 0, page: Vec::new().into_iter() }
    }

    fn next(&mut self, of: &(impl Archive + ?Sized)) -> Result<Option<(u64, Vec<u8>)>, StoreError> {
        if self.page.len() == 0 {
            self.page = of.segments(self.log, self.place)?.into_iter();
        }
        Ok(self.page.next().inspect(|(last, _)| self.place = *last))
    }

    fn over(
        mut self,
        archive: &(impl Archive + ?Sized),
    ) -> impl Iterator<Item = Result<(u64, Vec<u8>), StoreError>> {
        std::iter::from_fn(move || self.next(archive).transpose())
    }
}

/// Copies the intact entries of `from` to `to`, and deletes `from`. An entry is intact if either
/// its segment's mark or the index confirms its hash.
fn move_intact(
    archive: &mut (impl Archive + ?Sized),
    from: LogId,
    to: LogId,
) -> Result<(), StoreError> {
    let (mut walk, mut before) = (Walk::new(from), Mark::default());
    while let Some((last, bytes)) = walk.next(archive)? {
        let Ok(segment) = Segment::read(last, &bytes) else { continue };
        let (keys, entries) = segment.readable();
        let whole = std::mem::replace(&mut before, segment.mark()).then(&keys) == segment.mark();
        let mut intact = Vec::new();
        for entry in entries {
            if whole || logs::contains(archive, from, &entry)? {
                intact.push(entry);
            }
        }
        archive.append(to, Source::HERE, &intact)?;
    }
    archive.remove(from)
}

fn weigh(key: EntryKey, place: u64) -> u128 {
    let hash =
        blake3::keyed_hash(&key.hash, &[key.lamport.to_be_bytes(), place.to_be_bytes()].concat());
    u128::from_be_bytes(std::array::from_fn(|at| hash.as_bytes()[at]))
}
