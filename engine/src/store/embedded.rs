//! The store in a home's own two files.
//!
//! Several processes may have one home open. redb lets one write at a time, whatever its scope, and
//! that lock also guards the key file. Each commit raises a counter, by which a process learns that
//! what it holds in memory is stale. A snapshot takes no lock.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::panic::{AssertUnwindSafe, catch_unwind};

use ampoule_alsp::{RedbLogs, RedbSnapshot};
use redb::{
    CompactionError, CompactionMode, Database, ReadOnlyDatabase, ReadTransaction, ReadableDatabase,
    ReadableTable, TableDefinition, TableError, TransactionError, WriteTransaction,
};
use zeroize::Zeroizing;

use super::overlay::{OverlaidRows, OverlaidSecrets};
use super::{
    Direction, Ending, FORMAT_VERSION, News, Reach, Rows, Scope, Secrets, Store, Transaction, Visit,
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
    handle: Option<Handle>,
    /// The commit that the caller's memory reflects, if any.
    seen: Option<u64>,
}

/// An open database. Opening one for writing waits for the write lock, so that is put off until there is a write.
enum Handle {
    Reading(ReadOnlyDatabase),
    Writing(Database),
}

type Work<'w> = &'w mut dyn FnMut(Transaction<'_>) -> Result<Ending>;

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
        Self { disk, handle: None, seen: None }
    }

    pub(crate) fn key_file(&mut self) -> Result<Option<Zeroizing<Vec<u8>>>> {
        self.disk.read_keys().map_err(Error::storage)
    }

    /// Whether the next transaction would have news. It takes no lock.
    pub(crate) fn is_stale(&self) -> bool {
        let read = || {
            let stamp = self.handle.as_ref()?.begin_read().ok()?.open_table(STAMP).ok()?;
            Some(stamp.get(()).ok()??.value().1)
        };
        read().is_none_or(|commits| Some(commits) != self.seen)
    }

    pub(crate) fn has_other_writer(&mut self) -> bool {
        self.disk.has_other_writer()
    }

    /// Copies this home as of now into one that is vacant, while others go on using it.
    pub(crate) fn copy_to(&mut self, mut disk: Box<dyn Disk>) -> Result<()> {
        let from = self.begin_read()?;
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
        self.guarded(|store| {
            let database = store.writable()?;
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
            Ok(())
        })
    }

    /// Closes the database, and with it lets go of every lock. The next transaction opens it again.
    pub(crate) fn release(&mut self) {
        self.handle = None;
    }

    /// Runs `work`, and closes the database if that has failed.
    fn guarded(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        // redb trusts the pages that it reads, and can panic on one that the disk has altered.
        let attempt = catch_unwind(AssertUnwindSafe(|| work(self)));
        let result = attempt.unwrap_or_else(|_| Err(Error::damaged("its database")));
        // It refuses all further work once a write has failed, until it is opened again.
        if result.as_ref().is_err_and(Error::is_of_home) {
            let _ = catch_unwind(AssertUnwindSafe(|| self.release()));
        }
        result
    }

    fn writable(&mut self) -> Result<&mut Database> {
        if !matches!(self.handle, Some(Handle::Writing(_))) {
            // The old handle stays open meanwhile, so that nobody can replace the file in between.
            self.handle = Some(Handle::Writing(self.disk.open_database().map_err(Error::storage)?));
        }
        match &mut self.handle {
            Some(Handle::Writing(database)) => Ok(database),
            _ => Err(Error::storage("the database is not open")),
        }
    }

    fn begin_read(&mut self) -> Result<ReadTransaction> {
        if self.handle.is_none() {
            self.handle = self.disk.open_for_reading().map(Handle::Reading);
        }
        match &self.handle {
            Some(handle) => handle.begin_read(),
            None => self.writable()?.begin_read(),
        }
        .map_err(Error::storage)
    }

    fn write(&mut self, work: Work<'_>) -> Result<()> {
        let transaction = self.writable()?.begin_write().map_err(Error::storage)?;
        self.run(transaction, work)
    }

    fn read(&mut self, work: Work<'_>) -> Result<()> {
        let transaction = self.begin_read()?;
        let stamped = match transaction.open_table(STAMP) {
            Err(TableError::TableDoesNotExist(_)) => None,
            stamp => stamp
                .map_err(Error::storage)?
                .get(())
                .map_err(Error::storage)?
                .map(|row| row.value()),
        };
        // A vacant home has no tables to read.
        let Some(commits) = stamped.map(commits_in).transpose()? else { return self.write(work) };
        let seen = self.seen.take();
        let open = |at: usize| {
            transaction.open_table(SHELVES[at]).map(OverlaidRows::new).map_err(Error::storage)
        };
        let mut tables = [open(0)?, open(1)?, open(2)?, open(3)?];
        let mut secrets = OverlaidSecrets { disk: &mut *self.disk, written: None };
        let ending = work(Transaction {
            logs: &mut RedbSnapshot::open(&transaction)?,
            tables: tables.each_mut().map(|shelf| shelf as _),
            secrets: &mut secrets,
            news: if seen == Some(commits) { News::NONE } else { News::Unknown },
            vacant: false,
        })?;
        let (mut changes, secrets) = (tables.map(OverlaidRows::into_changes), secrets.written);
        drop(transaction);
        self.seen = matches!(ending, Ending::Commit(_)).then_some(commits);
        if self.seen.is_none() || (secrets.is_none() && changes.iter().all(|it| it.is_empty())) {
            return Ok(());
        }
        let kept = self.guarded(|store| {
            store.write_if_free(&mut |transaction| {
                if transaction.news != News::NONE {
                    return Ok(Ending::Discard);
                }
                changes
                    .iter_mut()
                    .zip(transaction.tables)
                    .try_for_each(|(changes, rows)| changes.apply(rows))?;
                secrets.iter().try_for_each(|file| transaction.secrets.write(file))?;
                Ok(Ending::Commit(BTreeMap::new()))
            })
        });
        // Unless that was committed, the caller's memory has changes that the home lacks.
        self.seen.take_if(|seen| *seen == commits);
        // Reading has to work on a full disk too. Only a secret that was to be erased is worth an error.
        kept.or_else(
            |error| if secrets.is_some() && error.is_of_home() { Err(error) } else { Ok(()) },
        )
    }

    /// Does nothing if another process is writing.
    fn write_if_free(&mut self, work: Work<'_>) -> Result<()> {
        if self.has_other_writer() {
            return Ok(());
        }
        match self.writable()?.try_begin_write() {
            Err(TransactionError::WouldBlock) => Ok(()),
            transaction => self.run(transaction.map_err(Error::storage)?, work),
        }
    }

    fn run(&mut self, mut transaction: WriteTransaction, work: Work<'_>) -> Result<()> {
        let seen = self.seen.take();
        if self.disk.wants_quick_repair() {
            transaction.set_quick_repair(true);
        }
        let mut stamp = transaction.open_table(STAMP).map_err(Error::storage)?;
        let stamped = stamp.get(()).map_err(Error::storage)?.map(|row| row.value());
        let before = stamped.map_or(Ok(0), commits_in)?;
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
    fn transact(&mut self, scope: &Scope, work: Work<'_>) -> Result<()> {
        self.guarded(|store| {
            if scope.reach == Reach::Snapshot { store.read(work) } else { store.write(work) }
        })
    }
}

