//! A node's connections.

use ampoule::Proxy;

use crate::convert::{mirrored, record};
use crate::error::Result;
use crate::node::Node;
use crate::stream::{Feed, stream, while_open};

record! {
    /// What a sync has carried, without attachments.
    Traffic {
        /// How many entries were new here.
        entries_received: i64,
        /// How many entries were sent.
        entries_sent: i64,
        /// How many bytes were received, without TLS and WebSocket framing.
        bytes_received: i64,
        /// How many were sent.
        bytes_sent: i64,
    }
}

stream! {
    /// Whether a node that stays connected is online: now, and then whenever that changes.
    Connectivity of bool
}

#[uniffi::export(async_runtime = "tokio")]
impl Node {
    /// Stays connected to the relay from now on, and connects again whenever that fails.
    pub fn connect(&self) {
        self.inner.connect();
    }

    /// Goes offline, which fails a sync that is under way. Messages sent from now on wait in the outbox.
    pub async fn disconnect(&self) -> Result<()> {
        self.inner.disconnect().await;
        Ok(())
    }

    /// Tells the node that the device is on another network, or is back on one. It replaces its connections at once.
    pub fn network_changed(&self) {
        self.inner.network_changed();
    }

    /// Tells whether connecting has the node online.
    pub fn connectivity(&self) -> Connectivity {
        let connectivity = self.inner.connectivity();
        let is_online = connectivity.is_online();
        let feed =
            Feed::new((self.inner.clone(), connectivity), |(node, mut connectivity)| async {
                (while_open(&node, connectivity.changed()).await.map(Some), (node, connectivity))
            });
        Connectivity(feed.starting_with(is_online))
    }

    /// Makes one full exchange with the relay. When it returns, each side durably has all that the other had, the outbox is
    /// sent, and the attachments that waited are uploaded.
    pub async fn sync(&self) -> Result<Traffic> {
        mirrored(self.inner.sync().await)
    }

    /// Syncs, but leaves attachments of more than 4 MiB for later.
    pub async fn sync_messages(&self) -> Result<Traffic> {
        mirrored(self.inner.sync_messages().await)
    }

    /// Syncs messages, and waits for no backlog but that of the group with this name or id.
    pub async fn sync_group(&self, group: &str) -> Result<Traffic> {
        mirrored(self.inner.sync_group(group).await)
    }

    /// Syncs with a mirror, or with a device that serves at this address.
    pub async fn sync_with(&self, url: &str) -> Result<Traffic> {
        mirrored(self.inner.sync_with(url).await)
    }

    /// Syncs with the relay or a peer, and compares each log in full. That finds what the other has lost or withheld.
    #[uniffi::method(default(peer = None))]
    pub async fn sync_in_full(&self, peer: Option<String>) -> Result<Traffic> {
        mirrored(self.inner.sync_in_full(peer.as_deref()).await)
    }

    /// The addresses of its relay.
    pub async fn relays(&self) -> Result<Vec<String>> {
        mirrored(self.inner.relays().await)
    }

    /// Replaces the relay's addresses, from the next connection on. They are tried in this order, and there may be at most 8.
    pub async fn set_relays(&self, urls: Vec<String>) -> Result<()> {
        mirrored(self.inner.set_relays(urls).await)
    }

    /// Lets the organisation's other devices sync with this one until it closes. Returns the address that it listens on.
    pub async fn serve(&self, listen: &str) -> Result<String> {
        Ok(self.inner.serve(listen).await?.to_string())
    }
}

/// Has every connection that this process opens from now on go through the proxy at an http or socks5 URL, or through none.
/// Until this is called, the environment's `HTTPS_PROXY` or `ALL_PROXY` holds.
#[uniffi::export]
pub fn set_proxy(url: Option<String>) -> Result<()> {
    url.map_or(Ok(Proxy::none()), |url| Proxy::at(&url))?.install();
    Ok(())
}
