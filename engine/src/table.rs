//! An ordered map of bytes inside a transaction.

use std::collections::BTreeMap;
use std::io::{BufWriter, Write};
use std::ops::Bound;

use ampoule_ascp::{Shelf, ShelfError};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(super) use super::store::Direction;
use super::store::{Rows, Visit};
use crate::{Error, Result};

/// How many bytes are staged before they are written, in the same transaction.
const MAX_STAGED_LEN: usize = 8 * 1024 * 1024;

/// Fewer staged rows than this are not worth a second thread.
#[cfg(feature = "parallel")]
const MIN_PARALLEL: usize = 256;

pub(super) struct Table<'t> {
    rows: &'t mut dyn Rows,
    /// Rows that are set and not in `rows` yet. A store takes many at a fraction of the cost.
    staged: BTreeMap<Vec<u8>, Vec<u8>>,
    staged_len: usize,
    pub(super) changed: bool,
}

impl<'t> Table<'t> {
    pub(super) fn new(rows: &'t mut dyn Rows) -> Self {
        Self { rows, staged: BTreeMap::new(), staged_len: 0, changed: false }
    }

    pub(super) fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.staged.get(key) {
            Some(value) => Ok(Some(value.clone())),
            None => self.rows.get(key),
        }
    }

    pub(super) fn put(&mut self, key: impl Into<Vec<u8>>, value: impl Into<Vec<u8>>) -> Result<()> {
        self.stage(key.into(), value.into());
        self.flush_if_full()
    }

    /// Says that these rows are about to be read.
    pub(super) fn expect(&mut self, mut keys: impl Iterator<Item = Vec<u8>>) -> Result<()> {
        self.rows.expect(&mut keys)
    }

    /// Sets a row, and returns what it held.
    pub(super) fn replace(&mut self, key: &[u8], value: &[u8]) -> Result<Option<Vec<u8>>> {
        let held = self
            .stage(key.to_vec(), value.to_vec())
            .map_or_else(|| self.rows.get(key), |it| Ok(Some(it)))?;
        self.flush_if_full().map(|()| held)
    }

    pub(super) fn remove(&mut self, key: &[u8]) -> Result<()> {
        self.staged.remove(key);
        self.changed |= self.rows.remove(key)?;
        Ok(())
    }

    /// Writes what is staged. It must be called before the commit.
    pub(super) fn flush(&mut self) -> Result<()> {
        self.staged_len = 0;
        self.rows.put(std::mem::take(&mut self.staged))
    }

    /// Flushes two tables, on two cores if that is worth it.
    pub(super) fn flush_with(&mut self, other: &mut Self) -> Result<()> {
        #[cfg(feature = "parallel")]
        if self.staged.len().min(other.staged.len()) >= MIN_PARALLEL {
            let (own, others) = rayon::join(|| self.flush(), || other.flush());
            return own.and(others);
        }
        self.flush().and_then(|()| other.flush())
    }

    pub(super) fn load<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>> {
        self.get(key)?.map(|value| decode(&value)).transpose()
    }

    /// Stores `value` unless it is there already, so that a turn which changes nothing commits nothing.
    pub(super) fn save(&mut self, key: &[u8], value: &impl Serialize) -> Result<()> {
        let value = encode(value)?;
        if self.get(key)?.as_ref() != Some(&value) {
            self.put(key, value)?;
        }
        Ok(())
    }

    /// Visits the rows under `prefix` while `visit` is true, with their keys less the prefix. It
    /// starts just past `from`, or else at the end that `direction` leaves.
    pub(super) fn scan(
        &self,
        prefix: &[u8],
        (direction, from): (Direction, Option<&[u8]>),
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<()> {
        let (end, from) = (end_of(prefix), from.map(|from| [prefix, from].concat()));
        let range = match (direction, from.as_deref()) {
            (Direction::Forward, Some(from)) => (Bound::Excluded(from), &end[..]),
            (_, from) => (Bound::Included(prefix), from.unwrap_or(&end)),
        };
        self.walk(range, direction, |key, value| visit(&key[prefix.len()..], value))
    }

    /// Every row under `prefix`, with its key less the prefix.
    pub(super) fn list<T: DeserializeOwned>(&self, prefix: &[u8]) -> Result<Vec<(Vec<u8>, T)>> {
        let mut rows = Vec::new();
        self.scan(prefix, (Direction::Forward, None), |key, value| {
            rows.push((key.to_vec(), decode(value)?));
            Ok(true)
        })?;
        Ok(rows)
    }

    /// Deletes the rows under `prefix` that `doomed` picks by their key less the prefix.
    pub(super) fn clear(&mut self, prefix: &[u8], doomed: impl Fn(&[u8]) -> bool) -> Result<()> {
        let (end, doomed) = (end_of(prefix), |key: &[u8]| doomed(&key[prefix.len()..]));
        self.staged.extract_if(prefix.to_vec()..end.clone(), |key, _| doomed(key)).for_each(drop);
        self.changed |= self.rows.remove_range(prefix, &end, &doomed)?;
        Ok(())
    }

    /// A hash of the rows under `prefix`, each with as much of its value as `part` picks, if any.
    pub(super) fn digest(
        &self,
        prefix: &[u8],
        part: impl for<'v> Fn(&[u8], &'v [u8]) -> Option<&'v [u8]>,
    ) -> Result<blake3::Hash> {
        // BLAKE3 is several times faster on long inputs.
        const BUFFER_LEN: usize = 16 * 1024;
        let mut hasher = BufWriter::with_capacity(BUFFER_LEN, blake3::Hasher::new());
        self.scan(prefix, (Direction::Forward, None), |key, value| {
            if let Some(value) = part(key, value) {
                let parts = [&key.len().to_be_bytes()[..], key, &value.len().to_be_bytes(), value];
                parts.iter().try_for_each(|part| hasher.write_all(part)).map_err(Error::storage)?;
            }
            Ok(true)
        })?;
        hasher.flush().map(|()| hasher.get_ref().finalize()).map_err(Error::storage)
    }

    /// Returns what was staged under `key` before.
    fn stage(&mut self, key: Vec<u8>, value: Vec<u8>) -> Option<Vec<u8>> {
        (self.changed, self.staged_len) = (true, self.staged_len + key.len() + value.len());
        self.staged.insert(key, value)
    }

    fn flush_if_full(&mut self) -> Result<()> {
        if self.staged_len > MAX_STAGED_LEN { self.flush() } else { Ok(()) }
    }

    fn walk(
        &self,
        (start, end): (Bound<&[u8]>, &[u8]),
        direction: Direction,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<()> {
        walk_over(&self.staged, (start, end, direction), &mut visit, |visit| {
            self.rows.walk(start, end, direction, visit)
        })
    }
}

