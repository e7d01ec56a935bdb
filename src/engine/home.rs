//! A home's two files, and the transaction in which all work on them is done.
//!
//! Several processes may have one home open. redb lets one write at a time, and that lock also
//! guards the key file. Each commit raises a counter, by which a process learns that what it holds
//! in memory is stale.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::SystemTime;

use ampoule_alsp::{Logs, RedbLogs};
use rand_core::CryptoRng;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use serde::Serialize;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use super::table::{Definition, Table, decode};
use super::{Disk, Platform};
use crate::{Error, ErrorKind, Result};

/// The version of the key file, and of everything in the database beside it.
const FORMAT_VERSION: u8 = 1;

/// The key file is this, the version, the occupant, the secrets as MessagePack, and a checksum.
const KEYS_MAGIC: &[u8] = b"ampoule keys\n";
const CHECKSUM_LEN: usize = 16;

const META: Definition = TableDefinition::new("meta");
const DIRECTORY: Definition = TableDefinition::new("directory");
const INDEX: Definition = TableDefinition::new("index");
const HISTORY: Definition = TableDefinition::new("history");

/// The format version and the number of commits. A home without this row is vacant.
const STAMP: &[u8] = b"!stamp";

/// Whose home it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Occupant {
    Device = 1,
    Relay = 2,
}

pub(super) struct Home {
    platform: Platform,
    occupant: Occupant,
    database: Option<Database>,
    /// The commit that the caller's memory reflects, if any.
    seen: Option<u64>,
    /// The Lamport counter, which may be ahead of the stored one.
    lamport: u64,
}

/// One transaction.
pub(super) struct Tables<'t> {
    pub(super) logs: RedbLogs<'t>,
    /// What cannot be rebuilt from the logs and belongs to no group's journal.
    pub(super) meta: Table<'t>,
    pub(super) directory: Table<'t>,
    pub(super) index: Table<'t>,
    pub(super) history: Table<'t>,
    pub(super) now: SystemTime,
    pub(super) rng: &'t mut dyn CryptoRng,
    /// Whether the caller must read again all that it holds in memory.
    pub(super) stale: bool,
    /// Whether nothing has ever been committed.
    pub(super) vacant: bool,
    /// Whether this is only a rehearsal, of which nothing is to be kept.
    pub(super) discard: bool,
    disk: &'t mut dyn Disk,
    occupant: Occupant,
}

impl Home {
    /// Refuses a newer or foreign home by its key file, before the database is touched.
    pub(super) fn new(mut platform: Platform, occupant: Occupant) -> Result<Self> {
        if let Some(file) = platform.disk.read_keys().map_err(Error::storage)? {
            occupant.secrets_in(&file)?;
        }
        Ok(Self { platform, occupant, database: None, seen: None, lamport: 0 })
    }

    pub(super) fn now(&self) -> SystemTime {
        (self.platform.clock)()
    }

