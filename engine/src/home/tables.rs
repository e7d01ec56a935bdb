//! All that one transaction can read and change in a home.

use std::collections::BTreeMap;
use std::time::SystemTime;

use ampoule_alsp::{Archive, LogId};
use rand_core::CryptoRng;

use super::HomeKind;
use crate::store::{Change, Direction, News, Secrets};
use crate::table::Table;
use crate::{Error, Result};

/// One transaction.
pub(crate) struct Tables<'t> {
    pub(crate) logs: &'t mut dyn Archive,
    /// What cannot be rebuilt from the logs and belongs to no group's journal.
    pub(crate) meta: Table<'t>,
    pub(crate) directory: Table<'t>,
    pub(crate) index: Table<'t>,
    pub(crate) history: Table<'t>,
    pub(crate) now: SystemTime,
    pub(crate) rng: &'t mut dyn CryptoRng,
    pub(crate) news: News,
    /// What others who share the store are to hear of logs that have done more than grow.
    pub(super) changes: BTreeMap<LogId, Change>,
    /// Whether nothing has ever been committed.
    pub(crate) vacant: bool,
    /// Whether this is only a rehearsal, of which nothing is to be kept.
    pub(crate) discard: bool,
    pub(super) secrets: &'t mut dyn Secrets,
    pub(super) kind: HomeKind,
}

impl<'t> Tables<'t> {
    /// Whether the caller must read again all that it holds in memory.
    pub(crate) fn is_stale(&self) -> bool {
        self.news == News::Unknown
    }

    /// Notes that a log has done more than grow.
    pub(crate) fn publish(&mut self, log: LogId, change: Change) {
        let noted = self.changes.entry(log).or_insert(change);
        *noted = change.max(*noted);
    }

    /// Replaces all that is here with what `other` has, but for bookmarks.
    pub(crate) fn become_copy(&mut self, other: &mut Tables<'_>) -> Result<()> {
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
    pub(crate) fn digest(&mut self) -> Result<blake3::Hash> {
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
}