/// Walks a range of the rows that `walk_stored` visits, with the `staged` rows among them or in their place.
pub(super) fn walk_over(
    staged: &BTreeMap<Vec<u8>, Vec<u8>>,
    (start, end, direction): (Bound<&[u8]>, &[u8], Direction),
    visit: Visit<'_>,
    walk_stored: impl FnOnce(Visit<'_>) -> Result<()>,
) -> Result<()> {
    if matches!(start, Bound::Included(start) | Bound::Excluded(start) if start >= end) {
        return Ok(());
    }
    let (is_forward, mut more) = (direction == Direction::Forward, true);
    let mut staged = staged.range::<[u8], _>((start, Bound::Excluded(end)));
    let mut staged =
        std::iter::from_fn(|| if is_forward { staged.next() } else { staged.next_back() })
            .peekable();
    walk_stored(&mut |stored, value| {
        let precedes = |key: &[u8]| key != stored && (key < stored) == is_forward;
        while more && let Some((key, value)) = staged.next_if(|(key, _)| precedes(key)) {
            more = visit(key, value)?;
        }
        let newer = staged.next_if(|(key, _)| *key == stored);
        more = more && visit(stored, newer.map_or(value, |(_, value)| value))?;
        Ok(more)
    })?;
    while more && let Some((key, value)) = staged.next() {
        more = visit(key, value)?;
    }
    Ok(())
}

impl Shelf for &mut Table<'_> {
    fn put(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<(), ShelfError> {
        Ok(match value {
            Some(value) => Table::put(self, key, value),
            None => self.remove(key),
        }?)
    }

    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, ShelfError> {
        Ok(Table::get(self, key)?)
    }

    fn scan_back(
        &self,
        start: &[u8],
        end: &[u8],
        visit: &mut dyn FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<(), ShelfError> {
        let range = (Bound::Included(start), end);
        Ok(self.walk(range, Direction::Backward, |key, value| Ok(visit(key, value)))?)
    }
}

/// A key above all that start with `prefix`. None has this much after its prefix.
fn end_of(prefix: &[u8]) -> Vec<u8> {
    [prefix, &[0xff; 160]].concat()
}

pub(super) fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    rmp_serde::to_vec(value).map_err(Error::storage)
}

pub(super) fn decode<'a, T: serde::Deserialize<'a>>(value: &'a [u8]) -> Result<T> {
    rmp_serde::from_slice(value).map_err(|_| Error::damaged("a row"))
}

/// Splits `N` bytes off the front of a stored key or value.
pub(super) fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N]> {
    let (first, rest) = bytes.split_first_chunk().ok_or_else(|| Error::damaged("a row"))?;
    *bytes = rest;
    Ok(*first)
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::MemoryDisk;
    use crate::store::{Embedded, Ending, Reach, Store};

    #[test]
    fn a_table_is_an_ordered_map_whatever_of_it_is_staged() {
        let mut store = Embedded::new(Box::new(MemoryDisk::default()));
        let mut model = BTreeMap::new();
        // What is changed in a snapshot is kept too, while nobody else writes.
        for reach in [Reach::Logs, Reach::Snapshot, Reach::Logs] {
            let outcome = store.transact(&reach.into(), &mut |transaction| {
                let [rows, ..] = transaction.tables;
                compare_with_a_model(Table::new(rows), &mut model);
                Ok(Ending::Commit(BTreeMap::new()))
            });
            outcome.unwrap();
        }
    }

    fn compare_with_a_model(mut table: Table<'_>, model: &mut BTreeMap<Vec<u8>, Vec<u8>>) {
        let rng = &mut StdRng::seed_from_u64(model.len() as u64);
        for step in 0..8_000u32 {
            let key = vec![rng.random_range(0..4), rng.random(), rng.random_range(0..4)];
            match rng.random_range(0..1000) {
                0 => table.flush().unwrap(),
                1..3 => {
                    table.clear(&key[..1], |rest| rest[1] != key[2]).unwrap();
                    model.retain(|it, _| it[0] != key[0] || it[2] == key[2]);
                }
                3..200 => table.remove(&key).map(|()| drop(model.remove(&key))).unwrap(),
                200..950 => assert_eq!(
                    table.replace(&key, &step.to_be_bytes()).unwrap(),
                    model.insert(key, step.to_be_bytes().to_vec())
                ),
                _ => {
                    let (direction, mut seen) =
                        ([Direction::Forward, Direction::Backward][step as usize % 2], Vec::new());
                    let visit = |rest: &[u8], value: &[u8]| {
                        seen.push(([&key[..1], rest].concat(), value.to_vec()));
                        Ok(seen.len() < 300)
                    };
                    table.scan(&key[..1], (direction, Some(&key[1..])), visit).unwrap();
                    let mut expected: Vec<_> = model
                        .clone()
                        .into_iter()
                        .filter(|(it, _)| it[0] == key[0] && *it != key)
                        .collect();
                    expected.retain(|(it, _)| (*it > key) == (direction == Direction::Forward));
                    if direction == Direction::Backward {
                        expected.reverse();
                    }
                    expected.truncate(300);
                    assert_eq!(seen, expected);
                }
            }
        }
        table.flush().unwrap();
    }
}
