//! A folder's database and key file, as its engine uses them.

use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::path::Path;

use redb::{ConcurrencyMode, Database, DatabaseError, ReadOnlyDatabase};
use zeroize::Zeroizing;

use super::coalescing_backend::CoalescingBackend;
use super::database_file::DatabaseFile;
use super::sparing_backend::SparingBackend;
use super::{Folder, files, system_rng};
use crate::engine::Disk;
use crate::engine::lock::{EncryptedBackend, Lock, SectorCipher, SectorReader};
use crate::{Error, ErrorKind, Result};

/// Enough for about half a million roots.
const MAX_KEYS_LEN: u64 = 64 * 1024 * 1024;

/// A file that is read as plaintext, whether it is encrypted or not.
pub(super) trait Plaintext: Read + Seek {}

impl<F: Read + Seek> Plaintext for F {}

impl Disk for Folder {
    fn open_database(&mut self) -> Result<Database, DatabaseError> {
        self.open_database_at(&self.database())
    }

    fn open_for_reading(&mut self) -> Option<ReadOnlyDatabase> {
        (!self.is_exclusive).then_some(())?;
        let (builder, file) = (self.builder(), self.database_file(&self.database()).ok()?);
        // It fails for a file that is new or needs a repair, and opening that for writing sees to both.
        match &self.lock {
            Some(lock) => {
                builder.open_read_only_with_backend(EncryptedBackend::new(file, lock.database()))
            }
            None => builder.open_read_only_with_backend(file),
        }
        .ok()
    }

    fn has_other_writer(&mut self) -> bool {
        !self.is_exclusive && self.writers().is_taken()
    }

    fn wants_quick_repair(&self) -> bool {
        true
    }

    fn read_keys(&mut self) -> io::Result<Option<Zeroizing<Vec<u8>>>> {
        let plain = match (self.key_file().map_err(Error::into_io)?, &self.lock) {
            (Some(file), Some(lock)) => lock.open_keys(&file).map_err(Error::into_io)?,
            (file, _) => return Ok(file),
        };
        // A new home has a key file from the start, for the salt in it.
        Ok(Some(plain).filter(|plain| !plain.is_empty()))
    }

    fn write_keys(&mut self, bytes: &[u8]) -> io::Result<()> {
        let (new, keys) = (self.new_keys(), self.keys());
        // A home that has been wiped is not to get its secrets back from a process that still runs.
        files::named(&self.database(), fs::metadata(self.database()))?;
        let written = write_key_file(&new, bytes, self.lock.as_ref())
            .and_then(|()| files::named(&keys, fs::rename(&new, &keys)));
        written.inspect_err(|_| drop(fs::remove_file(&new)))?;
        files::named(&keys, files::sync_parent(&keys))
    }
}

impl Folder {
    /// The key file as it is on the disk.
    pub(crate) fn key_file(&self) -> Result<Option<Zeroizing<Vec<u8>>>> {
        files::if_found(files::read_secret(&self.keys(), MAX_KEYS_LEN))
            .map_err(|why| Error::in_home(&self.keys(), why))
    }

    /// Opens the home's database or a stand-in for it. It waits while another process keeps all others out.
    pub(super) fn open_database_at(&self, path: &Path) -> Result<Database, DatabaseError> {
        let opened = self.writers().wait_for(|| {
            let file = SparingBackend::new(CoalescingBackend::new(self.database_file(path)?));
            let builder = self.builder();
            let opened = match &self.lock {
                Some(lock) => {
                    builder.create_with_backend(EncryptedBackend::new(file, lock.database()))
                }
                None => builder.create_with_backend(file),
            };
            match opened {
                Err(DatabaseError::DatabaseAlreadyOpen) => Ok(None),
                opened => opened.map(Some),
            }
        });
        let database = opened.map_err(Error::into_io)?;
        // Under another key, the file does not look like a database.
        database
            .map_err(|error| self.check_lock().map_or_else(|why| why.into_io().into(), |()| error))
    }

    /// `file`, which is the database or has been, as plaintext.
    pub(super) fn plain_database(&self, file: File) -> Box<dyn Plaintext> {
        plaintext(file, self.lock.as_ref().map(Lock::database))
    }

    /// Fails if another process has locked or unlocked the home, or changed its key.
    pub(super) fn check_lock(&self) -> Result<()> {
        match (self.key_file()?, &self.lock) {
            (Some(file), Some(lock)) => lock.open_keys(&file).map(drop),
            (Some(file), None) if Lock::is_on(&file) => {
                Err(ErrorKind::Locked.because("the home has been locked"))
            }
            _ => Ok(()),
        }
    }

    fn database_file(&self, path: &Path) -> io::Result<DatabaseFile> {
        let file = files::named(path, File::options().read(true).write(true).open(path))?;
        Ok(DatabaseFile::new(path, file, self.writers()))
    }

    fn builder(&self) -> redb::Builder {
        let mode = if self.is_exclusive {
            ConcurrencyMode::ExclusiveWriter
        } else {
            ConcurrencyMode::MultiWriter
        };
        let mut builder = redb::Builder::new();
        builder.set_cache_size(self.cache_len).set_concurrency_mode(mode);
        builder
    }
}

pub(super) fn plaintext(file: File, cipher: Option<SectorCipher>) -> Box<dyn Plaintext> {
    match cipher {
        Some(cipher) => Box::new(SectorReader::new(file, cipher)),
        None => Box::new(file),
    }
}

/// Writes a key file under a name of its own, and syncs it.
pub(super) fn write_key_file(path: &Path, plain: &[u8], lock: Option<&Lock>) -> io::Result<()> {
    let sealed = lock
        .map(|lock| lock.seal_keys(plain, &mut *system_rng()))
        .transpose()
        .map_err(Error::into_io)?;
    let bytes = sealed.as_deref().unwrap_or(plain);
    let write = || {
        if bytes.len() as u64 > MAX_KEYS_LEN {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let mut file = files::create_anew(path)?;
        io::Write::write_all(&mut file, bytes).and_then(|()| file.sync_all())
    };
    files::named(path, write())
}
