//! What a host keeps: accounts, their repositories, and the stream of all that has happened to them.
//!
//! | row | key | value |
//! |---|---|---|
//! | `A` | DID | the [`Account`] |
//! | `N` | DID, 0, digest | a node of its tree |
//! | `R` | DID, 0, path | a record |
//! | `C` | DID, 0, revision | a commit, if they are chained |
//! | `S` | sequence number | a frame |
//! | `W` | | the stream's window |

mod repository;
mod shelf;
mod stream;

use std::ops::{Deref, DerefMut};
use std::time::SystemTime;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

pub use shelf::{Shelf, ShelfMut};
pub use stream::Window;

use crate::{Body, Commit, Did, Error, Hosting, Result, cbor};

const ACCOUNT: u8 = b'A';
const NODE: u8 = b'N';
const RECORD: u8 = b'R';
const COMMIT: u8 = b'C';

/// A host's state, on a reference to the caller's [`Shelf`]. After an error, keep none of its writes.
pub struct Ledger<S> {
    shelf: S,
    window_len: u64,
    is_chained: bool,
}

/// What a host knows of an account.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Account {
    head: Option<ByteBuf>,
    pub(crate) hosting: Hosting,
    /// The status that this host has set, which overrides any other.
    imposed: Option<Hosting>,
    /// The host that has the repository, unless this one does.
    pub(crate) origin: Option<String>,
}

impl<S: Deref<Target: Shelf>> Ledger<S> {
    /// A ledger whose backfill window holds 1 GiB of frames.
    pub fn new(shelf: S) -> Self {
        Self { shelf, window_len: 1 << 30, is_chained: false }
    }

    /// Sets the backfill window to `window_len` bytes of frames. The latest frame is always kept.
    #[must_use]
    pub fn with_window(self, window_len: u64) -> Self {
        Self { window_len, ..self }
    }

    /// Makes each commit name the one before, and keeps them all, so that one commit vouches for a whole history.
    #[must_use]
    pub fn chained(self) -> Self {
        Self { is_chained: true, ..self }
    }

    /// An account.
    pub fn account(&self, did: &Did) -> Result<Option<Account>> {
        self.load(&account_row(did))
    }

    /// The account that follows `after` in the order of DIDs. Pass an empty string for the first account.
    pub fn next_account(&self, after: &str) -> Result<Option<(Did, Account)>> {
        let Some((did, row)) = self.shelf.next(&[ACCOUNT], after.as_bytes())? else {
            return Ok(None);
        };
        Ok(Some((String::from_utf8_lossy(&did).parse()?, stored(&row)?)))
    }

    /// The latest commit of an account whose data may be passed on.
    pub fn head(&self, did: &Did) -> Result<Commit> {
        let unknown = || Error::UnknownAccount(did.clone());
        match self.account(did)?.ok_or_else(unknown)? {
            account if account.hosting().active => account.head()?.ok_or_else(unknown),
            account => Err(Error::Inactive(account.hosting().clone())),
        }
    }

    fn load<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>> {
        self.shelf.get(key)?.map(|row| stored(&row)).transpose()
    }
}

impl<S: DerefMut<Target: ShelfMut>> Ledger<S> {
    /// Sets the status that this host gives an account, whatever an upstream says, or with `None` lifts it.
    /// `deleted` also deletes the repository.
    pub fn set_hosting(
        &mut self,
        did: &Did,
        imposed: Option<Hosting>,
        now: SystemTime,
    ) -> Result<()> {
        let mut account = self.account(did)?.ok_or_else(|| Error::UnknownAccount(did.clone()))?;
        if imposed == Some(Hosting::inactive("deleted")) && account.origin.is_none() {
            [NODE, RECORD, COMMIT].iter().try_for_each(|sort| self.clear(&row(*sort, did, &[])))?;
            account.head = None;
        }
        self.change_hosting(did, account, now, |account| account.imposed = imposed)
    }

    /// Tells consumers that a DID may resolve differently now.
    pub fn announce_identity(&mut self, did: &Did, now: SystemTime) -> Result<()> {
        self.emit(did, Body::Identity(None), now)
    }

