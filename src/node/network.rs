//! A node's connections: to its relay, to other devices, and from them.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use ampoule_alsp::ws::Trust;
use ampoule_alsp::{Closed, Code};
use tokio::task::JoinHandle;

use super::{Inner, Node};
use crate::shell::{Connection, Ending, Listener, blocking, dial, self_signed, system_rng};
use crate::{Phase, Result, Traffic};

/// How often one sync connects again because a key has lost its access to a log. Each time settles at
/// least one group.
const MAX_ATTEMPTS: usize = 64;

/// The first and the longest pause before connecting again. Each is drawn from its upper half.
const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);

#[derive(Default)]
pub(super) struct Network {
    uplink: tokio::sync::Mutex<Option<Connection>>,
    keeper: Mutex<Option<Task>>,
    servers: Mutex<Vec<Task>>,
}

/// A task that ends when this is dropped.
struct Task(JoinHandle<()>);

impl Node {
    /// Makes one full exchange with the relay: when it returns, each side durably has all that the
    /// other had, and the outbox is sent. Returns what was carried since the last sync.
    ///
    /// The connection then stays open until it fails or [`disconnect`](Self::disconnect) is called.
    pub async fn sync(&self) -> Result<Traffic> {
        self.sync_over(None).await
    }

    /// The same with a device that [serves](Self::serve) at `url`, for the groups that both are in.
    pub async fn sync_with(&self, url: &str) -> Result<Traffic> {
        self.sync_over(Some(url)).await
    }

    /// Stays connected to the relay from now on, and connects again whenever that fails.
    pub fn connect(&self) {
        let keeper = &mut *self.0.network.keeper.lock().unwrap_or_else(PoisonError::into_inner);
        keeper.get_or_insert_with(|| Task(tokio::spawn(keep_connected(Arc::downgrade(&self.0)))));
    }

    /// Goes offline. Messages sent from now on wait in the outbox.
    pub async fn disconnect(&self) {
        self.0.network.keeper.lock().unwrap_or_else(PoisonError::into_inner).take();
        if let Some(connection) = self.0.network.uplink.lock().await.take() {
            connection.close().await;
        }
    }

    /// Lets the organisation's other devices [sync with](Self::sync_with) this one until it closes.
    /// Returns the address that it listens on.
    pub async fn serve(&self, listen: &str) -> Result<SocketAddr> {
        let listener = Listener::bind(listen).await?;
        // Any certificate will do: the session ties the TLS connection to this device's key.
        let (address, credentials) = (listener.address, blocking(self_signed).await?);
        let task = Task(listener.serve(&credentials, &self.0.driver)?);
        self.0.network.servers.lock().unwrap_or_else(PoisonError::into_inner).push(task);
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

    async fn sync_over(&self, peer: Option<&str>) -> Result<Traffic> {
        let (mut total, mut attempts) = (Traffic::default(), 0);
        loop {
            let (connection, fresh) = match peer {
                Some(url) => {
                    (Connection::start(&self.0.driver, dial(url, Trust::Bound).await?, false), true)
                }
                None => self.uplink().await?,
            };
            let (before, outcome) = (connection.traffic(), self.exchange(&connection).await);
            let after = connection.traffic();
            total.entries_received += after.entries_received - before.entries_received;
            total.entries_sent += after.entries_sent - before.entries_sent;
            total.bytes_received += after.bytes_received - before.bytes_received;
            total.bytes_sent += after.bytes_sent - before.bytes_sent;
            if peer.is_some() {
                connection.close().await;
            }
            attempts += 1;
            match outcome {
                Ok(()) => return Ok(total),
                Err(Ending::Closed(Closed::Refused(fault) | Closed::Refusing(fault)))
                    if fault.code == Code::ReAuthRequired && attempts < MAX_ATTEMPTS => {}
                // A connection that was idle may have died unnoticed.
                Err(Ending::Closed(Closed::Lost)) if !fresh && attempts == 1 => {}
                Err(ending) => return Err(ending.into()),
            }
        }
    }

    /// The connection to the relay, and whether it is new.
    async fn uplink(&self) -> Result<(Connection, bool)> {
        let mut uplink = self.0.network.uplink.lock().await;
        if let Some(connection) = uplink.as_ref().filter(|connection| connection.is_open()) {
            return Ok((connection.clone(), false));
        }
        let socket = dial(&self.0.route.url, Trust::Verified(Some(self.0.route.tls))).await?;
        Ok((uplink.insert(Connection::start(&self.0.driver, socket, false)).clone(), true))
    }
}

impl Network {
    pub(super) fn stop(&self) {
        self.keeper.lock().unwrap_or_else(PoisonError::into_inner).take();
        self.servers.lock().unwrap_or_else(PoisonError::into_inner).clear();
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// It holds the node only while it syncs, so that dropping the last handle closes the home.
async fn keep_connected(node: Weak<Inner>) {
    let mut pause = FIRST_PAUSE;
    while let Some(node) = node.upgrade().map(Node) {
        let synced = node.sync().await;
        let connection = node.0.network.uplink.lock().await.clone();
        drop(node);
        match synced.map(|_| connection) {
            Ok(Some(connection)) => {
                pause = FIRST_PAUSE;
                connection.ended().await;
            }
            Err(error) if pause == FIRST_PAUSE => {
                tracing::warn!("{error}; still trying");
                pause *= 2;
            }
            _ => pause = LONGEST_PAUSE.min(pause * 2),
        }
        let share = 0.5 + f64::from(system_rng().next_u32()) / f64::from(u32::MAX) / 2.0;
        tokio::time::sleep(pause.mul_f64(share)).await;
    }
}
