//! A device, as a library.

mod ascp;
mod attachments;
mod bundles;
mod details;
mod events;
mod group;
mod guest;
mod join;
mod kit_file;
mod lifecycle;
mod lists;
mod network;
mod observer;
mod on_demand;
mod post_quantum;
mod push;
mod recovery;
mod rehearsal;
mod renewal;
mod room;
mod search;
mod settings;
mod sharing;
#[cfg(feature = "at")]
mod transparency;
mod typing;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub use ascp::{AscpChannel, Posts};
use attachments::{Cache, Transfers};
pub use attachments::{Download, Transfer, TransferKind};
pub use bundles::Exported;
pub use events::Events;
pub use group::{Channel, Group};
pub use kit_file::KitFile;
pub use lists::{ConversationList, Timeline};
pub use network::Connectivity;
pub use recovery::Recovery;
pub use search::Search;
use tokio::sync::watch;
pub use typing::TypingNotices;

use crate::engine::{Device, DeviceTransaction, Engine};
use crate::shell::{Driver, DriverOptions, Folder, Serving, Task, blocking, spawn};
use crate::trust::Author;
use crate::{
    DeviceInfo, Directory, EscrowStatus, GroupInfo, Home, Identity, Link, Policy, Progress, Remedy,
    Result,
};

/// One device, working on its home folder.
///
/// Every call but those that say so works locally, and is durable when it returns. Its effects reach
/// others at once while the node is [connected](Self::connect), and otherwise with the next
/// [`sync`](Self::sync). Clones are handles on the same node.
///
/// Its futures are `Send`, and safe to drop: a local call that has been polled runs to its end, wholly or not
/// at all, and a sync that is cut short loses nothing.
///
/// ```no_run
/// use ampoule::{KitFile, Node, Policy, Role};
///
/// # async fn example(pasted: &str) -> ampoule::Result<()> {
/// let kit = KitFile::new("ana.kit", "six geese cross a pond");
/// let node = Node::join("ana", &pasted.parse()?, Some(&kit)).await?;
/// let team = node.create_group("team", Policy::default()).await?;
/// team.add(["bo"], Role::Writer).await?;
/// node.sync().await?;
/// node.close().await
/// # }
/// ```
#[derive(Clone)]
pub struct Node(Arc<Inner>);

struct Inner {
    driver: Driver<Device>,
    identity: Identity,
    device: String,
    online: watch::Receiver<bool>,
    /// It is also marked changed when the network changes.
    is_suspended: watch::Sender<bool>,
    servers: Mutex<Servers>,
    observer: observer::Observer,
    /// Its home, unless that is unfinished or a drill's.
    folder: Option<Folder>,
    transfers: Transfers,
    /// The task that makes transfers while the node is connected.
    transferring: Task,
}

/// Each address on which a node serves. While the node is suspended, nothing listens there.
type Servers = BTreeMap<SocketAddr, Option<Serving>>;

