//! Taking connections for an engine.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Weak};
use std::time::Duration;

use ampoule_alsp::ws::{Acceptor, Credentials, Messages, Page, Socket};
use futures_util::future::BoxFuture;
use tokio::net::{TcpListener, TcpSocket, lookup_host};
use tokio::sync::Semaphore;

use super::{EngineHandle, Task, spawn};
use crate::engine::Engine;
use crate::{ErrorKind, Result, name};

/// How many connections wait in the system's queue while there is no room for them.
const BACKLOG: u32 = 4096;

/// How long to wait when accepting fails, as it does while the process is out of file descriptors.
const PAUSE: Duration = Duration::from_millis(100);

/// How long connections are given to say goodbye.
const DRAIN_TIME: Duration = Duration::from_secs(2);

/// A bound port.
pub(crate) struct Listener {
    socket: TcpListener,
    pub(crate) address: SocketAddr,
}

/// How connections are taken, and how many.
pub(crate) struct Admission {
    pub(crate) acceptor: Acceptor,
    pub(crate) total: u32,
    /// From one IPv4 address, or one IPv6 network of 64 bits.
    pub(crate) per_address: u32,
    pub(crate) other_protocol: Option<OtherProtocol>,
}

/// Serves a connection that is not for ALSP.
pub(crate) type OtherProtocol = Arc<dyn Fn(Messages) -> BoxFuture<'static, ()> + Send + Sync>;

/// A port that is being served. It stops accepting when this is dropped.
pub(crate) struct Serving {
    accepting: Task,
    room: Arc<Semaphore>,
    total: u32,
}

/// Counts the connections from each address. Each connection holds an `Arc` for its address, so the
/// strong count is the number of connections.
#[derive(Default)]
struct Addresses(HashMap<IpAddr, Weak<()>>);

impl Listener {
    pub(crate) async fn bind(address: &str) -> Result<Self> {
        let shown = name::printable(address);
        let resolved = lookup_host(address.trim()).await.ok().and_then(|mut all| all.next());
        let address = resolved.ok_or_else(|| {
            let message =
                format!("`{shown}` is not an address to listen on; write it as 127.0.0.1:7400");
            ErrorKind::InvalidInput.because(message)
        })?;
        let listen = || -> std::io::Result<_> {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(cfg!(unix))?;
            socket.bind(address)?;
            let socket = socket.listen(BACKLOG)?;
            Ok(Self { address: socket.local_addr()?, socket })
        };
        listen().map_err(|why| {
            ErrorKind::Unreachable
                .because(format!("cannot listen on {shown}: {why}; choose another address"))
        })
    }

    /// Gives WebSockets to `handle`, if there is one, and answers other requests from `page`.
    pub(crate) fn serve<E: Engine, F: Future<Output = Option<Page>> + Send>(
        self,
        Admission { acceptor, total, per_address, other_protocol }: Admission,
        handle: Option<EngineHandle<E>>,
        page: impl Fn(String) -> F + Clone + Send + 'static,
    ) -> Serving {
        let room = Arc::new(Semaphore::new(total as usize));
        let (permits, mut addresses) = (room.clone(), Addresses::default());
        let accepting = spawn(async move {
            while let Ok(permit) = permits.clone().acquire_owned().await {
                let Ok((tcp, from)) = self.socket.accept().await else {
                    tokio::time::sleep(PAUSE).await;
                    continue;
                };
                let Some(token) = addresses.enter(from.ip(), per_address, total) else {
                    tracing::info!(%from, "too many connections from one address");
                    continue;
                };
                let (acceptor, handle, page) = (acceptor.clone(), handle.clone(), page.clone());
                let other_protocol = other_protocol.clone();
                tokio::spawn(async move {
                    let taken = match handle.as_ref().is_none_or(EngineHandle::is_available) {
                        true => acceptor.accept(tcp, page).await,
                        false => acceptor.decline(tcp, page).await,
                    };
                    match (taken.map(|socket| socket.map(Socket::into_messages)), handle) {
                        (Ok(Some(Ok(messages))), _) => {
                            if let Some(serve) = other_protocol {
                                serve(messages).await;
                            }
                        }
                        (Ok(Some(Err(socket))), Some(handle)) => {
                            let first = socket.accepted();
                            let (connection, carry) = handle.attach(socket, first);
                            tracing::info!(connection = connection.id.0, %from, "accepted");
                            carry.await;
                        }
                        (Err(why), _) => tracing::debug!(%from, "{why}"),
                        _ => {}
                    }
                    drop((permit, token));
                });
            }
        });
        Serving { accepting, room, total }
    }
}

impl Serving {
    /// Frees the port. Connections that are open go on.
    pub(crate) async fn stop(&mut self) {
        self.accepting.abort();
        let _ = (&mut self.accepting).await;
    }

    /// Waits until the open connections have ended, for at most `DRAIN_TIME`.
    pub(crate) async fn drain(&self) {
        let _ = tokio::time::timeout(DRAIN_TIME, self.room.acquire_many(self.total)).await;
    }
}

impl Addresses {
    fn enter(&mut self, address: IpAddr, most: u32, total: u32) -> Option<Arc<()>> {
        if self.0.len() > 2 * total as usize {
            self.0.retain(|_, token| token.strong_count() > 0);
        }
        let network = match address.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        };
        let held = self.0.entry(network).or_default();
        let token = held.upgrade().unwrap_or_default();
        *held = Arc::downgrade(&token);
        (held.strong_count() <= most as usize).then_some(token)
    }
}

pub(crate) fn self_signed() -> Result<Credentials> {
    Credentials::self_signed().map_err(|why| ErrorKind::InvalidInput.because(why.to_string()))
}