impl Handle {
    fn begin_read(&self) -> Result<ReadTransaction, TransactionError> {
        match self {
            Self::Reading(database) => database.begin_read(),
            Self::Writing(database) => database.begin_read(),
        }
    }
}

impl<'t> RedbRows<'t> {
    fn open(transaction: &'t WriteTransaction, which: Definition) -> Result<Self> {
        Ok(Self { rows: transaction.open_table(which).map_err(Error::storage)?, changed: false })
    }
}

impl Rows for RedbRows<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        get_row(&self.rows, key)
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

    /// redb rewrites each page once, where removing the rows one by one would do that for each.
    fn remove_range(
        &mut self,
        start: &[u8],
        end: &[u8],
        doomed: &dyn Fn(&[u8]) -> bool,
    ) -> Result<bool> {
        let mut has_removed = false;
        let retained = self.rows.retain_in(start..end, |key, _| {
            let is_doomed = doomed(key);
            has_removed |= is_doomed;
            !is_doomed
        });
        self.changed |= has_removed;
        retained.map(|()| has_removed).map_err(Error::storage)
    }

    fn walk(
        &self,
        start: Bound<&[u8]>,
        end: &[u8],
        direction: Direction,
        visit: Visit<'_>,
    ) -> Result<()> {
        walk_rows(&self.rows, (start, end, direction), visit)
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

fn commits_in((version, commits): (u8, u64)) -> Result<u64> {
    if version == FORMAT_VERSION { Ok(commits) } else { Err(Error::newer("home", version)) }
}

pub(super) fn get_row(
    rows: &impl ReadableTable<&'static [u8], &'static [u8]>,
    key: &[u8],
) -> Result<Option<Vec<u8>>> {
    Ok(rows.get(key).map_err(Error::storage)?.map(|row| row.value().to_vec()))
}

pub(super) fn walk_rows(
    rows: &impl ReadableTable<&'static [u8], &'static [u8]>,
    (start, end, direction): (Bound<&[u8]>, &[u8], Direction),
    visit: Visit<'_>,
) -> Result<()> {
    let mut rows = rows.range((start, Bound::Excluded(end))).map_err(Error::storage)?;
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
