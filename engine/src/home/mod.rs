//! A home, which runs all work on it in transactions.

mod key_file;
mod tables;

use std::collections::BTreeMap;
use std::time::SystemTime;

pub(crate) use key_file::HomeKind;
pub(crate) use tables::Tables;

use crate::dial::DialContext;
use crate::store::{Embedded, Ending, Reach, Scope, Store};
use crate::table::Table;
use crate::{Disk, Error, Platform, Result, Route};

pub(crate) struct Home {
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

impl Home {
    pub(crate) fn new(platform: impl Into<Platform<Backing>>, kind: HomeKind) -> Result<Self> {
        let mut platform = platform.into();
        // A newer or foreign home is refused by its key file, before the database is touched.
        if let Backing::Own(store) = &mut platform.disk
            && let Some(file) = store.key_file()?
        {
            kind.secrets_in(&file)?;
        }
        Ok(Self { platform, kind, lamport: 0 })
    }

    pub(crate) fn now(&self) -> SystemTime {
        (self.platform.clock)()
    }

    pub(crate) fn dial_context<'a>(&'a mut self, route: Option<&'a Route>) -> DialContext<'a> {
        DialContext { now: self.now(), rng: &mut *self.platform.rng, route }
    }

    /// Whether a transaction may change only what is in its scope.
    pub(crate) fn is_shared(&self) -> bool {
        matches!(self.platform.disk, Backing::Shared(_))
    }

    /// Whether the next transaction may have news. It takes no lock.
    pub(crate) fn is_stale(&self) -> bool {
        if let Backing::Own(store) = &self.platform.disk { store.is_stale() } else { true }
    }

    /// Whether a transaction would have to wait for another process.
    pub(crate) fn has_other_writer(&mut self) -> bool {
        if let Backing::Own(store) = &mut self.platform.disk {
            store.has_other_writer()
        } else {
            false
        }
    }

    /// Runs `work` alone, and commits what it has changed unless it fails.
    pub(crate) fn transact<T>(
        &mut self,
        work: impl FnOnce(&mut Tables<'_>) -> Result<T>,
    ) -> Result<T> {
        self.transact_in(&Reach::Everything.into(), work)
    }

    /// Like `transact`, but may run at the same time as transactions whose scopes do not overlap `scope`.
    pub(crate) fn transact_in<T>(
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

    /// Closes its database until the next transaction.
    pub(crate) fn release(&mut self) {
        if let Backing::Own(store) = &mut self.platform.disk {
            store.release();
        }
    }

    pub(crate) fn compact(&mut self) -> Result<()> {
        if let Backing::Own(store) = &mut self.platform.disk { store.compact() } else { Ok(()) }
    }

    /// Copies this home as of now into one that is vacant, while others go on using it.
    pub(crate) fn copy_to(&mut self, platform: Platform) -> Result<()> {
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
