//! A device's home, and how it is to be opened.

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::engine::RelayEngine;
use crate::engine::lock::Lock;
use crate::shell::{CAN_SHARE, DEFAULT_PATIENCE, Folder, blocking, system_rng};
use crate::{ErrorKind, HomeKey, Remedy, Result};

/// A device's folder, with the choices for opening it. Wherever one is asked for, a path will do.
///
/// ```no_run
/// use ampoule::{Home, HomeKey, Node};
///
/// # async fn example(from_keychain: [u8; 32]) -> ampoule::Result<()> {
/// let home = Home::at("ana").key(HomeKey::from_bytes(&from_keychain));
/// let node = Node::open(&home).await?;
/// # node.close().await
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Home {
    path: PathBuf,
    key: Option<HomeKey>,
    is_exclusive: bool,
    is_on_demand: bool,
    pub(crate) asks_before_joining: bool,
    patience: Duration,
}

impl Home {
    /// The home in this folder. Nothing is read yet.
    pub fn at(path: impl AsRef<Path>) -> Self {
        Self {
            path: path.as_ref().to_owned(),
            key: None,
            is_exclusive: false,
            is_on_demand: false,
            asks_before_joining: false,
            patience: DEFAULT_PATIENCE,
        }
    }

    /// The key of a locked home. A home that is joined or recovered with a key is locked from the start. One that is not
    /// locked is refused, so that an app never takes it for encrypted.
    #[must_use]
    pub fn key(self, key: HomeKey) -> Self {
        Self { key: Some(key), ..self }
    }

    /// Whether to keep all other processes out while the node is open and not [suspended](crate::Node::suspend). That is
    /// always so on Android and the BSDs.
    #[must_use]
    pub fn exclusive(self, is_exclusive: bool) -> Self {
        Self { is_exclusive, ..self }
    }

    /// Whether a home that is joined or recovered is to fetch of the directory only the people that it meets. The home
    /// remembers that.
    ///
    /// Looking up, adding or blocking someone for the first time then takes the relay, and ASCP channels cannot be used.
    #[must_use]
    pub fn directory_on_demand(self, is_on_demand: bool) -> Self {
        Self { is_on_demand, ..self }
    }

    /// Whether a new identity that joins in this home starts by [asking](crate::Node::set_asks_before_joining) before it enters
    /// a group. That holds from its first sync. A linked or recovered device keeps to what its member has chosen.
    #[must_use]
    pub fn ask_before_joining(self, asks: bool) -> Self {
        Self { asks_before_joining: asks, ..self }
    }

    /// How long a call waits for another process that holds the home, before it fails with
    /// [`Busy`](ErrorKind::Busy). At first it is 30 seconds.
    #[must_use]
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Its folder.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether the home is locked. It needs no key.
    pub fn is_locked(&self) -> Result<bool> {
        Ok(Folder::at(&self.path)?.key_file()?.is_some_and(|file| Lock::is_on(&file)))
    }

    /// Locks the home with `key`, or changes its key. Returns the home with that key.
    ///
    /// It writes the home anew, and takes as much room again meanwhile. No node may have it open. After a crash, either the
    /// earlier key opens it or the new one does.
    pub async fn lock(&self, key: HomeKey) -> Result<Self> {
        self.relock(Some(key)).await
    }

    /// Decrypts the home for good, in the same way.
    pub async fn unlock(&self) -> Result<Self> {
        self.relock(None).await
    }

    /// Deletes a device's keys, history and attachments, and tells nobody. It needs no key. Unless the device has been
    /// removed, [log out](crate::Node::log_out) instead.
    pub async fn wipe(&self) -> Result<()> {
        let mut folder = Folder::remains_at(&self.path)?;
        blocking(move || check_device(&mut folder).and_then(|()| folder.wipe())).await
    }

    /// Checks the key, if there is one.
    pub(crate) async fn folder(&self) -> Result<Folder> {
        let (mut folder, key) = (Folder::at(&self.path)?, self.key.clone());
        folder.is_exclusive = self.is_exclusive || !CAN_SHARE;
        folder.patience.set(self.patience);
        folder.is_on_demand = self.is_on_demand;
        blocking(move || {
            key.iter().try_for_each(|key| folder.unlock(key))?;
            folder.clear_failed_relock();
            Ok(folder)
        })
        .await
    }

    async fn relock(&self, key: Option<HomeKey>) -> Result<Self> {
        let (mut folder, next) = (self.folder().await?, Self { key: key.clone(), ..self.clone() });
        blocking(move || {
            check_device(&mut folder)?;
            // Opening it refuses a wrong key and a later format, and repairs what a crash has left.
            drop(crate::engine::Device::open(folder.existing()?)?);
            let lock = key.map(|key| Lock::generate(&key, &mut *system_rng())).transpose()?;
            folder.relock(lock.as_ref())
        })
        .await?;
        Ok(next)
    }
}

impl<P: AsRef<Path>> From<P> for Home {
    fn from(path: P) -> Self {
        Self::at(path)
    }
}

impl From<&Home> for Home {
    fn from(home: &Home) -> Self {
        home.clone()
    }
}

fn check_device(folder: &mut Folder) -> Result<()> {
    let is_relay = folder.store_file().exists() || {
        if folder.key_file()?.is_none() {
            folder.existing().map_err(|error| error.with_remedy(Remedy::Join))?;
        }

        RelayEngine::is_home(folder)?
    };
    if is_relay {
        Err(ErrorKind::WrongHome.because("this is a relay's home; give a device's home instead"))
    } else {
        Ok(())
    }
}
