//! A home that lasts as long as its engine, for drills and trials.

use std::path::Path;
use std::{fs, io};

use redb::backends::FileBackend;
use redb::{Database, DatabaseError};
use zeroize::Zeroizing;

use super::folder::CACHE_LEN;
use super::{system_platform, system_rng};
use crate::engine::lock::{EncryptedBackend, Lock, SectorCipher};
use crate::engine::{Disk, Platform};
use crate::{Error, HomeKey, Result};

/// Its database has no name on the disk and its keys are only in memory, so not even a crash leaves a file behind.
pub(crate) struct Scratch {
    database: fs::File,
    cipher: Option<SectorCipher>,
    keys: Option<Zeroizing<Vec<u8>>>,
}

impl Scratch {
    /// Makes one in `folder`. With `is_locked`, its blocks on the disk are encrypted under a key that is kept nowhere.
    pub(crate) fn platform(folder: &Path, is_locked: bool) -> Result<Platform> {
        let database = tempfile::tempfile_in(folder)
            .map_err(|why| Error::file("make a file in", folder, why))?;
        let lock = || Lock::generate(&HomeKey::from_bytes(&rand::random()), &mut *system_rng());
        let cipher = is_locked.then(lock).transpose()?.map(|lock| lock.database());
        Ok(system_platform(Box::new(Self { database, cipher, keys: None })))
    }
}

impl Disk for Scratch {
    fn open_database(&mut self) -> Result<Database, DatabaseError> {
        let (file, mut builder) =
            (FileBackend::new(self.database.try_clone()?), redb::Builder::new());
        builder.set_cache_size(CACHE_LEN);
        match self.cipher.clone() {
            Some(cipher) => builder.create_with_backend(EncryptedBackend::new(file, cipher)),
            None => builder.create_with_backend(file),
        }
    }

    fn read_keys(&mut self) -> io::Result<Option<Zeroizing<Vec<u8>>>> {
        Ok(self.keys.clone())
    }

    fn write_keys(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.keys = Some(Zeroizing::new(bytes.to_vec()));
        Ok(())
    }
}
