//! A home on the real disk.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rand_core::{CryptoRng, UnwrapErr};
use redb::{ConcurrencyMode, Database, DatabaseError};
use zeroize::Zeroizing;

use super::sparing_backend::SparingBackend;
use super::{StoreFile, files};
use crate::engine::{Disk, Platform};
use crate::{Error, ErrorKind, Remedy, Result};

const DATABASE: &str = "ampoule.redb";
const KEYS: &str = "ampoule.keys";
const RESERVE: &str = "ampoule.reserve";
const SPARE: &str = "ampoule.spare";
/// The database that a salvage writes, until it takes the damaged one's place, and the damaged one from then on.
const SALVAGED: &str = "ampoule.salvaged";
const DAMAGED: &str = "ampoule.damaged";
/// The folders of a device's cache of attachments, and by default of a relay's blobs.
const CACHE: &str = "attachments";
const BLOBS: &str = "blobs";

/// Where the key file is written before it is renamed. The name is fixed, so that the next write
/// overwrites any secrets that a crash has left there.
const NEW_KEYS: &str = "ampoule.keys.new";

/// Enough for about half a million roots.
const MAX_KEYS_LEN: u64 = 64 * 1024 * 1024;

/// The size of redb's cache. The operating system's page cache holds the rest of a large home.
const CACHE_LEN: usize = 48 * 1024 * 1024;

#[derive(Clone, Debug)]
pub(crate) struct Folder {
    path: PathBuf,
}

impl Folder {
    pub(crate) fn at(path: &Path) -> Result<Self> {
        let path = std::path::absolute(path).map_err(|why| Error::file("use", path, why))?;
        let wrong = |why| {
            ErrorKind::WrongHome.because(format!("{} {why}", path.display())).about(path.display())
        };
        if path.exists() && !path.is_dir() {
            Err(wrong("is not a folder; give a folder as the home"))
        } else if path.join(KEYS).exists() && !path.join(DATABASE).exists() {
            Err(wrong("has lost its database").with_remedy(Remedy::Recover))
        } else {
            Ok(Self { path })
        }
    }

    /// Whether a device or a relay has been begun here.
    pub(crate) fn is_home(&self) -> bool {
        self.path.join(DATABASE).exists()
    }

    /// The platform of a home that must be there.
    pub(crate) fn existing(&self) -> Result<Platform> {
        if !self.is_home() {
            let message = format!("{} is not an Ampoule home", self.path.display());
            return Err(ErrorKind::WrongHome.because(message).about(self.path.display()));
        }
        Ok(system_platform(Box::new(self.clone())))
    }

    /// The platform of a home that is made if need be.
    pub(crate) fn created(&self) -> Result<Platform> {
        let database = self.path.join(DATABASE);
        self.make()?;
        (files::private().open(&database).and_then(|_| files::sync_parent(&database)))
            .map_err(|why| Error::file("make a home in", &self.path, why))?;
        self.existing()
    }

    /// Makes the folder alone.
    pub(crate) fn make(&self) -> Result<()> {
        files::make_folder(&self.path).map_err(|why| Error::file("make a home in", &self.path, why))
    }

    pub(crate) fn database(&self) -> PathBuf {
        self.path.join(DATABASE)
    }

    pub(super) fn reserve(&self) -> PathBuf {
        self.path.join(RESERVE)
    }

    pub(super) fn spare(&self) -> PathBuf {
        self.path.join(SPARE)
    }

    pub(super) fn salvaged(&self) -> PathBuf {
        self.path.join(SALVAGED)
    }

    pub(crate) fn damaged(&self) -> PathBuf {
        self.path.join(DAMAGED)
    }

    pub(crate) fn cache(&self) -> PathBuf {
        self.path.join(CACHE)
    }

    pub(crate) fn blobs(&self) -> PathBuf {
        self.path.join(BLOBS)
    }

    pub(crate) fn store_file(&self) -> PathBuf {
        self.path.join(StoreFile::NAME)
    }

    pub(crate) fn exists(&self) -> bool {
        self.path.exists()
    }

    /// Undoes [`created`](Self::created), as far as it can.
    pub(crate) fn discard(&self, with_folder: bool) {
        for name in [NEW_KEYS, KEYS, SPARE, DATABASE] {
            let _ = fs::remove_file(self.path.join(name));
        }
        if with_folder {
            let _ = fs::remove_dir(&self.path);
        }
    }
}

impl Disk for Folder {
    fn open_database(&mut self) -> Result<Database, DatabaseError> {
        open_database(&self.path.join(DATABASE))
    }

    fn read_keys(&mut self) -> io::Result<Option<Zeroizing<Vec<u8>>>> {
        match files::read_secret(&self.path.join(KEYS), MAX_KEYS_LEN) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            read => read.map(Some),
        }
    }

    fn write_keys(&mut self, bytes: &[u8]) -> io::Result<()> {
        if bytes.len() as u64 > MAX_KEYS_LEN {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let (new, keys) = (self.path.join(NEW_KEYS), self.path.join(KEYS));
        let mut file = files::private().truncate(true).open(&new)?;
        let written = file.write_all(bytes).and_then(|()| file.sync_all());
        written
            .and_then(|()| fs::rename(&new, &keys))
            .inspect_err(|_| drop(fs::remove_file(&new)))?;
        files::sync_parent(&keys)
    }
}

/// A home that lasts as long as its engine. Its database has no name on the disk and its keys are only
/// in memory, so not even a crash leaves anything behind.
pub(crate) struct Scratch {
    database: fs::File,
    keys: Option<Zeroizing<Vec<u8>>>,
}

impl Scratch {
    /// Makes one in `folder`.
    pub(crate) fn platform(folder: &Path) -> Result<Platform> {
        let database = tempfile::tempfile_in(folder)
            .map_err(|why| Error::file("make a file in", folder, why))?;
        Ok(system_platform(Box::new(Self { database, keys: None })))
    }
}

impl Disk for Scratch {
    fn open_database(&mut self) -> Result<Database, DatabaseError> {
        let backend = redb::backends::FileBackend::new(self.database.try_clone()?);
        redb::Builder::new().set_cache_size(CACHE_LEN).create_with_backend(backend)
    }

    fn read_keys(&mut self) -> io::Result<Option<Zeroizing<Vec<u8>>>> {
        Ok(self.keys.clone())
    }

    fn write_keys(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.keys = Some(Zeroizing::new(bytes.to_vec()));
        Ok(())
    }
}

pub(super) fn open_database(path: &Path) -> Result<Database, DatabaseError> {
    let file = redb::backends::FileBackend::new(files::private().read(true).open(path)?);
    (redb::Builder::new().set_cache_size(CACHE_LEN))
        .set_concurrency_mode(ConcurrencyMode::MultiWriter)
        .create_with_backend(SparingBackend::new(file))
}

pub(crate) fn system_platform<D>(disk: D) -> Platform<D> {
    Platform { clock: Box::new(SystemTime::now), rng: system_rng(), disk }
}

/// The operating system's random source. It keeps no state in this process, so neither a fork nor a copy
/// repeats its output.
pub(crate) fn system_rng() -> Box<dyn CryptoRng + Send> {
    Box::new(UnwrapErr(rand::rngs::SysRng))
}