    /// Passes on a message that a consumer of the host at `origin` has accepted. `commit` is the account's commit that
    /// the consumer has as a result. A commit that another host has brought already is left out.
    pub fn forward(
        &mut self,
        (origin, did): (&str, &Did),
        body: Body,
        commit: Option<&Commit>,
        now: SystemTime,
    ) -> Result<()> {
        let first = || Account { origin: Some(origin.to_owned()), ..Account::new() };
        let known = self.account(did)?;
        let (is_new, mut account) = (known.is_none(), known.unwrap_or_else(first));
        let head = account.head()?;
        match (body, commit) {
            (body @ Body::Identity(_), _) => self.emit(did, body, now),
            (Body::Account(hosting), _) if is_new => {
                self.save(&account_row(did), &Account { hosting: hosting.clone(), ..account })?;
                self.emit(did, Body::Account(hosting), now)
            }
            // An account's status is taken only from the host that brought its latest commit.
            (Body::Account(hosting), _) if account.origin.as_deref() == Some(origin) => {
                self.change_hosting(did, account, now, |account| account.hosting = hosting)
            }
            (body, Some(commit)) if head.as_ref().is_none_or(|head| head.rev() < commit.rev()) => {
                let follows = matches!(&body, Body::Commit(diff) if diff.commit == commit.cid()
                    && head.is_none_or(|it| diff.follows(it.rev(), it.data())));
                (account.head, account.origin) =
                    (Some(commit.as_bytes().to_vec().into()), first().origin);
                if !account.hosting().active {
                    return self
                        .change_hosting(did, account, now, |it| it.hosting = Hosting::ACTIVE);
                }
                self.save(&account_row(did), &account)?;
                self.emit(did, if follows { body } else { Body::sync(commit)? }, now)
            }
            _ => Ok(()),
        }
    }

    /// Applies a change of status, and announces it. An account that becomes active again also gets a
    /// `#sync`, since consumers have missed what happened in the meantime.
    fn change_hosting(
        &mut self,
        did: &Did,
        mut account: Account,
        now: SystemTime,
        change: impl FnOnce(&mut Account),
    ) -> Result<()> {
        let before = account.hosting().clone();
        change(&mut account);
        self.save(&account_row(did), &account)?;
        if *account.hosting() != before {
            self.emit(did, Body::Account(account.hosting().clone()), now)?;
        }
        match account.head()? {
            Some(head) if account.hosting().active && !before.active => {
                self.emit(did, Body::sync(&head)?, now)
            }
            _ => Ok(()),
        }
    }

    fn save(&mut self, key: &[u8], value: &impl Serialize) -> Result<()> {
        self.shelf.put(key, Some(&cbor::encode(value)?))
    }

    fn clear(&mut self, prefix: &[u8]) -> Result<()> {
        while let Some((key, _)) = self.shelf.next(prefix, &[])? {
            self.shelf.put(&[prefix, &key].concat(), None)?;
        }
        Ok(())
    }
}

impl Account {
    fn new() -> Self {
        Self { head: None, hosting: Hosting::ACTIVE, imposed: None, origin: None }
    }

    /// Its status at this host.
    pub fn hosting(&self) -> &Hosting {
        self.imposed.as_ref().unwrap_or(&self.hosting)
    }

    /// Its latest commit.
    pub fn head(&self) -> Result<Option<Commit>> {
        self.head.as_ref().map(|block| Commit::from_bytes(block)).transpose()
    }
}

fn account_row(did: &Did) -> Vec<u8> {
    [&[ACCOUNT], did.as_str().as_bytes()].concat()
}

fn row(sort: u8, did: &Did, rest: &[u8]) -> Vec<u8> {
    [&[sort], did.as_str().as_bytes(), &[0], rest].concat()
}

pub(crate) fn stored<T: DeserializeOwned>(row: &[u8]) -> Result<T> {
    cbor::decode(row, "a row").map_err(Error::storage)
}
