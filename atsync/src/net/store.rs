//! A shelf in redb.

use std::path::Path;
use std::sync::Arc;

use redb::backends::InMemoryBackend;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use tokio::sync::watch;

use super::Published;
use crate::{Error, Result, Shelf, ShelfMut};

const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("atsync");

/// The key of the row that holds the store's format version.
const FORMAT: &[u8] = b"!";
const VERSION: u8 = 1;

/// A file for one ledger and for followers' progress. Clones share it, and no other process can open it.
#[derive(Clone)]
pub struct Store {
    database: Arc<Database>,
    changed: watch::Sender<()>,
}

struct Rows<T>(T);

impl Store {
    /// Opens the file, and makes it if need be. It blocks.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::new(Database::builder().set_cache_size(64 << 20).create(path))
    }

    /// A store in memory, which lasts until its last clone is dropped.
    pub fn in_memory() -> Result<Self> {
        Self::new(Database::builder().create_with_backend(InMemoryBackend::new()))
    }

    /// Runs `work` in a transaction, which is durable when this returns, and is dropped if `work` fails.
    /// It blocks.
    pub fn write<T>(&self, work: impl FnOnce(&mut dyn ShelfMut) -> Result<T>) -> Result<T> {
        let transaction = self.database.begin_write().map_err(Error::storage)?;
        let value = work(&mut Rows(transaction.open_table(ROWS).map_err(Error::storage)?))?;
        transaction.commit().map_err(Error::storage)?;
        self.changed.send_replace(());
        Ok(value)
    }

    /// Runs `work` on the state as of now. It blocks.
    pub fn read<T>(&self, work: impl FnOnce(&dyn Shelf) -> Result<T>) -> Result<T> {
        let transaction = self.database.begin_read().map_err(Error::storage)?;
        work(&Rows(transaction.open_table(ROWS).map_err(Error::storage)?))
    }

    fn new(opened: Result<Database, redb::DatabaseError>) -> Result<Self> {
        let database = Arc::new(opened.map_err(Error::storage)?);
        let store = Self { database, changed: watch::Sender::new(()) };
        store.write(|shelf| match shelf.get(FORMAT)?.as_deref() {
            None => shelf.put(FORMAT, Some(&[VERSION])),
            Some([VERSION]) => Ok(()),
            Some([version, ..]) if *version > VERSION => Err(Error::NewerFormat(*version)),
            Some(_) => Err(Error::storage("its version is damaged")),
        })?;
        Ok(store)
    }
}

impl Published for Store {
    fn view(&self, work: &mut dyn FnMut(&dyn Shelf) -> Result<()>) -> Result<()> {
        self.read(work)
    }

    fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }
}

impl<T: ReadableTable<&'static [u8], &'static [u8]>> Shelf for Rows<T> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.0.get(key).map_err(Error::storage)?.map(|value| value.value().to_vec()))
    }

    fn next(&self, prefix: &[u8], after: &[u8]) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        let start = [prefix, after, &[0]].concat();
        let found = self.0.range(&start[..]..).map_err(Error::storage)?.next();
        Ok(found.transpose().map_err(Error::storage)?.and_then(|(key, value)| {
            Some((key.value().strip_prefix(prefix)?.to_vec(), value.value().to_vec()))
        }))
    }
}

impl ShelfMut for Rows<redb::Table<'_, &'static [u8], &'static [u8]>> {
    fn put(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let replaced = match value {
            Some(value) => self.0.insert(key, value),
            None => self.0.remove(key),
        };
        replaced.map(drop).map_err(Error::storage)
    }
}
