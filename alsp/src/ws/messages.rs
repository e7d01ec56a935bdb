//! A WebSocket that carries another protocol of the application, on the same port as ALSP.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;
use tokio_tungstenite::tungstenite::{self, Message};

use super::activity::{IDLE_TIME, MESSAGE_TIME};
use super::keepalive::PING_INTERVAL;
use super::{Error, Socket};

/// How long a closing side waits for the peer to have read its last message.
const LINGER_TIME: Duration = Duration::from_secs(1);

/// Binary messages, in both directions. A call fails if no byte moves for a minute.
#[doc(hidden)]
pub struct Messages(pub(super) Socket);

impl Messages {
    /// Sends a message of at most 2 MiB.
    pub async fn send(&mut self, message: Bytes) -> Result<(), Error> {
        self.write(Message::Binary(message)).await
    }

    /// The next message.
    pub async fn receive(&mut self) -> Result<Bytes, Error> {
        let is_stranger = self.0.read_limit.as_ref().is_some_and(|limit| !limit.is_lifted());
        let limit = if is_stranger { IDLE_TIME } else { MESSAGE_TIME };
        let next = async {
            loop {
                match self.0.stream.next().await.transpose().map_err(broken)? {
                    Some(Message::Binary(message)) => return Ok::<_, Error>(message),
                    Some(Message::Ping(_) | Message::Pong(_)) => {}
                    _ => return Err(io::Error::from(io::ErrorKind::ConnectionAborted).into()),
                }
            }
        };
        let message = self.0.activity.while_reading(IDLE_TIME, limit, next).await??;
        // On a slow link the peer may have written its last message long ago, and be waiting for the answer.
        if self.0.activity.last_written().elapsed() >= PING_INTERVAL {
            let _ = self.write(Message::Pong(Bytes::new())).await;
        }
        Ok(message)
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

    async fn write(&mut self, message: Message) -> Result<(), Error> {
        self.0.activity.while_writing(self.0.stream.send(message)).await?.map_err(broken)
    }
}

fn broken(error: tungstenite::Error) -> Error {
    match error {
        tungstenite::Error::Io(error) => error.into(),
        other => io::Error::other(other).into(),
    }
}
