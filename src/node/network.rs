//! A node's connections: to its relay, to other devices, and from them.

use std::net::SocketAddr;

use ampoule_alsp::ws::Acceptor;
use tokio::sync::watch;

use super::observer::Observer;
use super::{Node, guest};
use crate::engine::{Device, Report, Route, SyncRequest};
use crate::shell::{Admission, Connection, Ending, Listener, blocking, self_signed};
use crate::{Error, Phase, Result, Traffic};

/// The most connections that a device serves at a time, in all and from one address.
const MAX_SERVED: (u32, u32) = (1024, 256);

/// The largest attachment that [`Node::sync_messages`] transfers.
const SMALL_ATTACHMENT_LEN: u64 = 4 * 1024 * 1024;

/// Whether a node that [stays connected](Node::connect) is connected to its relay.
#[derive(Clone, Debug)]
pub struct Connectivity(watch::Receiver<bool>);

impl Connectivity {
    /// Whether the node has synced on a connection that is still open.
    pub fn is_online(&self) -> bool {
        *self.0.borrow()
    }

    /// Waits until the node goes online or offline, and returns whether it is online. Dropping the future
    /// loses nothing.
    ///
    /// Once the node is gone, this waits for ever. To notice that, also wait for [`Node::closed`].
    pub async fn changed(&mut self) -> bool {
        if self.0.changed().await.is_err() {
            std::future::pending::<()>().await;
        }
        self.is_online()
    }
}

impl Node {
    /// Makes one full exchange with the relay: when it returns, each side durably has all that the
    /// other had, and the outbox is sent. Returns what was carried since the last sync, without attachments.
    ///
    /// It also uploads the attachments that wait, and fetches those that are [wanted](crate::CacheSettings).
    ///
    /// The connection then stays open until it fails or [`disconnect`](Self::disconnect) is called.
    pub async fn sync(&self) -> Result<Traffic> {
        self.sync_with_transfers(SyncRequest::default(), u64::MAX).await
    }

    /// The same, but it leaves attachments of more than 4 MiB for later, so that none holds it up for long.
    pub async fn sync_messages(&self) -> Result<Traffic> {
        self.sync_with_transfers(SyncRequest::default(), SMALL_ATTACHMENT_LEN).await
    }

    /// Like [`sync_messages`](Self::sync_messages), but it waits for no backlog of another group than the one with this
    /// name or id. The connection goes on with the rest. A name that is new to this device takes a whole sync to settle.
    pub async fn sync_group(&self, group: &str) -> Result<Traffic> {
        let request = SyncRequest { group: Some(group.to_owned()), ..SyncRequest::default() };
        self.sync_with_transfers(request, SMALL_ATTACHMENT_LEN).await
    }

    /// Makes one full exchange with a mirror at `url`, or with a device that [serves](Self::serve) there,
    /// for the groups that both are in.
    pub async fn sync_with(&self, url: &str) -> Result<Traffic> {
        self.sync_over(SyncRequest { peer: Some(url.to_owned()), ..SyncRequest::default() }).await
    }

    /// Syncs with the relay or with `peer` without relying on earlier syncs: each log is compared in full. That finds
    /// what a peer has lost or withheld. A full comparison also happens automatically every week.
    pub async fn sync_in_full(&self, peer: Option<&str>) -> Result<Traffic> {
        let request = SyncRequest { peer: peer.map(str::to_owned), thorough: true, group: None };
        match peer {
            Some(_) => self.sync_over(request).await,
            None => self.sync_with_transfers(request, u64::MAX).await,
        }
    }

    /// Stays connected to the relay from now on, and connects again whenever that fails. Any thread may call it.
    pub fn connect(&self) {
        self.0.driver.tell(Device::stay_connected);
    }

    /// Tells the node that the device is on another network, or is back on one. It replaces its connections, which may have
    /// died unnoticed, and if it [stays connected](Self::connect) it tries at once. Syncs and transfers go on. Any
    /// thread may call it.
    pub fn network_changed(&self) {
        self.0.driver.tell(Device::network_changed);
        self.0.is_suspended.send_modify(|_| ());
    }

    /// Tells whether `connect` has the node online, now and whenever that changes.
    pub fn connectivity(&self) -> Connectivity {
        let mut online = self.0.online.clone();
        online.mark_unchanged();
        Connectivity(online)
    }

