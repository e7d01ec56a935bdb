//! The connection to a host's stream: keeping it up, and all checks that need no state.

use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use reqwest::header::{
    CONNECTION, HeaderMap, HeaderValue, SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_KEY,
    SEC_WEBSOCKET_VERSION, UPGRADE,
};
use tokio::sync::mpsc::Sender;
use tokio::time::{Instant, sleep, timeout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message as Packet;
use tokio_tungstenite::tungstenite::handshake::client::generate_key;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};

use super::subscription::{PING_INTERVAL, SILENCE, lost};
use super::{Client, Origin};
use crate::{Commit, Error, Frame, Label, Message, Result};

/// A frame longer than this ends the connection. One that is only over the draft's limit is rejected,
/// and the stream goes on.
const MAX_READ_LEN: usize = 16 << 20;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LAST_PAUSE: Duration = Duration::from_secs(30);

pub(super) type Socket = WebSocketStream<reqwest::Upgraded>;

pub(super) struct Upstream {
    pub(super) client: Client,
    pub(super) host: Origin,
    /// The cursor to ask for when connecting.
    pub(super) cursor: Option<u64>,
    /// The last sequence number that has been handled.
    pub(super) handled: u64,
}

/// A frame, after steps 1 to 3 of §4.5.
pub(super) struct Arrival {
    pub(super) label: Label,
    pub(super) len: usize,
    pub(super) checked: Checked,
}

pub(super) enum Checked {
    Sound(Box<Message>, Option<Box<Commit>>),
    Unknown,
    Replayed,
    Refused(Error),
}

impl Upstream {
    pub(super) async fn connect(&self) -> Result<Socket> {
        let (cursor, key) = (self.cursor.map(|cursor| cursor.to_string()), generate_key());
        let query: Vec<_> = cursor.iter().map(|cursor| ("cursor", cursor.as_str())).collect();
        let headers = [
            (CONNECTION, "upgrade"),
            (UPGRADE, "websocket"),
            (SEC_WEBSOCKET_VERSION, "13"),
            (SEC_WEBSOCKET_KEY, &key),
        ];
        let headers: HeaderMap = headers
            .into_iter()
            .filter_map(|(name, it)| Some((name, HeaderValue::from_str(it).ok()?)))
            .collect();
        let response =
            self.client.get(self.host.endpoint("subscribeRepos", &query), headers).await?;
        if response
            .headers()
            .get(SEC_WEBSOCKET_ACCEPT)
            .is_none_or(|it| *it != *derive_accept_key(key.as_bytes()))
        {
            return Err(Error::Malformed("the host's WebSocket handshake"));
        }
        let limit = Some(MAX_READ_LEN);
        let config = WebSocketConfig::default().max_message_size(limit).max_frame_size(limit);
        Ok(WebSocketStream::from_raw_socket(
            response.upgrade().await.map_err(lost)?,
            Role::Client,
            Some(config),
        )
        .await)
    }

    /// Reads the stream, and connects again whenever that may help. It ends after sending an error to `arrivals`.
    pub(super) async fn run(
        mut self,
        mut socket: Option<Socket>,
        is_patient: bool,
        arrivals: Sender<Result<Arrival>>,
    ) {
        let mut pause = FIRST_PAUSE;
        loop {
            let (handled, since) = (self.handled, Instant::now());
            let Err(why) = self.read(socket.take(), &arrivals).await else { return };
            if !is_patient && matches!(&why, Error::Refused { name, .. } if name == "FutureCursor")
            {
                return drop(arrivals.send(Err(why)).await);
            } else if self.handled > handled || since.elapsed() > LAST_PAUSE {
                pause = FIRST_PAUSE;
            }
            if pause == FIRST_PAUSE {
                tracing::warn!("{}: {why}; connecting again", self.host);
            }
            sleep(pause.mul_f64(0.5 + f64::from(rand_byte()) / 512.0)).await;
            pause = LAST_PAUSE.min(2 * pause);
        }
    }

    async fn read(
        &mut self,
        socket: Option<Socket>,
        arrivals: &Sender<Result<Arrival>>,
    ) -> Result<()> {
        let mut socket = match socket {
            Some(socket) => socket,
            None => self.connect().await?,
        };
        // Hosts differ on whether a cursor's own message is sent again.
        let (overlap, mut pings, mut heard) =
            (self.handled, tokio::time::interval(PING_INTERVAL), Instant::now());
        pings.reset();
        loop {
            let packet = tokio::select! {
                biased;
                _ = pings.tick() => None,
                packet = socket.next() => Some(packet.ok_or_else(|| lost("the host has closed it"))?.map_err(lost)?),
            };
            match packet {
                None if heard.elapsed() > SILENCE => return Err(lost("the host is silent")),
                None => {
                    timeout(SILENCE, socket.send(Packet::Ping(Default::default())))
                        .await
                        .map_err(lost)?
                        .map_err(lost)?;
                    continue;
                }
                Some(Packet::Binary(frame)) => {
                    if let Some(arrival) = self.check(&frame, overlap)?
                        && arrivals.send(Ok(arrival)).await.is_err()
                    {
                        return Ok(());
                    }
                }
                Some(_) => {}
            }
            heard = Instant::now();
        }
    }

    fn check(&mut self, frame: &[u8], overlap: u64) -> Result<Option<Arrival>> {
        let (label, mut checked) = match Frame::decode(frame) {
            Ok(Frame::Error(name)) => return Err(Error::Refused { status: None, name }),
            Ok(Frame::Info(name)) => {
                tracing::warn!("{} says {name}", self.host);
                return Ok(None);
            }
            Ok(Frame::Message(message)) => (
                message.label(),
                message.verify().map_or_else(Checked::Refused, |commit| {
                    Checked::Sound(message, commit.map(Box::new))
                }),
            ),
            Ok(Frame::Unknown) => (Label::of(frame), Checked::Unknown),
            Err(why) => (Label::of(frame), Checked::Refused(why)),
        };
        match label.seq {
            Some(seq) if seq <= overlap => return Ok(None),
            Some(seq) if seq <= self.handled => checked = Checked::Replayed,
            Some(seq) => (self.cursor, self.handled) = (Some(seq), seq),
            None => {}
        }
        Ok(Some(Arrival { label, len: frame.len(), checked }))
    }
}

/// Jitter, so that consumers do not all come back at once.
fn rand_byte() -> u8 {
    let mut byte = [0];
    let _ = aws_lc_rs::rand::fill(&mut byte);
    byte[0]
}
