//! The connections that carry blobs.

use std::time::Duration;

use ampoule_alsp::ws::{self, Messages};
use bytes::Bytes;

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

fn broken(why: ws::Error) -> Error {
    ErrorKind::Unreachable
        .because(format!("the connection has broken: {why}; try again"))
        .caused_by(why)
}
