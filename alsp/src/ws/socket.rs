//! One WebSocket: dialling it, and carrying an endpoint's frames over it.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_tungstenite::tungstenite::client::ClientRequestBuilder;
use tokio_tungstenite::tungstenite::error::ProtocolError;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{self, Message};
use tokio_tungstenite::{WebSocketStream, client_async_with_config};

use super::read_limit::{self, HANDSHAKE_FRAMES, ReadLimit};
use super::tls::{self, Verifier};
use super::{Address, Error, Messages, Trust};
use crate::{Input, MAX_FRAME_LEN, Output};

/// How long TCP, TLS and the upgrade may take together.
const DIAL_TIME: Duration = Duration::from_secs(4);

/// A side that has heard nothing for this long pings.
const PING_INTERVAL: Duration = Duration::from_secs(20);

/// A peer that has sent nothing, or has taken nothing, for this long is gone.
pub(super) const IDLE_TIME: Duration = Duration::from_secs(60);

/// How long a closing side waits for the peer to have read its last frames.
const LINGER_TIME: Duration = Duration::from_secs(1);

/// Replaces `LINGER_TIME` when the endpoint closes the connection of an authenticated peer. That
/// peer may have megabytes to read before it reaches the error that says why.
const PARTING_TIME: Duration = Duration::from_secs(30);

/// Sent bytes are reported in steps of this, so that small frames do not wake the endpoint.
const REPORT_LEN: usize = 32 * 1024;

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// An open WebSocket.
pub struct Socket {
    pub(super) stream: WebSocketStream<Box<dyn Stream>>,
    pub(super) binding: Option<[u8; 32]>,
    /// Whether a pin or the system's roots vouch for the peer's certificate.
    pub(super) verified: bool,
    /// A listener's limit on its peer, until [`Output::Trusted`].
    pub(super) read_limit: Option<Arc<ReadLimit>>,
    /// Whether the dialler has asked for the listener's [other protocol](super::Acceptor::with_protocol).
    pub(super) is_other_protocol: bool,
}

impl Socket {
    /// Connects, within four seconds.
    pub async fn dial(address: &Address, trust: Trust) -> Result<Self, Error> {
        Self::connect(address, trust, None).await
    }

    /// The same, for the listener's [other protocol](super::Acceptor::with_protocol).
    pub async fn dial_protocol(
        address: &Address,
        trust: Trust,
        protocol: &str,
    ) -> Result<Messages, Error> {
        Self::connect(address, trust, Some(protocol)).await.map(Messages)
    }

    /// Turns an accepted socket into [`Messages`] if it is for the other protocol. One for ALSP comes back as it is.
    #[expect(clippy::result_large_err, reason = "both sides hold the same socket")]
    pub fn into_messages(self) -> Result<Messages, Self> {
        if self.is_other_protocol { Ok(Messages(self)) } else { Err(self) }
    }

    async fn connect(
        address: &Address,
        trust: Trust,
        protocol: Option<&str>,
    ) -> Result<Self, Error> {
        let (verifier, config) = Verifier::config(trust)?;
        let host = address.0.host().unwrap_or_default().trim_matches(['[', ']']);
        let name = host.to_owned().try_into().map_err(|_| Error::Address)?;
        let connect = async {
            let tcp = TcpStream::connect((host, address.0.port_u16().unwrap_or(443))).await?;
            tcp.set_nodelay(true)?;
            let tls = TlsConnector::from(Arc::new(config)).connect(name, tcp).await;
            let refused = verifier.refused.load(Ordering::Relaxed);
            let tls = tls.map_err(|error| match trust {
                Trust::Verified(_) if refused => Error::Untrusted,
                _ => error.into(),
            })?;
            let binding = tls::binding(tls.get_ref().1).filter(|_| matches!(trust, Trust::Bound));
            let stream: Box<dyn Stream> = Box::new(tls);
            let request = ClientRequestBuilder::new(address.0.clone());
            let request =
                protocol.into_iter().fold(request, ClientRequestBuilder::with_sub_protocol);
            let is_other_protocol = protocol.is_some();
            let upgraded =
                client_async_with_config(request, stream, Some(limits(is_other_protocol))).await;
            let (stream, _) = upgraded.map_err(|error| match error {
                tungstenite::Error::Http(answer) if answer.status() == 503 => Error::Unavailable,
                tungstenite::Error::Protocol(ProtocolError::SecWebSocketSubProtocolError(_)) => {
                    Error::OtherProtocol
                }
                _ => Error::Upgrade,
            })?;
            Ok(Self { stream, binding, verified: !refused, read_limit: None, is_other_protocol })
        };
        timeout(DIAL_TIME, connect).await.map_err(|_| Error::Timeout)?
    }

    /// The first input of a connection that this side has dialled.
    pub fn dialled(&self, thorough: bool) -> Input {
        Input::Dialled { binding: self.binding, verified: self.verified, thorough }
    }

    /// The first input of one that it has accepted.
    pub fn accepted(&self) -> Input {
        Input::Accepted { binding: self.binding }
    }

