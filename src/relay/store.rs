//! Where a relay keeps its logs: in its home, or in a database that it shares with others.

use std::fmt;
use std::str::FromStr;

use futures_util::future::BoxFuture;
use zeroize::Zeroizing;

use crate::engine::store::{Ending, Reach, Store};
use crate::engine::{Backing, Platform, RelayEngine, move_store};
use crate::shell::{EngineHandle, Folder, StoreFile, StoreKey, system_platform};
use crate::{Error, ErrorKind, Moved, Remedy, Result};

/// The URL of a PostgreSQL database, such as `postgres://ampoule:secret@db.example.org/ampoule`.
///
/// The connection has TLS and the server's certificate is verified, unless the server is on this machine
/// or the URL has `sslmode=disable`. `sslrootcert=FILE` names a private authority. It is shown
/// without its password and its options.
#[derive(Clone, PartialEq, Eq)]
pub struct Database(Zeroizing<String>);

/// Makes the endless task by which a relay hears of other relays' commits at once.
pub(super) type Listening =
    Box<dyn FnOnce(EngineHandle<RelayEngine>) -> BoxFuture<'static, ()> + Send>;

/// Opens the store of a relay that is starting, and creates it if need be. A database that is `given`
/// replaces the one that the home remembers, but only if the relay can be opened on it.
pub(super) fn start(
    folder: &Folder,
    given: Option<&Database>,
) -> Result<(Platform<Backing>, Option<Listening>)> {
    let path = folder.store_file();
    let (file, database) = match (StoreFile::read(&path)?, given) {
        (Some(StoreFile { key, database: Some(known) }), _) => {
            let database = given.unwrap_or(&known).clone();
            let file = StoreFile { key, database: Some(database.clone()) };
            if database != known {
                RelayEngine::open(platform(folder, &file)?, false)?;
                file.replace(&path).unwrap_or_else(|error| tracing::warn!("{error}"));
            }
            (file, database)
        }
        (_, None) => return Ok((folder.created()?.into(), None)),
        (_, Some(_)) if folder.is_home() => {
            let message = "this home has a store of its own";
            return Err(ErrorKind::AlreadyExists.because(message).with_remedy(Remedy::MoveStore));
        }
        (_, Some(database)) => {
            // Several relays may start together in one home. If another has just founded the
            // organisation, it has also written the store file, so look for that again.
            if !is_vacant(database)? && !path.exists() {
                return Err(StoreKey::lacking());
            }
            folder.make()?;
            (StoreFile::create(&path, given)?, database.clone())
        }
    };
    let (store, listening) = connect(&database, file.key)?;
    Ok((system_platform(Backing::Shared(store)), Some(listening)))
}

/// The store of a relay that has run.
pub(crate) fn existing(folder: &Folder) -> Result<Platform<Backing>> {
    match StoreFile::read(&folder.store_file())? {
        Some(file) => platform(folder, &file),
        None => Ok(folder.existing().map_err(no_relay)?.into()),
    }
}

/// The database that a home uses, if any.
pub(crate) fn database(folder: &Folder) -> Result<Option<Database>> {
    Ok(StoreFile::read(&folder.store_file())?.and_then(|file| file.database))
}

pub(super) fn move_to(folder: &Folder, to: Option<Database>) -> Result<Moved> {
    let (path, from) = (folder.store_file(), existing(folder)?);
    if database(folder)? == to {
        return Err(ErrorKind::AlreadyExists.because("the relay uses that store already"));
    }
    // The key is durable before anything is sealed under it.
    let key = StoreFile::read(&path)?.map_or_else(|| StoreFile::create(&path, None), Ok)?.key;
    if to.is_none() {
        folder.created()?;
    }
    let file = StoreFile { key, database: to };
    let moved = move_store(from, platform(folder, &file)?)?;
    file.replace(&path).map(|()| moved)
}

fn platform(folder: &Folder, file: &StoreFile) -> Result<Platform<Backing>> {
    Ok(match &file.database {
        Some(database) => system_platform(Backing::Shared(connect(database, file.key.clone())?.0)),
        None => folder.existing().map_err(no_relay)?.into(),
    })
}

fn is_vacant(database: &Database) -> Result<bool> {
    let (mut store, mut vacant) = (connect(database, StoreKey::generate())?.0, false);
    let looked = store.transact(&Reach::Logs.into(), &mut |transaction| {
        vacant = transaction.vacant;
        Ok(Ending::Discard)
    });
    looked.map(|()| vacant)
}

#[cfg(feature = "postgres")]
fn connect(database: &Database, key: StoreKey) -> Result<(Box<dyn Store>, Listening)> {
    let store = crate::postgres::Postgres::new(database, key)?;
    let hints = store.hints();
    let listening = move |handle: EngineHandle<RelayEngine>| -> BoxFuture<'static, ()> {
        Box::pin(async move { hints.follow(|| handle.wake()).await })
    };
    Ok((Box::new(store), Box::new(listening)))
}

#[cfg(not(feature = "postgres"))]
fn connect(_: &Database, _: StoreKey) -> Result<(Box<dyn Store>, Listening)> {
    Err(ErrorKind::InvalidInput
        .because("this build has no PostgreSQL; turn the feature `postgres` on"))
}

impl Database {
    pub(crate) fn expose(&self) -> &str {
        &self.0
    }
}

impl FromStr for Database {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim().trim_matches(['"', '\'']);
        let is_postgres = ["postgres://", "postgresql://"].iter().any(|it| text.starts_with(it));
        if !is_postgres || text.contains(char::is_control) {
            let message = "a store's URL has the form postgres://USER:PASSWORD@HOST/NAME";
            return Err(ErrorKind::InvalidInput.because(message));
        }
        Ok(Self(Zeroizing::new(text.to_owned())))
    }
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = self.0.split_once("://").map_or("", |(_, rest)| rest);
        // A password may contain `?`, and an option may contain `@`. If a `?` comes before the last `@`,
        // the host cannot be told from a secret, so none is shown.
        let place = match place.rsplit_once('@') {
            Some((before, _)) if before.contains('?') => "…",
            Some((_, place)) => place,
            None => place,
        };
        write!(f, "postgres://{}", place.split('?').next().unwrap_or_default())
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Database({self})")
    }
}

fn no_relay(error: Error) -> Error {
    error.with_remedy(Remedy::StartRelay)
}
