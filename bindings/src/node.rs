//! A device: making it, opening it, and its life on a phone.

use std::sync::Arc;

use ampoule::Link;
use tokio::sync::broadcast;

use crate::convert::{Mirror, mirrored, record};
use crate::error::Result;
use crate::home::Home;
use crate::kit::{Kit, given};
use crate::progress::{ProgressReport, Transfer, reporter};
use crate::recovery::Recovered;
use crate::stream::REPORT_BACKLOG;
use crate::trust::Identity;

/// One device, working on its home folder.
///
/// Every call but those that say so works locally, and is durable when it returns. Its effects reach others at once while the
/// node is connected, and otherwise with the next sync. A local call that is cancelled takes effect wholly or not at all.
#[derive(uniffi::Object)]
pub struct Node {
    pub(crate) inner: ampoule::Node,
    pub(crate) progress: broadcast::Sender<ProgressReport>,
    pub(crate) transfers: broadcast::Sender<Transfer>,
    pub(crate) recovered: Option<Recovered>,
}

/// What a link is for.
#[derive(uniffi::Record)]
pub struct LinkInfo {
    /// Whom it is for. That is empty if it is for logging in.
    pub identity: String,
    /// Whether it makes a new identity or gives one new keys, and so needs a new kit.
    pub is_invite: bool,
    /// Whether it is for anyone who logs in at the organisation's provider.
    pub is_login: bool,
}

record! {
    /// What is left to do after a device has logged out.
    Logout {
        /// The id of the device that has logged out.
        device: String,
        /// The device that takes its seats away at its next sync.
        completed_by: Option<String>,
        /// Whether it keeps its seats until it is removed with the kit. Tell the user. Its keys are gone either way.
        needs_kit: bool,
    }
}

/// Reads an invite or a device link, without using it up.
#[uniffi::export]
pub fn inspect_link(link: &str) -> Result<LinkInfo> {
    let link: Link = link.parse()?;
    let identity = link.identity().to_owned();
    Ok(LinkInfo { identity, is_invite: link.is_invite(), is_login: link.is_login() })
}

#[uniffi::export(async_runtime = "tokio")]
impl Node {
    /// Opens the home of a device that has joined. It does not connect.
    #[uniffi::constructor]
    pub async fn open(home: &Home) -> Result<Self> {
        Ok(Self::new(ampoule::Node::open(&home.0).await?))
    }

    /// Makes a home a device. It needs the relay. If it is interrupted, the same call goes on with it.
    ///
    /// An invite makes a new identity, and needs a kit: a file that is still to be written, or one that was generated for
    /// the link. A device link needs none. An app that connects next can leave the first sync out, and show conversations
    /// as they arrive.
    #[uniffi::constructor(default(kit = None, sync = true))]
    pub async fn join(home: &Home, link: &str, kit: Option<Arc<Kit>>, sync: bool) -> Result<Self> {
        let (link, kit) = (link.parse()?, given(&kit));
        Ok(Self::new(match sync {
            true => ampoule::Node::join(&home.0, &link, kit).await?,
            false => ampoule::Node::join_unsynced(&home.0, &link, kit).await?,
        }))
    }

    /// This device's member.
    pub fn identity(&self) -> Identity {
        Mirror::mirror(self.inner.identity().clone())
    }

    /// This device's id.
    pub fn device_id(&self) -> String {
        self.inner.device_id().to_owned()
    }

    /// Lets go of every socket and file lock. Call it before the system suspends the app. All handles stay valid, and their
    /// calls wait until the node is resumed or closed.
    pub async fn suspend(&self) -> Result<()> {
        mirrored(self.inner.suspend().await)
    }

    /// Opens the home again, takes in what other processes have done, and connects as before.
    pub async fn resume(&self) -> Result<()> {
        mirrored(self.inner.resume().await)
    }

    /// Whether this device is known to have been removed.
    pub async fn is_removed(&self) -> Result<bool> {
        mirrored(self.inner.is_removed().await)
    }

    /// Sends what is queued, takes this device out of the organisation, closes the node and wipes its home. It needs the
    /// relay. If it fails, nothing is wiped.
    pub async fn log_out(&self) -> Result<Logout> {
        mirrored(self.inner.log_out().await)
    }

    /// Disconnects, erases what is due, and closes the home. The node's groups, channels and streams fail from then on. It
    /// does not wait for the outbox: to see that sent, sync first.
    pub async fn close(&self) -> Result<()> {
        mirrored(self.inner.clone().close().await)
    }
}

impl Node {
    pub(crate) fn new(inner: ampoule::Node) -> Self {
        let progress = broadcast::Sender::new(REPORT_BACKLOG);
        let transfers = broadcast::Sender::new(REPORT_BACKLOG);
        inner.on_progress(reporter(&progress));
        inner.on_transfer(reporter(&transfers));
        Self { inner, progress, transfers, recovered: None }
    }
}