    /// Runs `work`, and commits what it has changed unless it fails.
    pub(super) fn transact<T>(
        &mut self,
        work: impl FnOnce(&mut Tables<'_>) -> Result<T>,
    ) -> Result<T> {
        let attempt = AssertUnwindSafe(|| {
            let database = self.take_database()?;
            let result = self.run(&database, work);
            // redb refuses all further work once a write has failed, until it is opened again.
            if result.as_ref().err().is_none_or(|error| error.kind() != ErrorKind::Storage) {
                self.database = Some(database);
            }
            result
        });
        // redb trusts the pages that it reads, and can panic on one that the disk has altered.
        catch_unwind(attempt).unwrap_or_else(|_| Err(Error::damaged("its database")))
    }

    /// Whether the next transaction would be [stale](Tables::stale). It takes no lock.
    pub(super) fn is_stale(&mut self) -> Result<bool> {
        let Some(database) = &self.database else { return Ok(true) };
        let read = || -> Result<_, redb::Error> {
            let stamp = database
                .begin_read()?
                .open_table(META)?
                .get(STAMP)?
                .map(|row| row.value().to_vec());
            Ok(stamp)
        };
        let stamp = read().ok().flatten().and_then(|stamp| decode::<(u8, u64)>(&stamp).ok());
        Ok(stamp.is_none_or(|(_, commits)| Some(commits) != self.seen))
    }

    /// Copies this home as of now into one that is vacant, while others go on using it.
    pub(super) fn copy_to(&mut self, mut disk: Box<dyn Disk>) -> Result<()> {
        let database = self.take_database()?;
        let from = self.database.insert(database).begin_read().map_err(Error::storage)?;
        let keys = self.platform.disk.read_keys().map_err(Error::storage)?;
        disk.write_keys(&keys.ok_or_else(Error::lost_keys)?).map_err(Error::storage)?;
        let copy = disk.open_database().map_err(Error::storage)?;
        let to = copy.begin_write().map_err(Error::storage)?;
        RedbLogs::copy(&from, &to)?;
        for which in [META, DIRECTORY, INDEX, HISTORY] {
            let mut table = Table::open(&to, which)?;
            let rows = from.open_table(which).map_err(Error::storage)?;
            for row in rows.iter().map_err(Error::storage)? {
                let (key, value) = row.map_err(Error::storage)?;
                table.put(key.value(), value.value())?;
            }
            table.flush()?;
        }
        to.commit().map_err(Error::storage)
    }

    fn take_database(&mut self) -> Result<Database> {
        let opened = self.database.take().map_or_else(|| self.platform.disk.open_database(), Ok);
        opened.map_err(Error::storage)
    }

    fn run<T>(
        &mut self,
        database: &Database,
        work: impl FnOnce(&mut Tables<'_>) -> Result<T>,
    ) -> Result<T> {
        let seen = self.seen.take();
        let transaction = database.begin_write().map_err(Error::storage)?;
        let meta = Table::open(&transaction, META)?;
        let (version, before) = meta.load(STAMP)?.unwrap_or((FORMAT_VERSION, 0u64));
        if version != FORMAT_VERSION {
            return Err(Error::newer("home", version));
        }
        let mut tables = Tables {
            logs: RedbLogs::open(&transaction)?,
            meta,
            directory: Table::open(&transaction, DIRECTORY)?,
            index: Table::open(&transaction, INDEX)?,
            history: Table::open(&transaction, HISTORY)?,
            now: (self.platform.clock)(),
            rng: &mut *self.platform.rng,
            stale: seen != Some(before),
            vacant: before == 0,
            discard: false,
            disk: &mut *self.platform.disk,
            occupant: self.occupant,
        };
        tables.logs.raise_clock(self.lamport);
        let value = work(&mut tables)?;
        if tables.discard {
            drop(tables);
            return transaction.abort().map(|()| value).map_err(Error::storage);
        }
        self.lamport = tables.logs.clock();

        let changed = tables.logs.has_changed()
            || [&tables.meta, &tables.directory, &tables.index, &tables.history]
                .iter()
                .any(|table| table.changed);
        let after = before + u64::from(changed);
        if changed {
            tables.logs.save_clock()?;
            tables.meta.save(STAMP, &(FORMAT_VERSION, after))?;
            tables.meta.flush_with(&mut tables.directory)?;
            tables.index.flush_with(&mut tables.history)?;
        }
        drop(tables);
        match changed {
            true => transaction.commit().map_err(Error::storage)?,
            false => transaction.abort().map_err(Error::storage)?,
        }
        self.seen = Some(after);
        Ok(value)
    }
}

impl Tables<'_> {
    pub(super) fn load_keys<T: DeserializeOwned>(&mut self) -> Result<T> {
        let file = self.disk.read_keys().map_err(Error::storage)?;
        let file = file.ok_or_else(Error::lost_keys)?;
        rmp_serde::from_slice(self.occupant.secrets_in(&file)?).map_err(|_| Error::lost_keys())
    }

    /// Replaces the key file now, and makes this transaction commit so that other processes notice.
    pub(super) fn save_keys(&mut self, secrets: &impl Serialize) -> Result<()> {
        // The length is found first, since a buffer that grows leaves copies behind.
        let mut hasher = blake3::Hasher::new();
        rmp_serde::encode::write(&mut hasher, secrets).map_err(Error::storage)?;
        let len = KEYS_MAGIC.len() + 2 + hasher.count() as usize + CHECKSUM_LEN;
        let mut file = Zeroizing::new(Vec::with_capacity(len));
        file.extend([KEYS_MAGIC, &[FORMAT_VERSION, self.occupant as u8]].concat());
        rmp_serde::encode::write(&mut *file, secrets).map_err(Error::storage)?;
        file.extend(&hasher.finalize().as_bytes()[..CHECKSUM_LEN]);
        zeroize::Zeroize::zeroize(&mut hasher);
        self.meta.changed = true;
        self.disk.write_keys(&file).map_err(Error::storage)
    }
}

impl Occupant {
    /// The secrets in a key file, if it is sound and of this sort of home.
    fn secrets_in(self, file: &[u8]) -> Result<&[u8]> {
        let damaged = Error::lost_keys;
        let wrong = |message| Err(ErrorKind::WrongHome.because(message));
        let rest = file.strip_prefix(KEYS_MAGIC).ok_or_else(damaged)?;
        let (&[version, occupant], rest) = rest.split_first_chunk().ok_or_else(damaged)?;
        if version > FORMAT_VERSION {
            return Err(Error::newer("home", version));
        }
        let (secrets, checksum) = rest.split_last_chunk::<CHECKSUM_LEN>().ok_or_else(damaged)?;
        match self {
            _ if !blake3::hash(secrets).as_bytes().starts_with(checksum) => Err(damaged()),
            _ if occupant == self as u8 => Ok(secrets),
            Self::Device => wrong("this is a relay's home; give a device's home instead"),
            Self::Relay => wrong("this is a device's home; give the relay's home instead"),
        }
    }
}
