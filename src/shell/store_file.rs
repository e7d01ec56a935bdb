//! `ampoule.store`: which database a relay's home uses, and the key to the secrets there.

use std::io::{self, Write};
use std::path::Path;

use ampoule_journal::Secret;
use zeroize::Zeroizing;

use super::{files, system_rng};
use crate::{Database, Error, ErrorKind, Result};

const HEADING: &str = "ampoule store ";
const VERSION: u32 = 1;

/// The file. It is text, so that it can be handed to a further relay as any secret is.
pub(crate) struct StoreFile {
    pub(crate) key: StoreKey,
    /// None while the home uses its own files.
    pub(crate) database: Option<Database>,
}

/// The key under which a relay's secrets are sealed in a database.
#[derive(Clone)]
pub struct StoreKey(Secret);

impl StoreFile {
    pub(crate) const NAME: &str = "ampoule.store";

    pub(crate) fn read(path: &Path) -> Result<Option<Self>> {
        if !path.exists() {
            return Ok(None);
        }
        let text = files::read_text(path)?;
        let lines = || text.split(['\r', '\n']).map(str::trim);
        let field = |name| lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
        let damaged = || {
            let message =
                format!("{} is damaged; copy it from another relay's home", path.display());
            ErrorKind::Damaged.because(message)
        };
        match field(HEADING).and_then(|version| version.parse().ok()) {
            Some(VERSION) => {}
            Some(version) if version > VERSION => return Err(Error::newer("store file", version)),
            _ => return Err(damaged()),
        }
        let mut decoded = Ok(());
        let key = Secret::filled(|key| {
            decoded = hex::decode_to_slice(field("key ").unwrap_or_default(), key)
        });
        decoded.map_err(|_| damaged())?;
        let database = field("url ").map(str::parse).transpose().map_err(|_| damaged())?;
        Ok(Some(Self { key: StoreKey(key), database }))
    }

    /// Makes one with a new key, unless another process does so first.
    pub(crate) fn create(path: &Path, database: Option<&Database>) -> Result<Self> {
        let file = Self { key: StoreKey::generate(), database: database.cloned() };
        match file.write(path, false) {
            Err(why) if why.kind() == io::ErrorKind::AlreadyExists => {
                Ok(Self::read(path)?.unwrap_or(file))
            }
            made => made.map(|()| file).map_err(|why| Error::file("write", path, why)),
        }
    }

    pub(crate) fn replace(&self, path: &Path) -> Result<()> {
        self.write(path, true).map_err(|why| Error::file("write", path, why))
    }

    fn write(&self, path: &Path, replace: bool) -> io::Result<()> {
        let mut draft = files::draft_in_home(path)?;
        draft.write_all(self.text().as_bytes())?;
        files::publish(draft, path, replace)
    }

    fn text(&self) -> Zeroizing<String> {
        let (version, key) = (VERSION.to_string(), Zeroizing::new(hex::encode(self.key.expose())));
        let url = self.database.iter().flat_map(|database| ["url ", database.expose(), "\n"]);
        let parts: Vec<_> =
            [HEADING, &version, "\nkey ", &key, "\n"].into_iter().chain(url).collect();
        Zeroizing::new(parts.concat())
    }
}

impl StoreKey {
    /// A new one.
    pub fn generate() -> Self {
        Self(Secret::generate(&mut *system_rng()))
    }

    pub(crate) fn expose(&self) -> &[u8; 32] {
        self.0.expose()
    }

    pub(crate) fn lacking() -> Error {
        ErrorKind::WrongHome.because(format!(
            "that database has an organisation whose key this home lacks; copy `{}` here from the \
             home of one of its relays",
            StoreFile::NAME
        ))
    }
}
