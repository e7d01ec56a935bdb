//! Taking connections for an engine.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use ampoule_alsp::Input;
use ampoule_alsp::ws::{Acceptor, Credentials, Page};
use tokio::net::{TcpListener, TcpSocket, lookup_host};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;

use super::Driver;
use crate::engine::Engine;
use crate::{Error, ErrorKind, Result, name};

/// The most connections at a time. Further ones wait in the system's queue, which holds `BACKLOG`.
const MAX_CONNECTIONS: usize = 16 * 1024;
const BACKLOG: u32 = 4096;

/// How long to wait when accepting fails, as it does while the process is out of file descriptors.
const PAUSE: Duration = Duration::from_millis(100);

/// A bound port.
pub(crate) struct Listener {
    socket: TcpListener,
    pub(crate) address: SocketAddr,
}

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

    /// Accepts until the task is aborted.
    pub(crate) fn serve<E: Engine>(
        self,
        credentials: &Credentials,
        driver: &Driver<E>,
    ) -> Result<JoinHandle<()>> {
        let (acceptor, door) =
            (Acceptor::new(credentials).map_err(unusable)?, driver.door().clone());
        let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        Ok(tokio::spawn(async move {
            while let Ok(permit) = room.clone().acquire_owned().await {
                let Ok((tcp, _)) = self.socket.accept().await else {
                    tokio::time::sleep(PAUSE).await;
                    continue;
                };
                let (acceptor, door) = (acceptor.clone(), door.clone());
                tokio::spawn(async move {
                    if let Ok(Some(socket)) = acceptor.accept(tcp, page).await {
                        let first = Input::Accepted { binding: socket.binding() };
                        door.attach(socket, first).1.await;
                    }
                    drop(permit);
                });
            }
        }))
    }
}

pub(crate) fn self_signed() -> Result<Credentials> {
    Credentials::self_signed().map_err(unusable)
}

fn page(path: &str) -> Option<Page> {
    (path == "/health").then(|| Page { status: 200, body: "ok\n".to_owned() })
}

fn unusable(why: ampoule_alsp::ws::Error) -> Error {
    ErrorKind::InvalidInput.because(why.to_string())
}
