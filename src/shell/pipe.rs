//! The connections that carry blobs.

use std::time::Duration;

use ampoule_alsp::ws::{self, Messages};
use bytes::Bytes;
use tokio::sync::watch;

use super::dial::{dial_transfer, race};
use crate::engine::blob::{Network, Pipe};
use crate::engine::{Certificate, Route};
use crate::{Error, ErrorKind, Result};

/// A WebSocket as a [`Pipe`].
pub(crate) struct SocketPipe(pub(crate) Messages);

/// Where blobs are fetched from or sent to.
pub(crate) enum Remote {
    Relay(Route),
    /// A mirror at this address.
    Peer(String),
    /// The network is to be left alone.
    Nowhere,
}

/// The way to a [`Remote`] for a node, whose connections break when it is suspended or its network changes.
pub(crate) struct Transport {
    pub(crate) remote: Remote,
    /// Whether the node is suspended. It is also marked changed when the network changes.
    pub(crate) is_suspended: watch::Receiver<bool>,
}

pub(crate) struct InterruptiblePipe(SocketPipe, watch::Receiver<bool>);

impl Pipe for SocketPipe {
    async fn send(&mut self, message: Bytes) -> Result<()> {
        self.0.send(message).await.map_err(broken)
    }

    async fn receive(&mut self) -> Result<Bytes> {
        self.0.receive().await.map_err(broken)
    }

    fn binding(&self) -> Option<[u8; 32]> {
        self.0.binding()
    }

    fn trust_peer(&self) {
        self.0.trust_peer();
    }
}

impl Network for Remote {
    type Pipe = SocketPipe;

    async fn dial(&mut self) -> Result<SocketPipe> {
        let messages =
            match &*self {
                Self::Nowhere => Err(ErrorKind::Unreachable
                    .because("it is not all on this device; go online for it")),
                Self::Peer(url) => dial_transfer(url, Certificate::Any).await,
                Self::Relay(route) => {
                    race(
                        route,
                        |url, certificate| async move { dial_transfer(&url, certificate).await },
                    )
                    .await
                }
            };
        messages.map(SocketPipe)
    }

    async fn pause(&mut self, time: Duration) {
        tokio::time::sleep(time).await;
    }
}

impl Network for Transport {
    type Pipe = InterruptiblePipe;

    async fn dial(&mut self) -> Result<InterruptiblePipe> {
        loop {
            // If the node has closed, the transfer is about to be cancelled.
            let _ = self.is_suspended.wait_for(|it| !it).await;
            if let Some(dialled) = unless_changed(&mut self.is_suspended, self.remote.dial()).await
            {
                return Ok(InterruptiblePipe(dialled?, self.is_suspended.clone()));
            }
        }
    }

    async fn pause(&mut self, time: Duration) {
        self.remote.pause(time).await;
    }
}

impl Pipe for InterruptiblePipe {
    async fn send(&mut self, message: Bytes) -> Result<()> {
        unless_changed(&mut self.1, self.0.send(message)).await.ok_or_else(interrupted)?
    }

    async fn receive(&mut self) -> Result<Bytes> {
        unless_changed(&mut self.1, self.0.receive()).await.ok_or_else(interrupted)?
    }

    fn binding(&self) -> Option<[u8; 32]> {
        self.0.binding()
    }

    fn trust_peer(&self) {
        self.0.trust_peer();
    }
}

async fn unless_changed<T>(
    watched: &mut watch::Receiver<bool>,
    work: impl Future<Output = T>,
) -> Option<T> {
    tokio::select! {
        biased;
        Ok(()) = watched.changed() => None,
        done = work => Some(done),
    }
}

fn interrupted() -> Error {
    ErrorKind::Unreachable.because("the node was suspended, or its network has changed; try again")
}

fn broken(why: ws::Error) -> Error {
    ErrorKind::Unreachable
        .because(format!("the connection has broken: {why}; try again"))
        .caused_by(why)
}
