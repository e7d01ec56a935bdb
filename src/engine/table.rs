//! An ordered map of bytes inside a transaction.

use std::ops::Bound;

use ampoule_ascp::{Shelf, ShelfError};
use redb::{ReadableTable, TableDefinition, WriteTransaction};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Result};

pub(super) type Definition = TableDefinition<'static, &'static [u8], &'static [u8]>;

pub(super) struct Table<'t> {
    rows: redb::Table<'t, &'static [u8], &'static [u8]>,
    pub(super) changed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Direction {
    Forward,
    Backward,
}

impl<'t> Table<'t> {
    pub(super) fn open(transaction: &'t WriteTransaction, which: Definition) -> Result<Self> {
        Ok(Self { rows: transaction.open_table(which).map_err(Error::storage)?, changed: false })
    }

    pub(super) fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.rows.get(key).map_err(Error::storage)?.map(|row| row.value().to_vec()))
    }

    /// Sets a row, and returns what it held.
    pub(super) fn put(&mut self, key: &[u8], value: &[u8]) -> Result<Option<Vec<u8>>> {
        self.changed = true;
        Ok(self.rows.insert(key, value).map_err(Error::storage)?.map(|row| row.value().to_vec()))
    }

    pub(super) fn remove(&mut self, key: &[u8]) -> Result<()> {
        self.changed |= self.rows.remove(key).map_err(Error::storage)?.is_some();
        Ok(())
    }

    pub(super) fn load<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>> {
        self.rows.get(key).map_err(Error::storage)?.map(|row| decode(row.value())).transpose()
    }

    /// Stores `value` unless it is there already, so that a turn which changes nothing commits nothing.
    pub(super) fn save(&mut self, key: &[u8], value: &impl Serialize) -> Result<()> {
        let value = encode(value)?;
        if self.get(key)?.as_ref() != Some(&value) {
            self.put(key, &value)?;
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
        // No key has this much after its prefix.
        let (end, from) =
            ([prefix, &[0xff; 160]].concat(), from.map(|from| [prefix, from].concat()));
        let range = match (direction, from.as_deref()) {
            (Direction::Forward, Some(from)) => (Bound::Excluded(from), Bound::Excluded(&end[..])),
            (_, from) => (Bound::Included(prefix), Bound::Excluded(from.unwrap_or(&end))),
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
        const PAGE: usize = 4096;
        let mut from = None::<Vec<u8>>;
        loop {
            let mut keys = Vec::new();
            self.scan(prefix, (Direction::Forward, from.as_deref()), |key, _| {
                keys.extend(doomed(key).then(|| key.to_vec()));
                Ok(keys.len() < PAGE)
            })?;
            keys.iter().try_for_each(|key| self.remove(&[prefix, key].concat()))?;
            match keys.pop() {
                Some(last) => from = Some(last),
                None => return Ok(()),
            }
        }
    }

    /// A hash of the rows under `prefix`, each with as much of its value as `part` picks, if any.
    pub(super) fn digest(
        &self,
        prefix: &[u8],
        part: impl for<'v> Fn(&[u8], &'v [u8]) -> Option<&'v [u8]>,
    ) -> Result<blake3::Hash> {
        let mut hasher = blake3::Hasher::new();
        self.scan(prefix, (Direction::Forward, None), |key, value| {
            if let Some(value) = part(key, value) {
                hasher.update(
                    &[&key.len().to_be_bytes()[..], key, &value.len().to_be_bytes(), value]
                        .concat(),
                );
            }
            Ok(true)
        })?;
        Ok(hasher.finalize())
    }

    fn walk(
        &self,
        range: (Bound<&[u8]>, Bound<&[u8]>),
        direction: Direction,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<()> {
        let mut rows = self.rows.range(range).map_err(Error::storage)?;
        while let Some(row) =
            if direction == Direction::Forward { rows.next() } else { rows.next_back() }
        {
            let (key, value) = row.map_err(Error::storage)?;
            if !visit(key.value(), value.value())? {
                break;
            }
        }
        Ok(())
    }
}

impl Shelf for &mut Table<'_> {
    fn put(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<(), ShelfError> {
        Ok(match value {
            Some(value) => Table::put(self, key, value).map(drop),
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
        let range = (Bound::Included(start), Bound::Excluded(end));
        Ok(self.walk(range, Direction::Backward, |key, value| Ok(visit(key, value)))?)
    }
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
