//! The store in a home's own two files.
//!
//! Several processes may have one home open. redb lets one write at a time, whatever its scope, and
//! that lock also guards the key file. Each commit raises a counter, by which a process learns that
//! what it holds in memory is stale.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::panic::{AssertUnwindSafe, catch_unwind};

use ampoule_alsp::RedbLogs;
use redb::{
    CompactionError, CompactionMode, Database, ReadableDatabase, ReadableTable, TableDefinition,
    WriteTransaction,
};
use zeroize::Zeroizing;

use super::{
    Direction, Ending, FORMAT_VERSION, News, Rows, Scope, Secrets, Store, Transaction, Visit,
};
use crate::{Disk, Error, ErrorKind, Result};

type Definition = TableDefinition<'static, &'static [u8], &'static [u8]>;

pub(super) const SHELVES: [Definition; 4] = [
    TableDefinition::new("meta"),
    TableDefinition::new("directory"),
    TableDefinition::new("index"),
    TableDefinition::new("history"),
];

/// The format version and the number of commits. A home without that row is vacant.
const STAMP: TableDefinition<(), (u8, u64)> = TableDefinition::new("stamp");

/// Fewer rows than this are written one by one.
const MIN_RUN: usize = 256;

/// How often a compaction is tried while another process reads. Such a read takes microseconds, but for a backup's.
const COMPACTION_ATTEMPTS: usize = 1000;

/// A [`Store`] on redb, with its secrets in the key file.
pub struct Embedded {
    disk: Box<dyn Disk>,
    database: Option<Database>,
    /// The commit that the caller's memory reflects, if any.
    seen: Option<u64>,
}

struct RedbRows<'t> {
    rows: redb::Table<'t, &'static [u8], &'static [u8]>,
    changed: bool,
}

struct KeyFile<'t> {
    disk: &'t mut dyn Disk,
    changed: bool,
}

impl Embedded {
    /// Touches nothing yet.
    pub fn new(disk: Box<dyn Disk>) -> Self {
        Self { disk, database: None, seen: None }
    }

    pub(crate) fn key_file(&mut self) -> Result<Option<Zeroizing<Vec<u8>>>> {
        self.disk.read_keys().map_err(Error::storage)
    }

    /// Whether the next transaction would have news. It takes no lock.
    pub(crate) fn is_stale(&self) -> bool {
        let read = || {
            let stamp = self.database.as_ref()?.begin_read().ok()?.open_table(STAMP).ok()?;
            Some(stamp.get(()).ok()??.value().1)
        };
        read().is_none_or(|commits| Some(commits) != self.seen)
    }

    /// Copies this home as of now into one that is vacant, while others go on using it.
    pub(crate) fn copy_to(&mut self, mut disk: Box<dyn Disk>) -> Result<()> {
        let database = self.take_database()?;
        let from = self.database.insert(database).begin_read().map_err(Error::storage)?;
        disk.write_keys(&self.key_file()?.ok_or_else(Error::lost_keys)?).map_err(Error::storage)?;
        let copy = disk.open_database().map_err(Error::storage)?;
        let to = copy.begin_write().map_err(Error::storage)?;
        RedbLogs::copy(&from, &to)?;
        let copy_rows = || -> Result<(), redb::Error> {
            for which in SHELVES {
                let mut shelf = to.open_table(which)?;
                for row in from.open_table(which)?.iter()? {
                    let (key, value) = row?;
                    shelf.insert(key.value(), value.value())?;
                }
            }
            to.open_table(STAMP)?.insert((), (FORMAT_VERSION, 1))?;
            Ok(())
        };
        copy_rows().map_err(Error::storage)?;
        to.commit().map_err(Error::storage)
    }

    /// Packs the rows, moves them to the start of the file, and cuts the rest off.
    pub(crate) fn compact(&mut self) -> Result<()> {
        let attempt = AssertUnwindSafe(|| {
            let mut database = self.take_database()?;
            // The first needs no room, and frees some for the second.
            for mode in [CompactionMode::Balanced, CompactionMode::Maximum] {
                let mut attempts = (0..COMPACTION_ATTEMPTS).map(|_| database.compact(mode));
                let is_blocked =
                    |outcome: &_| matches!(outcome, Err(CompactionError::TransactionInProgress));
                let busy =
                    || ErrorKind::NotYet.because("another process is reading the home; try again");
                attempts
                    .find(|outcome| !is_blocked(outcome))
                    .ok_or_else(busy)?
                    .map_err(Error::storage)?;
            }
            self.database = Some(database);
            Ok(())
        });
        catch_unwind(attempt).unwrap_or_else(|_| Err(Error::damaged("its database")))
    }

    fn take_database(&mut self) -> Result<Database> {
        self.database.take().map_or_else(|| self.disk.open_database(), Ok).map_err(Error::storage)
    }