    /// Goes offline, which fails a [`sync`](Self::sync) that is under way. Messages sent from now on wait in the outbox.
    pub async fn disconnect(&self) {
        // The request fails only if the home is closed, in which case the node is offline already.
        let _ = self.0.driver.request(Device::disconnect).await;
    }

    /// The addresses of its relay.
    pub async fn relays(&self) -> Result<Vec<String>> {
        Ok(self.route().await?.urls)
    }

    /// Replaces the relay's addresses, from the next connection on. They are tried in the order given, and there may be
    /// at most 8. Give the addresses of relays that share one database, or the new address of a relay that has moved.
    pub async fn set_relays(
        &self,
        urls: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<()> {
        let urls: Vec<_> = urls.into_iter().map(Into::into).collect();
        self.0.driver.call(move |device| device.set_relays(&urls)).await
    }

    /// Lets the organisation's other devices [sync with](Self::sync_with) this one until it closes.
    /// Returns the address that it listens on.
    pub async fn serve(&self, listen: &str) -> Result<SocketAddr> {
        let listener = Listener::bind(listen).await?;
        // Any certificate will do: the session ties the TLS connection to this device's key.
        let (address, credentials) = (listener.address, blocking(self_signed).await?);
        let acceptor = Acceptor::new(&credentials).map_err(Error::storage)?;
        let admission = Admission {
            acceptor,
            total: MAX_SERVED.0,
            per_address: MAX_SERVED.1,
            other_protocol: None,
        };
        let serving =
            listener.serve(admission, Some(self.0.driver.handle().clone()), |_| async { None });
        self.servers().insert(address, Some(serving));
        Ok(address)
    }

    /// One exchange on a connection that was dialled before the home was made. It is not tried again.
    pub(super) async fn exchange(&self, connection: &Connection) -> Result<(), Ending> {
        let id = connection.id;
        let number = self.0.driver.call(move |device| Ok(device.sync(id))).await;
        let moved =
            |traffic: ampoule_alsp::Traffic| traffic.entries_received + traffic.entries_sent;
        let before = moved(connection.traffic());
        let observe = |traffic| {
            let done = moved(traffic).saturating_sub(before);
            self.0.observer.report(
                Phase::Syncing,
                done,
                done.saturating_add(traffic.entries_awaited),
            );
        };
        connection.synced(number.map_err(Ending::Failed)?, observe).await
    }

    pub(super) async fn route(&self) -> Result<Route> {
        self.0.driver.read(|device| Ok(device.route().clone())).await
    }

    async fn sync_with_transfers(&self, request: SyncRequest, limit: u64) -> Result<Traffic> {
        let traffic = self.sync_over(request.clone()).await?;
        match self.0.transfers.catch_up(limit).await? {
            (false, _) => Ok(traffic),
            (true, failure) => {
                let more = self.sync_over(SyncRequest { thorough: false, ..request }).await;
                failure.map_or(more, Err).map(|more| traffic.and(more))
            }
        }
    }

    pub(super) async fn sync_over(&self, request: SyncRequest) -> Result<Traffic> {
        self.0.driver.request(|device| device.request_sync(request)).await.map(Traffic::of)
    }
}

/// Passes the engine's reports on to the app: progress to `observer`, connectivity to `online`, and news of
/// transfers to `transfers_due`.
pub(super) fn forward_reports(
    observer: Observer,
    online: watch::Sender<bool>,
    transfers_due: watch::Sender<()>,
) -> impl FnMut(Report) + Send {
    let mut has_warned = false;
    move |report| {
        let is_online = match report {
            Report::SyncProgress { done, total } => {
                return drop(guest::run(|| observer.report(Phase::Syncing, done, total)));
            }
            Report::TransfersDue => return transfers_due.send_replace(()),
            // Losing a connection is ordinary and gets no warning. A run of failures to connect gets one.
            Report::Offline(error, _) => {
                if !*online.borrow() && !std::mem::replace(&mut has_warned, true) {
                    tracing::warn!("{error}; still trying");
                }
                false
            }
            other => {
                has_warned = false;
                matches!(other, Report::Online)
            }
        };
        online.send_if_modified(|held| std::mem::replace(held, is_online) != is_online);
    }
}
