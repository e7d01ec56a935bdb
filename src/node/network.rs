//! A node's connections: to its relay, to other devices, and from them.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Instant;

use ampoule_alsp::ws::{Acceptor, Socket, Trust};
use ampoule_alsp::{Backoff, Closed};
use tokio::sync::watch;

use super::{Inner, Node};
use crate::engine::Route;
use crate::shell::{
    Admission, Connection, Ending, Listener, Serving, Task, blocking, dial, dial_relay_from,
    self_signed, system_rng,
};
use crate::{Error, ErrorKind, Phase, Result, Traffic};

/// How often one sync connects again because a key has lost its access to a log. Each time settles at
/// least one group.
const MAX_ATTEMPTS: usize = 64;

/// The most connections that a device serves at a time, in all and from one address.
const MAX_SERVED: (u32, u32) = (1024, 256);

#[derive(Default)]
pub(super) struct Network {
    uplink: tokio::sync::Mutex<Option<Connection>>,
    /// Which of the relay's addresses is tried first.
    preferred: AtomicUsize,
    keeper: Mutex<Option<Task>>,
    servers: Mutex<Vec<Serving>>,
    online: watch::Sender<bool>,
}

/// Whether a node that [stays connected](Node::connect) has its relay.
#[derive(Clone, Debug)]
pub struct Connectivity(watch::Receiver<bool>);

impl Connectivity {
    /// Whether it has synced on a connection that is still open.
    pub fn is_online(&self) -> bool {
        *self.0.borrow()
    }

    /// Waits until that changes, and returns it. Dropping the future loses nothing. Once the node is gone it
    /// never does, so wait for [events](Node::events) beside it, which fail then.
    pub async fn changed(&mut self) -> bool {
        if self.0.changed().await.is_err() {
            std::future::pending::<()>().await;
        }
        self.is_online()
    }
}

impl Node {
    /// Makes one full exchange with the relay: when it returns, each side durably has all that the
    /// other had, and the outbox is sent. Returns what was carried since the last sync.
    ///
    /// The connection then stays open until it fails or [`disconnect`](Self::disconnect) is called.
    pub async fn sync(&self) -> Result<Traffic> {
        self.sync_over(None, false).await
    }

    /// The same with a mirror at `url`, or with a device that [serves](Self::serve) there, for the
    /// groups that both are in.
    pub async fn sync_with(&self, url: &str) -> Result<Traffic> {
        self.sync_over(Some(url), false).await
    }

    /// The same with the relay or with `peer`, but believing nothing of earlier syncs: each log is
    /// compared in full. That finds what a peer has lost or withheld, and is done by itself every week.
    pub async fn sync_in_full(&self, peer: Option<&str>) -> Result<Traffic> {
        self.sync_over(peer, true).await
    }

    /// Stays connected to the relay from now on, and connects again whenever that fails. Any thread may call it.
    pub fn connect(&self) {
        let keeper = &mut *self.0.network.keeper.lock().unwrap_or_else(PoisonError::into_inner);
        keeper.get_or_insert_with(|| {
            let _inside = self.0.runtime.enter();
            Task::spawn(keep_connected(Arc::downgrade(&self.0)))
        });
    }

    /// Whether that succeeds, now and from now on.
    pub fn connectivity(&self) -> Connectivity {
        Connectivity(self.0.network.online.subscribe())
    }

    /// Goes offline. Messages sent from now on wait in the outbox.
    pub async fn disconnect(&self) {
        self.0.network.keeper.lock().unwrap_or_else(PoisonError::into_inner).take();
        set(&self.0.network.online, false);
        if let Some(connection) = self.0.network.uplink.lock().await.take() {
            connection.close().await;
        }
    }

    /// The addresses of its relay.
    pub async fn relays(&self) -> Result<Vec<String>> {
        Ok(self.route().await?.urls)
    }

    /// Replaces them, from the next connection on. They are tried in this order, so give those of relays
    /// that share one database, or the new one of a relay that has moved. At most 8.
    pub async fn set_relays(
        &self,
        urls: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<()> {
        let urls: Vec<_> = urls.into_iter().map(Into::into).collect();
        self.0.driver.call(move |device| device.set_relays(&urls)).await?;
        self.0.network.preferred.store(0, Ordering::Relaxed);
        Ok(())
    }

    /// Lets the organisation's other devices [sync with](Self::sync_with) this one until it closes.
    /// Returns the address that it listens on.
    pub async fn serve(&self, listen: &str) -> Result<SocketAddr> {
        let listener = Listener::bind(listen).await?;
        // Any certificate will do: the session ties the TLS connection to this device's key.
        let (address, credentials) = (listener.address, blocking(self_signed).await?);
        let acceptor = Acceptor::new(&credentials).map_err(Error::storage)?;
        let admission = Admission { acceptor, total: MAX_SERVED.0, per_address: MAX_SERVED.1 };
        let serving =
            listener.serve(admission, Some(self.0.driver.handle().clone()), |_| async { None });
        self.0.network.servers.lock().unwrap_or_else(PoisonError::into_inner).push(serving);
        Ok(address)
    }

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
        self.0.driver.call(|device| Ok(device.route().clone())).await
    }