    fn run(
        &mut self,
        database: &Database,
        work: &mut dyn FnMut(Transaction<'_>) -> Result<Ending>,
    ) -> Result<()> {
        let seen = self.seen.take();
        let transaction = database.begin_write().map_err(Error::storage)?;
        let mut stamp = transaction.open_table(STAMP).map_err(Error::storage)?;
        let stamped = stamp.get(()).map_err(Error::storage)?.map(|row| row.value());
        let (version, before) = stamped.unwrap_or((FORMAT_VERSION, 0));
        if version != FORMAT_VERSION {
            return Err(Error::newer("home", version));
        }
        let mut logs = RedbLogs::open(&transaction)?;
        let open = |at: usize| RedbRows::open(&transaction, SHELVES[at]);
        let mut tables = [open(0)?, open(1)?, open(2)?, open(3)?];
        let mut secrets = KeyFile { disk: &mut *self.disk, changed: false };
        let ending = work(Transaction {
            logs: &mut logs,
            tables: tables.each_mut().map(|shelf| shelf as _),
            secrets: &mut secrets,
            news: if seen == Some(before) { News::NONE } else { News::Unknown },
            vacant: before == 0,
        })?;
        let kept = matches!(ending, Ending::Commit(_));
        let changed =
            kept && (logs.has_changed() || secrets.changed || tables.iter().any(|it| it.changed));
        if changed {
            logs.save_clock()?;
            stamp.insert((), (FORMAT_VERSION, before + 1)).map_err(Error::storage)?;
        }
        drop((stamp, logs, tables));
        match changed {
            true => transaction.commit().map_err(Error::storage)?,
            false => transaction.abort().map_err(Error::storage)?,
        }
        self.seen = kept.then_some(before + u64::from(changed));
        Ok(())
    }
}

impl Store for Embedded {
    fn transact(
        &mut self,
        _: &Scope,
        work: &mut dyn FnMut(Transaction<'_>) -> Result<Ending>,
    ) -> Result<()> {
        let attempt = AssertUnwindSafe(|| {
            let database = self.take_database()?;
            let result = self.run(&database, work);
            // redb refuses all further work once a write has failed, until it is opened again.
            if !result.as_ref().is_err_and(Error::is_of_home) {
                self.database = Some(database);
            }
            result
        });
        // redb trusts the pages that it reads, and can panic on one that the disk has altered.
        catch_unwind(attempt).unwrap_or_else(|_| Err(Error::damaged("its database")))
    }
}

impl<'t> RedbRows<'t> {
    fn open(transaction: &'t WriteTransaction, which: Definition) -> Result<Self> {
        Ok(Self { rows: transaction.open_table(which).map_err(Error::storage)?, changed: false })
    }
}

impl Rows for RedbRows<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.rows.get(key).map_err(Error::storage)?.map(|row| row.value().to_vec()))
    }

    /// redb takes a sorted run at a fraction of the cost.
    fn put(&mut self, rows: BTreeMap<Vec<u8>, Vec<u8>>) -> Result<()> {
        let is_run = rows.len() >= MIN_RUN;
        let mut rows = rows.into_iter().peekable();
        while let Some((key, value)) = rows.next() {
            self.changed = true;
            self.rows.insert(&key[..], &value[..]).map_err(Error::storage)?;
            if is_run {
                // Those that follow go in together, as far as no stored row lies between.
                let mut cursor =
                    self.rows.lower_bound_mut(Bound::Excluded(&key[..])).map_err(Error::storage)?;
                let next = cursor.peek_next().map_err(Error::storage)?;
                let end = next.map(|(key, _)| key.value().to_vec());
                while let Some((key, value)) =
                    rows.next_if(|(key, _)| end.as_ref().is_none_or(|end| key < end))
                {
                    cursor.insert_before(&key[..], &value[..]).map_err(Error::storage)?;
                }
                cursor.close().map_err(Error::storage)?;
            }
        }
        Ok(())
    }

    fn remove(&mut self, key: &[u8]) -> Result<bool> {
        let was_there = self.rows.remove(key).map_err(Error::storage)?.is_some();
        self.changed |= was_there;
        Ok(was_there)
    }

    fn walk(
        &self,
        start: Bound<&[u8]>,
        end: &[u8],
        direction: Direction,
        visit: Visit<'_>,
    ) -> Result<()> {
        let mut rows = self.rows.range((start, Bound::Excluded(end))).map_err(Error::storage)?;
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

impl Secrets for KeyFile<'_> {
    fn read(&mut self) -> Result<Option<Zeroizing<Vec<u8>>>> {
        self.disk.read_keys().map_err(Error::storage)
    }

    /// Replaces the file now, and makes this transaction commit so that other processes notice.
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.changed = true;
        self.disk.write_keys(bytes).map_err(Error::storage)
    }
}