    /// Carries frames both ways until either side closes, and then delivers [`Input::Lost`].
    /// Nothing more is read while `deliver` is pending, which is how the endpoint slows a peer down.
    pub async fn run<F: Future<Output = ()>>(
        self,
        mut outputs: UnboundedReceiver<Output>,
        deliver: impl Fn(Input) -> F,
    ) {
        let (mut sink, mut source) = self.stream.split();
        let silence = Notify::new();
        let lift = || self.read_limit.iter().for_each(|read_limit| read_limit.lift());
        let read = async {
            let mut frames = 0;
            loop {
                let next = async {
                    loop {
                        match timeout(PING_INTERVAL, source.next()).await {
                            Ok(next) => return next,
                            Err(_) => silence.notify_one(),
                        }
                    }
                };
                let input = match timeout(IDLE_TIME, next).await {
                    Ok(Some(Ok(Message::Binary(frame)))) => Input::Frame(frame),
                    // A text message is not an ALSP frame. It is passed on as an empty one, which
                    // the endpoint refuses.
                    Ok(Some(Ok(Message::Text(_)))) => Input::Frame(Default::default()),
                    Ok(Some(Ok(Message::Ping(_) | Message::Pong(_)))) => continue,
                    Ok(Some(Err(error))) if is_oversized(&error) => {
                        deliver(Input::Oversized).await;
                        return tokio::time::sleep(IDLE_TIME).await;
                    }
                    _ => return,
                };
                deliver(input).await;
                frames += 1;
                // What follows the handshake may be large, and is read once the endpoint has judged it.
                if let Some(read_limit) =
                    self.read_limit.as_ref().filter(|_| frames == HANDSHAKE_FRAMES)
                {
                    read_limit.until_lifted().await;
                }
            }
        };
        let mut patience = LINGER_TIME;
        let write = async {
            let (mut unreported, mut is_trusted) = (0, self.read_limit.is_none());
            loop {
                let next = tokio::select! {
                    biased;
                    () = silence.notified() => Err(()),
                    next = outputs.recv() => Ok(next),
                };
                let message = match next {
                    Ok(Some(Output::Frame(frame))) => Message::Binary(frame),
                    // The frame before this may only have been buffered.
                    Ok(Some(Output::Trusted)) => {
                        lift();
                        is_trusted = true;
                        if outputs.is_empty()
                            && !matches!(timeout(IDLE_TIME, sink.flush()).await, Ok(Ok(())))
                        {
                            return;
                        }
                        continue;
                    }
                    // The last frames, which say why, may only have been buffered.
                    Ok(last @ (Some(Output::Close) | None)) => {
                        if is_trusted && last.is_some() {
                            patience = PARTING_TIME;
                        }
                        return drop(timeout(LINGER_TIME, sink.flush()).await);
                    }
                    Err(()) => Message::Ping(Default::default()),
                };
                unreported += message.len();
                let more = !outputs.is_empty();
                let send = async {
                    if more { sink.feed(message).await } else { sink.send(message).await }
                };
                if !matches!(timeout(IDLE_TIME, send).await, Ok(Ok(()))) {
                    return;
                }
                if unreported >= REPORT_LEN {
                    deliver(Input::Sent(std::mem::take(&mut unreported))).await;
                }
            }
        };
        tokio::select! {
            () = read => {}
            () = write => {}
        }
        deliver(Input::Lost).await;
        // Closing a socket with unread input resets it, and the peer would lose our last error.
        let linger = async {
            // Keeps reading while the sink closes. Otherwise a peer that reads only after it has
            // finished writing would deadlock with this side.
            let discard = async {
                while let Some(Ok(_)) = source.next().await {}
                std::future::pending().await
            };
            tokio::select! {
                biased;
                _ = sink.close() => {}
                () = discard => {}
            }
            lift();
            let mut stream = sink.reunite(source).ok()?;
            let _ = stream.get_mut().shutdown().await;
            tokio::io::copy(stream.get_mut(), &mut tokio::io::sink()).await.ok()
        };
        let _ = timeout(patience, linger).await;
    }
}

fn is_oversized(error: &tungstenite::Error) -> bool {
    match error {
        tungstenite::Error::Io(error) => error.kind() == read_limit::EXCEEDED,
        error => matches!(error, tungstenite::Error::Capacity(_)),
    }
}

/// The WebSocket's limits. Buffers are small, since a relay has thousands of them, and grow only
/// for large frames. The limit on the write buffer stops pongs from piling up for a peer that does
/// not read. Another protocol is taken to carry bulk data, and reads more at a time.
pub(super) fn limits(is_other_protocol: bool) -> WebSocketConfig {
    let read_len = if is_other_protocol { 32 * 1024 } else { 8 * 1024 };
    (WebSocketConfig::default().read_buffer_size(read_len).write_buffer_size(16 * 1024))
        .max_write_buffer_size(2 * MAX_FRAME_LEN)
        .max_message_size(Some(MAX_FRAME_LEN))
        .max_frame_size(Some(MAX_FRAME_LEN))
}