/// The home that a node runs on.
enum Place<'a> {
    /// One on which other processes may work meanwhile.
    Shared(&'a Folder),
    /// A shared home that is open for only a few seconds. Its spare pages and its reserve are left alone.
    Brief(&'a Folder),
    /// One that is joining or recovering.
    Unfinished(&'a Folder),
    /// A drill's, which has no folder.
    Scratch,
}

impl std::fmt::Debug for Node {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Node({})", self.0.device)
    }
}

impl Node {
    /// Opens the home of a device that has [joined](Self::join). It does not connect.
    pub async fn open(home: impl Into<Home>) -> Result<Self> {
        Self::open_folder(home.into().folder().await?).await
    }

    async fn open_folder(folder: Folder) -> Result<Self> {
        let platform = folder.existing().map_err(|error| error.with_remedy(Remedy::Join))?;
        Self::start(blocking(|| Device::open(platform)).await?, Place::Shared(&folder)).await
    }

    /// This device's member.
    pub fn identity(&self) -> &Identity {
        &self.0.identity
    }

    /// This device's id.
    pub fn device_id(&self) -> &str {
        &self.0.device
    }

    /// Looks an identity up in the directory. Its key is trusted on first use, and a change is an error.
    pub async fn look_up(&self, identity: &str) -> Result<Identity> {
        self.meet(&[identity]).await?;
        let identity = identity.to_owned();
        self.command(move |tx| tx.settings().verify(&identity, None)).await
    }

    /// Confirms that an identity's key has the fingerprint that its owner gave, and trusts that key from
    /// now on, even if it differs from the one that was trusted before.
    pub async fn verify(&self, identity: &str, fingerprint: &str) -> Result<Identity> {
        self.meet(&[identity]).await?;
        let (identity, fingerprint) = (identity.to_owned(), fingerprint.to_owned());
        self.command(move |tx| tx.settings().verify(&identity, Some(&fingerprint))).await
    }

    /// The organisation's directory. What is written through it is written as this device's member.
    pub fn directory(&self) -> Directory {
        Directory(Author::Member(self.clone()))
    }

    /// Whether the organisation takes keys in escrow, and what has become of this member's.
    pub async fn escrow(&self) -> Result<EscrowStatus> {
        self.query(|tx| tx.directory().escrow()).await
    }

    /// Publishes the kit's key, encrypted to the organisation's escrow key. Checks the escrow key's
    /// fingerprint against `expected`, and returns it.
    ///
    /// Whoever holds the escrow key can then act as this member and read its history, for ever. With
    /// `with_passphrase`, they must also have or guess the kit's passphrase.
    pub async fn deposit(
        &self,
        kit: &KitFile,
        with_passphrase: bool,
        expected: Option<&str>,
    ) -> Result<String> {
        let ((_, authority), kit, expected) =
            (kit.unlock().await?, kit.clone(), expected.map(str::to_owned));
        let deposit = move |tx: &mut DeviceTransaction<'_, '_>| {
            tx.directory().deposit(
                &authority,
                with_passphrase.then(|| kit.passphrase()),
                expected.as_deref(),
            )
        };
        self.command(deposit).await
    }

    /// Founds a group, with the channel `general`. If the name is taken here, it gets a suffix.
    pub async fn create_group(&self, name: &str, policy: Policy) -> Result<Group> {
        let name = name.to_owned();
        Ok(Group::new(
            self,
            self.command(move |tx| tx.membership().create_group(&name, policy)).await?,
        ))
    }

    /// The groups that this device is or was in.
    pub async fn groups(&self) -> Result<Vec<GroupInfo>> {
        self.query(|tx| Ok(tx.groups().list())).await
    }

    /// The group with this name or id.
    pub async fn group(&self, name: &str) -> Result<Group> {
        let name = name.to_owned();
        Ok(Group::new(self, self.query(move |tx| tx.groups().find_group(&name)).await?))
    }

    /// This member's devices.
    pub async fn devices(&self) -> Result<Vec<DeviceInfo>> {
        self.query(|tx| tx.devices().list()).await
    }

    /// Makes a link with which a further device [joins](Self::join). It works once this node has
    /// synced, and for 24 hours. The new device reads what is sent from now on.
    pub async fn link_device(&self) -> Result<Link> {
        self.command(|tx| tx.devices().link_device()).await
    }

    /// Removes a device from the directory and from every group. The devices that it linked are removed too, except for
    /// the calling device and those in `keep`. Removing a device that the calling device did not link needs the kit.
    pub async fn remove_device(
        &self,
        device: &str,
        keep: &[String],
        kit: Option<&KitFile>,
    ) -> Result<()> {
        let authority = match kit {
            Some(kit) => Some(kit.unlock().await?.1),
            None => None,
        };
        let (device, keep) = (device.to_owned(), keep.to_vec());
        self.command(move |tx| tx.devices().remove_device(&device, &keep, authority.as_ref())).await
    }

    /// Removes a stolen device like [`remove_device`](Self::remove_device), and takes back what the thief did in
    /// one group. Returns the names of the members that this adds again.
    ///
    /// `fact` is the id, or the start of the id, of the last fact in that group's [journal](Group::journal) that is to
    /// stand. What the device wrote after it becomes void, and the members whom it removed get back their place and
    /// their history. Sync first. For a further group, call this again with a fact of that group.
    pub async fn remove_device_as_of(
        &self,
        device: &str,
        keep: &[String],
        kit: Option<&KitFile>,
        fact: &str,
    ) -> Result<Vec<String>> {
        let authority = match kit {
            Some(kit) => Some(kit.unlock().await?.1),
            None => None,
        };
        let (device, keep, fact) = (device.to_owned(), keep.to_vec(), fact.to_owned());
        self.command(move |tx| {
            tx.devices().remove_device_as_of(&device, &keep, authority.as_ref(), &fact)
        })
        .await
    }

    /// Calls `observer` with the progress of syncs, transfers, imports and drills. `observer` must not block.
    pub fn on_progress(&self, observer: impl Fn(Progress) + Send + Sync + 'static) {
        self.0.observer.set(Some(Arc::new(observer)));
    }

    /// Disconnects, erases what is due, and closes the home for all clones of this node. Dropping the
    /// last clone does the same in the background. It does not wait for the outbox: to see that sent,
    /// [`sync`](Self::sync) first.
    pub async fn close(self) -> Result<()> {
        self.servers().clear();
        self.0.transferring.abort();
        // Erasing comes first, since it may leave files in the cache that are to go. `stop` reports its failure.
        let is_suspended = *self.0.is_suspended.borrow();
        if !is_suspended
            && self.0.transfers.cache.exists()
            && self.0.driver.read(Engine::close).await.is_ok()
        {
            let _ = self.0.transfers.trim(false).await;
        }
        self.0.driver.stop().await
    }

    /// Waits until the node has been [closed](Self::close), by any of its clones.
    pub async fn closed(&self) {
        let mut changed = self.0.driver.changed();
        while changed.changed().await.is_ok() {}
    }

    /// Starts the engine's thread.
    async fn start(device: Device, home: Place<'_>) -> Result<Self> {
        let (observer, (sender, online)) = (observer::Observer::default(), watch::channel(false));
        let (announce, due) = watch::channel(());
        let (folder, cache) = match home {
            Place::Shared(folder) | Place::Brief(folder) => (Some(folder.clone()), folder.cache()),
            Place::Unfinished(folder) => (None, folder.cache()),
            Place::Scratch => (None, Default::default()),
        };
        let lasting = folder.clone().filter(|_| !matches!(home, Place::Brief(_)));
        lasting.iter().for_each(Folder::keep_reserve);
        let shared = folder.as_ref().filter(|folder| !folder.is_exclusive);
        let (database, writers) = (shared.map(Folder::database), shared.map(Folder::writers));
        let forward = network::forward_reports(observer.clone(), sender, announce);
        let spare = lasting.map(|folder| crate::shell::SpareKeeper::new(folder, false));
        let driver = Driver::start(
            device,
            DriverOptions { database, observer: Some(Box::new(forward)), spare, writers },
        )?;
        let (is_suspended, suspensions) = watch::channel(false);
        let transfers = Transfers::new(
            driver.handle().clone(),
            Cache(cache),
            observer.clone(),
            due,
            suspensions,
        );
        let names = driver.read(|device| {
            device.query(|tx| Ok((tx.directory().whoami(), tx.devices().device_id())))
        });
        let (identity, device) = names.await?;
        Ok(Self(Arc::new(Inner {
            driver,
            identity,
            device,
            transferring: spawn(transfers.clone().run_due_transfers(online.clone())),
            transfers,
            folder,
            online,
            is_suspended,
            servers: Mutex::default(),
            observer,
        })))
    }

    pub(crate) async fn command<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut DeviceTransaction<'_, '_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.0.driver.call(|device| device.command(work)).await
    }

    /// Like `command`, for work that reads.
    pub(crate) async fn query<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut DeviceTransaction<'_, '_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.0.driver.read(|device| device.query(work)).await
    }

    fn servers(&self) -> MutexGuard<'_, Servers> {
        self.0.servers.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
