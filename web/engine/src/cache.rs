//! A device's copies of blobs, as files inside a database of their own.
//!
//! The engine makes such files in the middle of a transaction, and a browser cannot open one without waiting.

use std::cell::RefCell;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use ampoule_engine::blob::{Blob, LocalCopy};
use ampoule_engine::{BlobFiles, CachedFile, Error, Result};
use redb::{
    CompactionMode, Database, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction,
};

use crate::disk::{Backend, File};
use crate::host;

/// A file's name to its number, its length, and the second of its last write. The tables' names end in their version.
const FILES: TableDefinition<&str, (u64, u64, u64)> = TableDefinition::new("files.1");

/// A file's number and a chunk's index to that chunk. What is missing reads as zeros.
const CHUNKS: TableDefinition<(u64, u64), &[u8]> = TableDefinition::new("chunks.1");

/// A little less than a power of two, so that a chunk and its key fill their pages.
const CHUNK_LEN: u64 = 128 * 1024 - 256;

const CACHE_LEN: usize = 8 * 1024 * 1024;

/// The database is opened when it is first needed, and again after a failure.
#[derive(Clone, Default)]
pub(crate) struct Cache(Rc<RefCell<Option<Database>>>);

/// One file of the cache. It exists from its first write.
pub(crate) struct CacheFile {
    cache: Cache,
    name: String,
    position: u64,
}

/// A file that is deleted unless it is kept.
pub(crate) struct Draft(CacheFile);

impl Cache {
    /// A blob's copy, which is empty if there has been none.
    pub(crate) fn open(&self, blob: Blob) -> Result<LocalCopy<CacheFile>> {
        LocalCopy::open(blob, self.file(blob.name()))
    }

    pub(crate) fn file(&self, name: String) -> CacheFile {
        CacheFile { cache: self.clone(), name, position: 0 }
    }

    pub(crate) fn list(&self) -> Result<Vec<CachedFile>> {
        self.using(|database| {
            let mut files = Vec::new();
            for row in database.begin_read()?.open_table(FILES)?.iter()? {
                let (name, (_, len, written)) = row.map(|(name, file)| (name, file.value()))?;
                let age = Duration::from_secs(seconds().saturating_sub(written));
                files.push(CachedFile { name: name.value().to_owned(), len, age });
            }
            Ok(files)
        })
    }

    pub(crate) fn delete(&self, name: &str) -> Result<()> {
        self.change(|transaction| remove(transaction, name))
    }

    /// Gives the free room back to the browser.
    pub(crate) fn compact(&self) -> Result<()> {
        self.using(|database| Ok(database.compact(CompactionMode::Balanced).map(drop)?))
    }

    pub(crate) fn close(&self) {
        self.0.take();
    }

    fn change(
        &self,
        work: impl FnOnce(&WriteTransaction) -> Result<(), redb::Error>,
    ) -> Result<()> {
        self.using(|database| commit(database, work))
    }

    fn using<T>(&self, work: impl FnOnce(&mut Database) -> Result<T, redb::Error>) -> Result<T> {
        let mut database = self.0.take().map_or_else(open, Ok).map_err(Error::storage)?;
        let value = work(&mut database).map_err(Error::storage)?;
        self.0.replace(Some(database));
        Ok(value)
    }
}

impl BlobFiles for Cache {
    type Draft = Draft;

    fn draft(&self) -> Result<Draft> {
        Ok(Draft(self.file(format!("draft-{:x}", host::rng().next_u64()))))
    }

    fn keep(&self, draft: Draft, blob: &Blob) -> Result<()> {
        self.change(|transaction| {
            remove(transaction, &blob.name())?;
            let mut files = transaction.open_table(FILES)?;
            let file = files.remove(&*draft.0.name)?.map(|file| file.value());
            file.map(|file| files.insert(&*blob.name(), file)).transpose()?;
            Ok(())
        })
    }
}

impl Read for CacheFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (index, start) = (self.position / CHUNK_LEN, self.position % CHUNK_LEN);
        let read = self.cache.using(|database| {
            let snapshot = database.begin_read()?;
            let file = snapshot.open_table(FILES)?.get(&*self.name)?.map(|file| file.value());
            let (number, len, _) = file.unwrap_or_default();
            let len = len.saturating_sub(self.position).min(CHUNK_LEN - start);
            let chunks = snapshot.open_table(CHUNKS)?;
            let chunk = chunks.get((number, index))?;
            let held = chunk.as_ref().and_then(|it| it.value().get(start as usize..));
            let mut bytes = held.unwrap_or_default().to_vec();
            bytes.resize(buffer.len().min(len as usize), 0);
            Ok(bytes)
        });
        let bytes = read.map_err(Error::into_io)?;
        buffer[..bytes.len()].copy_from_slice(&bytes);
        self.position += bytes.len() as u64;
        Ok(bytes.len())
    }
}

impl Write for CacheFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let end = self.position + bytes.len() as u64;
        let written = self.cache.change(|transaction| {
            let (mut files, mut chunks) =
                (transaction.open_table(FILES)?, transaction.open_table(CHUNKS)?);
            let file = files.get(&*self.name)?.map(|file| file.value());
            let (number, len, _) = file.unwrap_or_else(|| (host::rng().next_u64(), 0, 0));
            files.insert(&*self.name, (number, len.max(end), seconds()))?;
            for index in self.position / CHUNK_LEN..end.div_ceil(CHUNK_LEN) {
                let base = index * CHUNK_LEN;
                let (from, to) = (self.position.max(base), end.min(base + CHUNK_LEN));
                let held = chunks.get((number, index))?.map(|chunk| chunk.value().to_vec());
                let mut chunk = held.unwrap_or_default();
                chunk.resize(chunk.len().max((to - base) as usize), 0);
                let part = &bytes[(from - self.position) as usize..(to - self.position) as usize];
                chunk[(from - base) as usize..(to - base) as usize].copy_from_slice(part);
                chunks.insert((number, index), &*chunk)?;
            }
            Ok(())
        });
        written.map_err(Error::into_io)?;
        self.position = end;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for CacheFile {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let SeekFrom::Start(position) = to else { return Err(io::ErrorKind::Unsupported.into()) };
        self.position = position;
        Ok(position)
    }
}

impl Write for Draft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        // One that is left behind goes when the cache is trimmed.
        let _ = self.0.cache.delete(&self.0.name);
    }
}

fn open() -> Result<Database, redb::Error> {
    let backend = Backend(File::Attachments);
    let database = redb::Builder::new().set_cache_size(CACHE_LEN).create_with_backend(backend)?;
    if database.begin_read()?.open_table(FILES).is_err() {
        commit(&database, |transaction| {
            transaction.open_table(FILES)?;
            Ok(transaction.open_table(CHUNKS).map(drop)?)
        })?;
    }
    Ok(database)
}

fn commit(
    database: &Database,
    work: impl FnOnce(&WriteTransaction) -> Result<(), redb::Error>,
) -> Result<(), redb::Error> {
    let mut transaction = database.begin_write()?;
    // Without it, each start after a tab was closed would read every attachment.
    transaction.set_quick_repair(true);
    work(&transaction)?;
    Ok(transaction.commit()?)
}

fn remove(transaction: &WriteTransaction, name: &str) -> Result<(), redb::Error> {
    if let Some((number, ..)) = transaction.open_table(FILES)?.remove(name)?.map(|it| it.value()) {
        transaction
            .open_table(CHUNKS)?
            .retain_in((number, 0)..=(number, u64::MAX), |_, _| false)?;
    }
    Ok(())
}

fn seconds() -> u64 {
    host::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
}
