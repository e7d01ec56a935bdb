//! A home on the real disk: where its files are, and how it is made and wiped.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rand_core::{CryptoRng, UnwrapErr};

use super::writers::{DEFAULT_PATIENCE, Patience, Writers};
use super::{StoreFile, files};
use crate::engine::lock::Lock;
use crate::engine::{Disk, Platform};
use crate::{Error, ErrorKind, HomeKey, Remedy, Result};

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
/// The folder of what the command line remembers of AT repositories.
const AT: &str = "at";

/// Where the key file is written before it is renamed. The name is fixed, so that the next write
/// replaces any secrets that a crash has left there.
const NEW_KEYS: &str = "ampoule.keys.new";

const NEW_SPARE: &str = "ampoule.spare.new";

/// The two files under the next lock, until they take the place of the present ones.
const NEXT_DATABASE: &str = "ampoule.redb.next";
const NEXT_KEYS: &str = "ampoule.keys.next";

const LOCK_FILE: &str = "ampoule.lock";

/// The size of redb's cache. The operating system's page cache holds the rest of a large home.
pub(super) const CACHE_LEN: usize = 48 * 1024 * 1024;

/// Whether redb lets several processes have one file open here.
pub(crate) const CAN_SHARE: bool = cfg!(any(target_os = "linux", target_vendor = "apple", windows));

#[derive(Clone)]
pub(crate) struct Folder {
    path: PathBuf,
    /// The keys of its files, if it is locked.
    pub(super) lock: Option<Lock>,
    /// Whether opening it keeps all other processes out.
    pub(crate) is_exclusive: bool,
    /// Whether a device that is made here is to fetch the directory on demand.
    pub(crate) is_on_demand: bool,
    pub(crate) patience: Patience,
    pub(crate) cache_len: usize,
}

impl std::fmt::Debug for Folder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.path.fmt(f)
    }
}

impl Folder {
    pub(crate) fn at(path: &Path) -> Result<Self> {
        let folder = Self::remains_at(path)?;
        if !folder.database().try_exists().map_err(|why| Error::file("use", &folder.path, why))?
            && folder.keys().exists()
        {
            let (path, error) = (folder.path.display(), ErrorKind::WrongHome);
            return Err(error
                .because(format!("{path} has lost its database"))
                .about(path)
                .with_remedy(Remedy::Recover));
        }
        folder.finish_relock().map_err(|why| Error::in_home(&folder.database(), why))?;
        Ok(folder)
    }

    /// The home at `path`, even if some of its files are missing.
    pub(crate) fn remains_at(path: &Path) -> Result<Self> {
        let path = std::path::absolute(path).map_err(|why| Error::file("use", path, why))?;
        if path.exists() && !path.is_dir() {
            let message = format!("{} is not a folder; give a folder as the home", path.display());
            return Err(ErrorKind::WrongHome.because(message).about(path.display()));
        }
        Ok(Self {
            path,
            lock: None,
            is_exclusive: !CAN_SHARE,
            is_on_demand: false,
            patience: Patience::new(DEFAULT_PATIENCE),
            cache_len: CACHE_LEN,
        })
    }

    /// Takes the key of a locked home, or that with which a new one is to be locked. A passphrase takes a while.
    pub(crate) fn unlock(&mut self, key: &HomeKey) -> Result<()> {
        self.lock = Some(match self.key_file()? {
            Some(file) => Lock::open(key, &file)?,
            None if fs::metadata(self.database()).is_ok_and(|it| it.len() > 0) => {
                return Err(Error::lost_keys());
            }
            None => Lock::generate(key, &mut *system_rng())?,
        });
        Ok(())
    }

    pub(crate) fn is_locked(&self) -> bool {
        self.lock.is_some()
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
        (files::open_or_create(&database).and_then(|_| files::sync_parent(&database)))
            .map_err(|why| Error::file("make a home in", &self.path, why))?;
        if self.is_locked() && !self.keys().exists() {
            self.clone().write_keys(&[]).map_err(Error::storage)?;
        }
        self.existing()
    }

    /// Makes the folder alone.
    pub(crate) fn make(&self) -> Result<()> {
        files::make_folder(&self.path).map_err(|why| Error::file("make a home in", &self.path, why))
    }

    pub(crate) fn database(&self) -> PathBuf {
        self.path.join(DATABASE)
    }

    pub(super) fn keys(&self) -> PathBuf {
        self.path.join(KEYS)
    }

    pub(super) fn new_keys(&self) -> PathBuf {
        self.path.join(NEW_KEYS)
    }

    pub(super) fn next_keys(&self) -> PathBuf {
        self.path.join(NEXT_KEYS)
    }

    pub(super) fn next_database(&self) -> PathBuf {
        self.path.join(NEXT_DATABASE)
    }

    pub(super) fn new_spare(&self) -> PathBuf {
        self.path.join(NEW_SPARE)
    }

    /// The files beside the database and the key file that may hold parts of them. None is needed.
    pub(super) fn by_products(&self) -> Vec<PathBuf> {
        let found =
            fs::read_dir(&self.path).into_iter().flatten().flatten().map(|entry| entry.file_name());
        let is_salvaged = |name: &str| name.starts_with("ampoule.") && name.ends_with(".salvaged");
        let salvaged = found.filter(|name| name.to_str().is_some_and(is_salvaged));
        [NEW_KEYS, SPARE, NEW_SPARE, DAMAGED]
            .map(Into::into)
            .into_iter()
            .chain(salvaged)
            .map(|name| self.path.join(name))
            .collect()
    }

    pub(crate) fn writers(&self) -> Writers {
        Writers::open(&self.path, &self.path.join(LOCK_FILE), self.patience.clone())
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
        for name in [NEW_KEYS, KEYS, SPARE, DATABASE, LOCK_FILE] {
            let _ = fs::remove_file(self.path.join(name));
        }
        if with_folder {
            let _ = fs::remove_dir(&self.path);
        }
    }

    /// Deletes a device's files, and the folder if nothing else is in it. The secrets go first and the database last, so a
    /// wipe that is cut short leaves no secret, and can be repeated.
    pub(crate) fn wipe(&self) -> Result<()> {
        let shred = |path: PathBuf| files::shred(&path).map_err(|why| Error::in_home(&path, why));
        [self.keys(), self.next_database(), self.next_keys()]
            .into_iter()
            .chain(self.by_products())
            .try_for_each(shred)?;
        for folder in [self.cache(), self.path.join(AT)] {
            files::if_found(fs::remove_dir_all(&folder))
                .map_err(|why| Error::in_home(&folder, why))?;
        }
        // Another process may have written the key file again, which it cannot do once the database has gone.
        [DATABASE, NEW_KEYS, KEYS, SPARE, RESERVE, LOCK_FILE]
            .into_iter()
            .try_for_each(|name| shred(self.path.join(name)))?;
        let _ = files::sync_parent(&self.database());
        let _ = fs::remove_dir(&self.path);
        Ok(())
    }
}

pub(crate) fn system_platform<D>(disk: D) -> Platform<D> {
    Platform { clock: Box::new(SystemTime::now), rng: system_rng(), disk }
}

/// The operating system's random source. It keeps no state in this process, so neither a fork nor a copy
/// repeats its output.
pub(crate) fn system_rng() -> Box<dyn CryptoRng + Send> {
    Box::new(UnwrapErr(rand::rngs::SysRng))
}
