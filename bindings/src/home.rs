//! A device's folder, the key that locks it, and its upkeep.

use std::sync::Arc;

use zeroize::Zeroizing;

use crate::convert::{FilePath, TimeSpan, mirrored, record};
use crate::error::{Result, invalid};
use crate::node::Node;

/// A device's folder, with the choices for opening it.
#[derive(uniffi::Object)]
pub struct Home(pub(crate) ampoule::Home);

/// What a home is locked with.
#[derive(uniffi::Object)]
pub struct HomeKey(ampoule::HomeKey);

record! {
    /// What a check or a repair of a home has found.
    Checked {
        /// How many entries were replayed.
        entries: i64,
        /// What was wrong, for people. A sound home has none.
        problems: Vec<String>,
    }
}

record! {
    /// What a collection has done.
    Collected {
        /// How many roots and agreement keys it has erased.
        secrets_erased: i64,
        /// How many messages' expired content it has deleted.
        messages_expired: i64,
        /// How many roots it has replaced because they sealed expired content.
        roots_retired: i64,
        /// By how many bytes the home's files have shrunk.
        bytes_freed: i64,
    }
}

#[uniffi::export(async_runtime = "tokio")]
impl Home {
    /// The home in a folder. Nothing is read yet.
    ///
    /// A home that is joined or recovered with a key is locked from the start, and needs that key from then on. An exclusive
    /// home keeps other processes out while it is open, as every home on Android does. Patience is how long a call waits for
    /// another process, by default 30 seconds.
    ///
    /// Two choices apply only when a home is made, and suit a phone. It fetches of the directory only the people that it
    /// meets, and a new identity is asked before it joins a group.
    #[uniffi::constructor(default(
        key = None,
        exclusive = false,
        patience = None,
        directory_on_demand = true,
        ask_before_joining = true
    ))]
    pub fn new(
        path: FilePath,
        key: Option<Arc<HomeKey>>,
        exclusive: bool,
        patience: Option<TimeSpan>,
        directory_on_demand: bool,
        ask_before_joining: bool,
    ) -> Result<Self> {
        let mut home = ampoule::Home::at(path.0)
            .exclusive(exclusive)
            .directory_on_demand(directory_on_demand)
            .ask_before_joining(ask_before_joining);
        if let Some(key) = key {
            home = home.key(key.0.clone());
        }
        if let Some(patience) = patience {
            home = home.patience(patience.0);
        }
        Ok(Self(home))
    }

    /// Its folder.
    pub fn path(&self) -> FilePath {
        FilePath(self.0.path().to_owned())
    }

    /// Whether it is locked. That needs no key.
    pub fn is_locked(&self) -> Result<bool> {
        mirrored(self.0.is_locked())
    }

    /// Locks it, or changes its key, and returns the home with that key. No node may have it open. After a crash, either
    /// the earlier key opens it or the new one does.
    pub async fn lock(&self, key: &HomeKey) -> Result<Home> {
        Ok(Self(self.0.lock(key.0.clone()).await?))
    }

    /// Decrypts it for good, and returns the home without a key.
    pub async fn unlock(&self) -> Result<Home> {
        Ok(Self(self.0.unlock().await?))
    }

    /// Deletes a device's keys, history and attachments, and tells nobody. Unless the device has been removed, log out
    /// instead.
    pub async fn wipe(&self) -> Result<()> {
        mirrored(self.0.wipe().await)
    }

    /// Verifies each page, and the home against a replay of its logs. It changes nothing.
    pub async fn check(&self) -> Result<Checked> {
        mirrored(ampoule::check(&self.0).await)
    }

    /// Drops damaged entries and rebuilds all that is derived. The next sync fetches the entries again.
    pub async fn repair(&self) -> Result<Checked> {
        mirrored(ampoule::repair(&self.0).await)
    }
}

#[uniffi::export]
impl HomeKey {
    /// From 32 random bytes that the app keeps, as in the system's keychain.
    #[uniffi::constructor]
    pub fn from_bytes(key: Vec<u8>) -> Result<Self> {
        let key = Zeroizing::new(key);
        let key = key[..].try_into().map_err(|_| invalid("a home's key has 32 bytes"))?;
        Ok(Self(ampoule::HomeKey::from_bytes(key)))
    }

    /// From a passphrase. Each opening stretches it, which takes 64 MiB and a fraction of a second.
    #[uniffi::constructor]
    pub fn from_passphrase(passphrase: String) -> Result<Self> {
        Ok(Self(ampoule::HomeKey::from_passphrase(&Zeroizing::new(passphrase))?))
    }
}

#[uniffi::export(async_runtime = "tokio")]
impl Node {
    /// Erases what is due, now, and gives the free room back to the file system. It works on a full disk.
    pub async fn collect(&self) -> Result<Collected> {
        mirrored(self.inner.collect().await)
    }

    /// Changes how long a call waits for another process that holds the home.
    pub fn set_patience(&self, patience: TimeSpan) -> Result<()> {
        self.inner.set_patience(patience.0);
        Ok(())
    }
}
