//! What an engine needs of its storage, be that a home's own files or a database that relays share.

mod embedded;
mod overlay;
pub mod salvage;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use ampoule_alsp::{Archive, LogId};
pub use embedded::Embedded;
use zeroize::Zeroizing;

use crate::Result;

/// The version of the key file, and of every row.
pub(crate) const FORMAT_VERSION: u8 = 1;

/// Logs, rows and secrets, which change together or not at all.
pub trait Store: Send {
    /// Runs `work` on one consistent state, which has all that was committed before the call. Nobody
    /// else changes what is in `scope` meanwhile. What it commits is durable when this returns.
    fn transact(
        &mut self,
        scope: &Scope,
        work: &mut dyn FnMut(Transaction<'_>) -> Result<Ending>,
    ) -> Result<()>;
}

/// What a transaction may change. It may read everything.
#[derive(Clone, Debug, Default)]
pub struct Scope {
    /// These logs, and the rows that follow from each.
    pub logs: BTreeSet<LogId>,
    /// What it may change beside them.
    pub reach: Reach,
}

/// What a [`Scope`] has beside its logs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Reach {
    /// Nothing beside the logs.
    #[default]
    Logs,
    /// The directory and its logs, the secrets, and the rows that follow from no log.
    Organisation,
    /// All there is. It locks the whole store, and has no time limit.
    Everything,
    /// Nothing. It takes no lock, and has no time limit. An [`Embedded`] store still lets rows and secrets be changed, and
    /// keeps that if it can without waiting. Otherwise the next transaction's news is unknown.
    Snapshot,
}

/// A store, for the length of one transaction.
pub struct Transaction<'t> {
    /// The logs and their bookmarks.
    pub logs: &'t mut dyn Archive,
    /// Meta, directory, index and history.
    pub tables: [&'t mut dyn Rows; 4],
    /// The key file, or what stands in for it.
    pub secrets: &'t mut dyn Secrets,
    /// What others have committed since the last transaction.
    pub news: News,
    /// Whether nothing has ever been committed.
    pub vacant: bool,
}

/// What others have committed since this handle's last transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum News {
    /// Anything at all. That is also the news after a transaction that failed or was discarded.
    Unknown,
    /// Only what is listed here.
    Known {
        /// Whether anything within [`Reach::Organisation`] has changed.
        organisation: bool,
        /// The logs that have changed.
        logs: BTreeMap<LogId, Change>,
    },
}

/// How much has become of a log. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    /// It has new entries.
    Grown,
    /// Its group has a new state.
    Reduced,
    /// It has a new manifest.
    Regranted,
    /// It is new.
    Founded,
}

/// What is to become of a transaction.
pub enum Ending {
    /// It is kept, and these logs have done more than grow.
    Commit(BTreeMap<LogId, Change>),
    /// Nothing of it is kept.
    Discard,
}

/// An ordered map of bytes. A key has at most 1 KiB.
pub trait Rows: Send {
    /// The value of a row, if there is one.
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>>;

    /// Sets all these rows.
    fn put(&mut self, rows: BTreeMap<Vec<u8>, Vec<u8>>) -> Result<()>;

    /// Returns whether the row may have been there.
    fn remove(&mut self, key: &[u8]) -> Result<bool>;

    /// Deletes the rows from `start` up to but not including `end` whose keys `doomed` picks. Returns whether there may have
    /// been any.
    fn remove_range(
        &mut self,
        start: &[u8],
        end: &[u8],
        doomed: &dyn Fn(&[u8]) -> bool,
    ) -> Result<bool> {
        const PAGE: usize = 4096;
        let mut last = None::<Vec<u8>>;
        loop {
            let (from, mut keys) =
                (last.as_deref().map_or(Bound::Included(start), Bound::Excluded), Vec::new());
            self.walk(from, end, Direction::Forward, &mut |key, _| {
                keys.extend(doomed(key).then(|| key.to_vec()));
                Ok(keys.len() < PAGE)
            })?;
            keys.iter().try_for_each(|key| self.remove(key).map(drop))?;
            match keys.pop() {
                Some(key) => last = Some(key),
                None => return Ok(last.is_some()),
            }
        }
    }

    /// Visits the rows from `start` up to but not including `end`, while `visit` is true.
    fn walk(
        &self,
        start: Bound<&[u8]>,
        end: &[u8],
        direction: Direction,
        visit: Visit<'_>,
    ) -> Result<()>;

    /// Says that these rows are about to be read, in case that is cheaper together.
    fn expect(&mut self, _keys: &mut dyn Iterator<Item = Vec<u8>>) -> Result<()> {
        Ok(())
    }
}

/// Takes the key and value of a row, and returns whether to go on.
pub type Visit<'v> = &'v mut dyn FnMut(&[u8], &[u8]) -> Result<bool>;

/// The order in which rows are visited.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the lowest key up.
    Forward,
    /// From the highest key down.
    Backward,
}

/// The key file, or what stands in for it.
pub trait Secrets {
    /// The secrets, unless none have been written yet.
    fn read(&mut self) -> Result<Option<Zeroizing<Vec<u8>>>>;

    /// They are durable no later than the transaction.
    fn write(&mut self, bytes: &[u8]) -> Result<()>;
}

impl From<Reach> for Scope {
    fn from(reach: Reach) -> Self {
        Self { logs: BTreeSet::new(), reach }
    }
}

impl Scope {
    /// Whether it has what is within [`Reach::Organisation`].
    pub fn has_organisation(&self) -> bool {
        matches!(self.reach, Reach::Organisation | Reach::Everything)
    }
}

impl News {
    /// That nothing has happened.
    pub const NONE: Self = Self::Known { organisation: false, logs: BTreeMap::new() };
}

/// Implements the methods for locks of redb's `StorageBackend` by those of a field.
#[doc(hidden)]
#[macro_export]
macro_rules! delegate_locks {
    ($inner:ident) => {
        $crate::delegate_locks!($inner: try_lock_range -> bool, try_lock_shared_range -> bool, query_lock_range -> bool);
        $crate::delegate_locks!($inner: lock_range -> (), lock_shared_range -> (), unlock_range -> ());
    };
    ($inner:ident: $($method:ident -> $value:ty),*) => {$(
        fn $method(&self, start: ::std::ops::Bound<u64>, end: ::std::ops::Bound<u64>) -> ::std::result::Result<$value, ::redb::BackendError> {
            self.$inner.$method(start, end)
        }
    )*};
}