    async fn dial_relay(&self) -> Result<Socket> {
        let preferred = &self.0.network.preferred;
        let (at, socket) =
            dial_relay_from(&self.route().await?, preferred.load(Ordering::Relaxed)).await?;
        preferred.store(at, Ordering::Relaxed);
        Ok(socket)
    }

    async fn sync_over(&self, peer: Option<&str>, thorough: bool) -> Result<Traffic> {
        let (mut total, mut attempts, mut failures) = (Traffic::default(), 0, 0);
        loop {
            let start =
                |socket| (Connection::start(self.0.driver.handle(), socket, thorough), true);
            let (connection, fresh) = match peer {
                Some(url) => start(dial(url, Trust::Bound).await?),
                None if thorough => start(self.dial_relay().await?),
                None => self.uplink().await?,
            };
            let (before, outcome) = (connection.traffic(), self.exchange(&connection).await);
            let after = connection.traffic();
            total.entries_received += after.entries_received - before.entries_received;
            total.entries_sent += after.entries_sent - before.entries_sent;
            total.bytes_received += after.bytes_received - before.bytes_received;
            total.bytes_sent += after.bytes_sent - before.bytes_sent;
            if peer.is_some() || thorough {
                connection.close().await;
            }
            attempts += 1;
            match outcome {
                Ok(()) => return Ok(total),
                Err(Ending::Closed(closed))
                    if closed.invites_retry() && attempts < MAX_ATTEMPTS => {}
                // A connection that was idle may have died unnoticed.
                Err(Ending::Closed(Closed::Lost)) if !fresh && attempts == 1 => {}
                Err(ending) => {
                    let error = Error::from(ending);
                    if peer.is_some() || error.kind() != ErrorKind::Unreachable {
                        return Err(error);
                    }
                    self.0.network.preferred.fetch_add(1, Ordering::Relaxed);
                    failures += 1;
                    if failures >= self.route().await?.urls.len() {
                        return Err(error);
                    }
                }
            }
        }
    }

    /// The connection to the relay, and whether it is new.
    async fn uplink(&self) -> Result<(Connection, bool)> {
        let mut uplink = self.0.network.uplink.lock().await;
        if let Some(connection) = uplink.as_ref().filter(|connection| connection.is_open()) {
            return Ok((connection.clone(), false));
        }
        let socket = self.dial_relay().await?;
        Ok((uplink.insert(Connection::start(self.0.driver.handle(), socket, false)).clone(), true))
    }
}

impl Network {
    pub(super) fn stop(&self) {
        self.keeper.lock().unwrap_or_else(PoisonError::into_inner).take();
        set(&self.online, false);
        self.servers.lock().unwrap_or_else(PoisonError::into_inner).clear();
    }
}

/// It holds the node only while it syncs, so that dropping the last handle closes the home.
async fn keep_connected(node: Weak<Inner>) {
    let (mut backoff, mut warned) = (Backoff::default(), false);
    while let Some(node) = node.upgrade().map(Node) {
        let synced = node.sync().await;
        let (connection, since) = (node.0.network.uplink.lock().await.clone(), Instant::now());
        let online = node.0.network.online.clone();
        set(&online, synced.is_ok());
        drop(node);
        let was_warned = std::mem::replace(&mut warned, synced.is_err());
        let ending = match synced.map(|_| connection) {
            Ok(Some(connection)) => Some(connection.ended().await),
            Err(error) if !was_warned => {
                tracing::warn!("{error}; still trying");
                None
            }
            _ => None,
        };
        set(&online, false);
        let closed = ending.as_ref().and_then(Ending::closed);
        let pause = backoff.pause(closed, since.elapsed(), &mut *system_rng());
        tokio::time::sleep(pause).await;
    }
}

fn set(online: &watch::Sender<bool>, value: bool) {
    online.send_if_modified(|held| std::mem::replace(held, value) != value);
}
