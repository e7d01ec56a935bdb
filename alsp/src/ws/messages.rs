//! A WebSocket that carries another protocol of the application, on the same port as ALSP.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;
use tokio_tungstenite::tungstenite::{self, Message};

use super::socket::IDLE_TIME;
use super::{Error, Socket};

/// How long a closing side waits for the peer to have read its last message.
const LINGER_TIME: Duration = Duration::from_secs(1);

/// Binary messages, in both directions. A call fails if it takes more than a minute.
pub struct Messages(pub(super) Socket);

impl Messages {
    /// Sends a message of at most 2 MiB.
    pub async fn send(&mut self, message: Bytes) -> Result<(), Error> {
        let sent = timeout(IDLE_TIME, self.0.stream.send(Message::Binary(message))).await;
        sent.map_err(|_| Error::Timeout)?.map_err(broken)
    }

    /// The next message.
    pub async fn receive(&mut self) -> Result<Bytes, Error> {
        let next = async {
            loop {
                match self.0.stream.next().await.transpose().map_err(broken)? {
                    Some(Message::Binary(message)) => return Ok(message),
                    Some(Message::Ping(_) | Message::Pong(_)) => {}
                    _ => return Err(io::Error::from(io::ErrorKind::ConnectionAborted).into()),
                }
            }
        };
        timeout(IDLE_TIME, next).await.map_err(|_| Error::Timeout)?
    }

    /// Lifts a listener's limit of 96 KiB in all, once the peer has authenticated.
    pub fn trust_peer(&self) {
        self.0.read_limit.iter().for_each(|limit| limit.lift());
    }

    /// A value that is the same at both ends only if they share one TLS connection. A listener has one if it ends
    /// TLS itself, and a dialler if nothing vouches for the listener's certificate.
    pub fn binding(&self) -> Option<[u8; 32]> {
        self.0.binding.filter(|_| !self.0.verified)
    }

    /// Closes it without a reset, which would lose the last message.
    pub async fn close(mut self) {
        let stream = self.0.stream.get_mut();
        let linger = async {
            stream.shutdown().await?;
            tokio::io::copy(stream, &mut tokio::io::sink()).await
        };
        let _ = timeout(LINGER_TIME, linger).await;
    }
}

fn broken(error: tungstenite::Error) -> Error {
    match error {
        tungstenite::Error::Io(error) => error.into(),
        other => io::Error::other(other).into(),
    }
}
