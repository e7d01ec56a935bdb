//! Putting salvaged rows into a new database.

use std::collections::BTreeSet;

use redb::{Database, Key, TableDefinition, TableHandle, Value, WriteTransaction};

use super::{LOG_KEYS, LOG_STATE, SEGMENTS, STAMP};
use crate::store::FORMAT_VERSION;
use crate::store::embedded::SHELVES;
use crate::{Error, Result};

/// How many bytes of rows go into one commit.
const COMMIT_LEN: usize = 16 * 1024 * 1024;

type Row = (Vec<u8>, Vec<u8>);

pub(super) struct Writer<'a> {
    database: &'a Database,
    /// Rows of one table that are not written yet.
    table: String,
    rows: Vec<Row>,
    len: usize,
    /// The logs that have a segment.
    logs: BTreeSet<[u8; 16]>,
    /// The highest Lamport time of any entry.
    clock: u64,
    has_stamp: bool,
}

impl<'a> Writer<'a> {
    pub(super) fn new(database: &'a Database) -> Self {
        let (table, rows, logs) = Default::default();
        Self { database, table, rows, len: 0, logs, clock: 0, has_stamp: false }
    }

    /// Takes a row in its stored form. A log's segments must come before its keys.
    pub(super) fn put(&mut self, table: &str, key: &[u8], value: &[u8]) -> Result<()> {
        let number = |bytes: &[u8]| bytes.first_chunk().copied().map_or(0, u64::from_be_bytes);
        match (table, key.split_first_chunk()) {
            (STAMP, _) => self.has_stamp = true,
            (SEGMENTS, Some((log, _))) => drop(self.logs.insert(*log)),
            (LOG_KEYS, Some((log, entry))) => {
                self.clock = self.clock.max(number(entry));
                // Entries would count as held, in a log that no repair would find.
                if !self.logs.contains(log) {
                    return Ok(());
                }
            }
            // The counter is written last. Bookmarks are dropped, so that the next sync compares in full.
            (LOG_STATE, _) => {
                self.clock = self.clock.max(if key == b"clock" { number(value) } else { 0 });
                return Ok(());
            }
            _ => {}
        }
        self.stage(table, key, value)
    }

    pub(super) fn finish(mut self) -> Result<()> {
        self.stage(LOG_STATE, b"clock", &self.clock.to_be_bytes())?;
        if !self.has_stamp {
            self.stage(STAMP, &[], &<(u8, u64)>::as_bytes(&(FORMAT_VERSION, 1)))?;
        }
        self.commit()
    }

    fn stage(&mut self, table: &str, key: &[u8], value: &[u8]) -> Result<()> {
        if table != self.table || self.len > COMMIT_LEN {
            self.commit()?;
            table.clone_into(&mut self.table);
        }
        self.len += key.len() + value.len();
        self.rows.push((key.to_vec(), value.to_vec()));
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        let (name, rows) = (self.table.as_str(), std::mem::take(&mut self.rows));
        if rows.is_empty() {
            return Ok(());
        }
        let to = self.database.begin_write().map_err(Error::storage)?;
        match name {
            STAMP => insert::<(), (u8, u64)>(&to, name, &rows),
            SEGMENTS => insert::<&[u8; 24], &[u8]>(&to, name, &rows),
            LOG_KEYS => insert::<&[u8; 56], u64>(&to, name, &rows),
            _ if name == LOG_STATE || SHELVES.iter().any(|shelf| shelf.name() == name) => {
                insert::<&[u8], &[u8]>(&to, name, &rows)
            }
            _ => Err(Error::damaged("a table that this release does not know")),
        }?;
        self.len = 0;
        to.commit().map_err(Error::storage)
    }
}

fn insert<K: Key + 'static, V: Value + 'static>(
    to: &WriteTransaction,
    name: &str,
    rows: &[Row],
) -> Result<()> {
    let mut table = to.open_table(TableDefinition::<K, V>::new(name)).map_err(Error::storage)?;
    let fits = |width: Option<usize>, bytes: &[u8]| width.is_none_or(|width| width == bytes.len());
    for (key, value) in rows {
        if !fits(K::fixed_width(), key) || !fits(V::fixed_width(), value) {
            return Err(Error::damaged("a row"));
        }
        table.insert(K::from_bytes(key), V::from_bytes(value)).map_err(Error::storage)?;
    }
    Ok(())
}
