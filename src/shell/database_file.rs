//! The database's file as redb sees it: its errors name it, and a wait for one of its locks ends in time.

use std::fs::File;
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use redb::backends::FileBackend;
use redb::{BackendError, StorageBackend};

use super::writers::Writers;
use crate::Error;

type Result<T> = std::result::Result<T, BackendError>;
type Range = (Bound<u64>, Bound<u64>);

#[derive(Debug)]
pub(super) struct DatabaseFile {
    path: PathBuf,
    file: FileBackend,
    writers: Writers,
    /// The first of the exclusive locks that are held. For as long as it is, this process counts as writing.
    write_lock: Mutex<Option<Range>>,
}

impl DatabaseFile {
    pub(super) fn new(path: &Path, file: File, writers: Writers) -> Self {
        Self {
            path: path.to_owned(),
            file: FileBackend::new(file),
            writers,
            write_lock: Mutex::default(),
        }
    }

    fn write_lock(&self) -> MutexGuard<'_, Option<Range>> {
        self.write_lock.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn named<T>(&self, result: Result<T>) -> Result<T> {
        result.map_err(|error| match error {
            BackendError::Io(cause) => {
                BackendError::Io(Error::in_home(&self.path, cause).into_io())
            }
            other => other,
        })
    }

    fn wait_for(&self, attempt: impl Fn() -> Result<bool>) -> Result<()> {
        let outcome = self.writers.wait_for(|| attempt().map(|is_held| is_held.then_some(())));
        outcome.map_err(|busy| BackendError::Io(busy.into_io()))?
    }
}

impl StorageBackend for DatabaseFile {
    fn len(&self) -> Result<u64> {
        self.named(self.file.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.named(self.file.read(offset, out))
    }

    fn set_len(&self, len: u64) -> Result<()> {
        self.named(self.file.set_len(len))
    }

    fn sync_data(&self) -> Result<()> {
        self.named(self.file.sync_data())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<()> {
        self.named(self.file.write(offset, data))
    }

    fn close(&self) -> Result<()> {
        self.writers.set_writing(false);
        self.named(self.file.close())
    }

    fn try_lock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<bool> {
        let (is_held, mut first) =
            (self.named(self.file.try_lock_range(start, end))?, self.write_lock());
        if is_held && first.is_none() {
            *first = Some((start, end));
            self.writers.set_writing(true);
        }
        Ok(is_held)
    }

    fn lock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<()> {
        if self.write_lock().is_none() {
            self.writers.give_way();
        }
        self.wait_for(|| self.try_lock_range(start, end))
    }

    fn lock_shared_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<()> {
        self.wait_for(|| self.file.try_lock_shared_range(start, end))
    }

    fn unlock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<()> {
        if self.write_lock().take_if(|first| *first == (start, end)).is_some() {
            self.writers.set_writing(false);
        }
        self.file.unlock_range(start, end)
    }

    crate::engine::delegate_locks!(file: try_lock_shared_range -> bool, query_lock_range -> bool);
}
