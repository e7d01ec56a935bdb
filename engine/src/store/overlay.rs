//! Changes that are made on top of a read transaction, and held in memory.
//!
//! Reading sometimes has a side effect that can as well come later, such as pinning the key of a name that is shown for
//! the first time. That must not make a reader wait for a writer.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use redb::ReadOnlyTable;
use zeroize::Zeroizing;

use super::embedded::{get_row, walk_rows};
use super::{Direction, Rows, Secrets, Visit};
use crate::table::walk_over;
use crate::{Disk, Error, Result};

/// One table of a snapshot.
pub(super) struct OverlaidRows {
    stored: ReadOnlyTable<&'static [u8], &'static [u8]>,
    changes: RowChanges,
}

#[derive(Default)]
pub(super) struct RowChanges {
    set: BTreeMap<Vec<u8>, Vec<u8>>,
    removed: BTreeSet<Vec<u8>>,
}

/// The key file of a snapshot.
pub(super) struct OverlaidSecrets<'t> {
    pub(super) disk: &'t mut dyn Disk,
    pub(super) written: Option<Zeroizing<Vec<u8>>>,
}

impl OverlaidRows {
    pub(super) fn new(stored: ReadOnlyTable<&'static [u8], &'static [u8]>) -> Self {
        Self { stored, changes: RowChanges::default() }
    }

    pub(super) fn into_changes(self) -> RowChanges {
        self.changes
    }
}

impl RowChanges {
    pub(super) fn is_empty(&self) -> bool {
        self.set.is_empty() && self.removed.is_empty()
    }

    pub(super) fn apply(&mut self, rows: &mut dyn Rows) -> Result<()> {
        self.removed.iter().try_for_each(|key| rows.remove(key).map(drop))?;
        rows.put(std::mem::take(&mut self.set))
    }
}

impl Rows for OverlaidRows {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.changes.set.get(key) {
            Some(value) => Ok(Some(value.clone())),
            None if self.changes.removed.contains(key) => Ok(None),
            None => get_row(&self.stored, key),
        }
    }

    fn put(&mut self, rows: BTreeMap<Vec<u8>, Vec<u8>>) -> Result<()> {
        self.changes.set.extend(rows);
        Ok(())
    }

    fn remove(&mut self, key: &[u8]) -> Result<bool> {
        let was_there = self.get(key)?.is_some();
        if was_there {
            self.changes.set.remove(key);
            self.changes.removed.insert(key.to_vec());
        }
        Ok(was_there)
    }

    fn walk(
        &self,
        start: Bound<&[u8]>,
        end: &[u8],
        direction: Direction,
        visit: Visit<'_>,
    ) -> Result<()> {
        let range = (start, end, direction);
        walk_over(&self.changes.set, range, visit, |visit| {
            walk_rows(&self.stored, range, &mut |key, value| {
                Ok(self.changes.removed.contains(key) || visit(key, value)?)
            })
        })
    }
}

impl Secrets for OverlaidSecrets<'_> {
    fn read(&mut self) -> Result<Option<Zeroizing<Vec<u8>>>> {
        match &self.written {
            Some(written) => Ok(Some(written.clone())),
            None => self.disk.read_keys().map_err(Error::storage),
        }
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.written = Some(Zeroizing::new(bytes.to_vec()));
        Ok(())
    }
}
