//! A home, and the transaction in which all work on it is done.

use std::collections::BTreeMap;
use std::time::SystemTime;

use ampoule_alsp::{Archive, LogId};
use rand_core::CryptoRng;
use serde::Serialize;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use super::store::{
    Change, Direction, Embedded, Ending, FORMAT_VERSION, News, Reach, Scope, Secrets, Store,
};
use super::table::Table;
use super::{Disk, Platform};
use crate::{Error, ErrorKind, Result};

/// The key file is this, the version, the kind of home, the secrets as MessagePack, and a checksum.
const KEYS_MAGIC: &[u8] = b"ampoule keys\n";
const CHECKSUM_LEN: usize = 16;

/// Whose home it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum HomeKind {
    Device = 1,
    Relay = 2,
}

pub(super) struct Home {
    platform: Platform<Backing>,
    kind: HomeKind,
    /// The Lamport counter, which may be ahead of the stored one.
    lamport: u64,
}

/// Where a home keeps things.
pub enum Backing {
    /// In its own files.
    Own(Embedded),
    /// In a store on which others work at the same time.
    Shared(Box<dyn Store>),
}

/// One transaction.
pub(super) struct Tables<'t> {
    pub(super) logs: &'t mut dyn Archive,
    /// What cannot be rebuilt from the logs and belongs to no group's journal.
    pub(super) meta: Table<'t>,
    pub(super) directory: Table<'t>,
    pub(super) index: Table<'t>,
    pub(super) history: Table<'t>,
    pub(super) now: SystemTime,
    pub(super) rng: &'t mut dyn CryptoRng,
    pub(super) news: News,
    /// What others who share the store are to hear of logs that have done more than grow.
    changes: BTreeMap<LogId, Change>,
    /// Whether nothing has ever been committed.
    pub(super) vacant: bool,
    /// Whether this is only a rehearsal, of which nothing is to be kept.
    pub(super) discard: bool,
    secrets: &'t mut dyn Secrets,
    kind: HomeKind,
}

impl Home {
    pub(super) fn new(platform: impl Into<Platform<Backing>>, kind: HomeKind) -> Result<Self> {
        let mut platform = platform.into();
        // A newer or foreign home is refused by its key file, before the database is touched.
        if let Backing::Own(store) = &mut platform.disk
            && let Some(file) = store.key_file()?
        {
            kind.secrets_in(&file)?;
        }
        Ok(Self { platform, kind, lamport: 0 })
    }

    pub(super) fn now(&self) -> SystemTime {
        (self.platform.clock)()
    }

    /// Whether a transaction may change only what is in its scope.
    pub(super) fn is_shared(&self) -> bool {
        matches!(self.platform.disk, Backing::Shared(_))
    }

    /// Whether the next transaction may have news. It takes no lock.
    pub(super) fn is_stale(&self) -> bool {
        if let Backing::Own(store) = &self.platform.disk { store.is_stale() } else { true }
    }

    /// Runs `work` alone, and commits what it has changed unless it fails.
    pub(super) fn transact<T>(
        &mut self,
        work: impl FnOnce(&mut Tables<'_>) -> Result<T>,
    ) -> Result<T> {
        self.transact_in(&Reach::Everything.into(), work)
    }

    /// The same beside those whose scopes do not meet this one.
    pub(super) fn transact_in<T>(
        &mut self,
        scope: &Scope,
        work: impl FnOnce(&mut Tables<'_>) -> Result<T>,
    ) -> Result<T> {
        let Self { platform: Platform { clock, rng, disk }, kind, lamport } = self;
        let store: &mut dyn Store = match disk {
            Backing::Own(store) => store,
            Backing::Shared(store) => &mut **store,
        };
        let (mut work, mut value) = (Some(work), None);
        store.transact(scope, &mut |transaction| {
            let [meta, directory, index, history] = transaction.tables;
            let [meta, directory, index, history] =
                [Table::new(meta), Table::new(directory), Table::new(index), Table::new(history)];
            let mut tables = Tables {
                logs: transaction.logs,
                meta,
                directory,
                index,
                history,
                now: clock(),
                rng: &mut **rng,
                news: transaction.news,
                changes: BTreeMap::new(),
                vacant: transaction.vacant,
                discard: false,
                secrets: transaction.secrets,
                kind: *kind,
            };
            tables.logs.raise_clock(*lamport);
            value = work.take().map(|work| work(&mut tables)).transpose()?;
            if tables.discard {
                return Ok(Ending::Discard);
            }
            *lamport = tables.logs.clock();
            tables.meta.flush_with(&mut tables.directory)?;
            tables.index.flush_with(&mut tables.history)?;
            Ok(Ending::Commit(tables.changes))
        })?;
        value.ok_or_else(|| Error::storage("it has skipped a transaction"))
    }

    /// Copies this home as of now into one that is vacant, while others go on using it.
    pub(super) fn copy_to(&mut self, platform: Platform) -> Result<()> {
        if let Backing::Own(store) = &mut self.platform.disk {
            return store.copy_to(platform.disk);
        }
        let mut copy = Self::new(platform, self.kind)?;
        self.transact_in(&Reach::Snapshot.into(), |from| copy.transact(|to| to.become_copy(from)))
    }
}

impl From<Platform> for Platform<Backing> {
    fn from(Platform { clock, rng, disk }: Platform<Box<dyn Disk>>) -> Self {
        Self { clock, rng, disk: Backing::Own(Embedded::new(disk)) }
    }
}

impl<'t> Tables<'t> {
    /// Whether the caller must read again all that it holds in memory.
    pub(super) fn is_stale(&self) -> bool {
        self.news == News::Unknown
    }

    /// Notes that a log has done more than grow.
    pub(super) fn publish(&mut self, log: LogId, change: Change) {
        let noted = self.changes.entry(log).or_insert(change);
        *noted = change.max(*noted);
    }

    /// Replaces all that is here with what `other` has, but for bookmarks.
    pub(super) fn become_copy(&mut self, other: &mut Tables<'_>) -> Result<()> {
        self.logs.list()?.into_iter().try_for_each(|log| self.logs.remove(log))?;
        self.logs.raise_clock(other.logs.clock());
        other.logs.list()?.into_iter().try_for_each(|log| self.logs.copy_from(other.logs, log))?;
        for (own, others) in self.tables().into_iter().zip(other.tables()) {
            own.clear(&[], |_| true)?;
            others.scan(&[], (Direction::Forward, None), |key, value| {
                own.put(key, value).map(|()| true)
            })?;
        }
        self.secrets.write(&other.secrets.read()?.ok_or_else(Error::lost_keys)?)
    }

    /// A hash of all that is here, but for bookmarks. It takes the logs at their heads' word.
    pub(super) fn digest(&mut self) -> Result<blake3::Hash> {
        let mut hasher = blake3::Hasher::new();
        for log in self.logs.list()? {
            hasher.update(log.as_bytes()).update(&self.logs.head(log)?.hash);
        }
        for shelf in self.tables() {
            hasher.update(shelf.digest(&[], |_, value| Some(value))?.as_bytes());
        }
        let secrets = self.secrets.read()?.ok_or_else(Error::lost_keys)?;
        Ok(hasher.update(blake3::hash(&secrets).as_bytes()).finalize())
    }

    fn tables(&mut self) -> [&mut Table<'t>; 4] {
        [&mut self.meta, &mut self.directory, &mut self.index, &mut self.history]
    }

    pub(super) fn load_keys<T: DeserializeOwned>(&mut self) -> Result<T> {
        let file = self.secrets.read()?.ok_or_else(Error::lost_keys)?;
        rmp_serde::from_slice(self.kind.secrets_in(&file)?).map_err(|_| Error::lost_keys())
    }

    /// Replaces the secrets. In a home's own key file that is durable at once.
    pub(super) fn save_keys(&mut self, secrets: &impl Serialize) -> Result<()> {
        // The length is found first, since a buffer that grows leaves copies behind.
        let mut hasher = blake3::Hasher::new();
        rmp_serde::encode::write(&mut hasher, secrets).map_err(Error::storage)?;
        let len = KEYS_MAGIC.len() + 2 + hasher.count() as usize + CHECKSUM_LEN;
        let mut file = Zeroizing::new(Vec::with_capacity(len));
        file.extend([KEYS_MAGIC, &[FORMAT_VERSION, self.kind as u8]].concat());
        rmp_serde::encode::write(&mut *file, secrets).map_err(Error::storage)?;
        file.extend(&hasher.finalize().as_bytes()[..CHECKSUM_LEN]);
        zeroize::Zeroize::zeroize(&mut hasher);
        self.secrets.write(&file)
    }
}

impl HomeKind {
    /// The secrets in a key file, if it is sound and of this sort of home.
    fn secrets_in(self, file: &[u8]) -> Result<&[u8]> {
        let damaged = Error::lost_keys;
        let wrong = |message| Err(ErrorKind::WrongHome.because(message));
        let rest = file.strip_prefix(KEYS_MAGIC).ok_or_else(damaged)?;
        let (&[version, kind], rest) = rest.split_first_chunk().ok_or_else(damaged)?;
        if version > FORMAT_VERSION {
            return Err(Error::newer("home", version));
        }
        let (secrets, checksum) = rest.split_last_chunk::<CHECKSUM_LEN>().ok_or_else(damaged)?;
        match self {
            _ if !blake3::hash(secrets).as_bytes().starts_with(checksum) => Err(damaged()),
            _ if kind == self as u8 => Ok(secrets),
            Self::Device => wrong("this is a relay's home; give a device's home instead"),
            Self::Relay => wrong("this is a device's home; give the relay's home instead"),
        }
    }
}
