//! One open WebSocket, and how it carries an endpoint's frames.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::timeout;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::protocol::frame::Frame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Data, OpCode};
use tokio_tungstenite::tungstenite::{self, Message};

use super::Messages;
use super::activity::{Activity, IDLE_TIME};
use super::keepalive::Keepalive;
use super::read_limit::{self, HANDSHAKE_FRAMES, ReadLimit};
use crate::{FrameVerifier, Input, MAX_FRAME_LEN, Output};

/// How long a closing side waits for the peer to have read its last frames.
const LINGER_TIME: Duration = Duration::from_secs(1);

/// Replaces `LINGER_TIME` when the endpoint closes the connection of an authenticated peer. That
/// peer may have megabytes to read before it reaches the error that says why.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(30);

/// Sent bytes are reported in steps of this, so that small frames do not wake the endpoint.
const REPORT_LEN: usize = 32 * 1024;

/// Longer messages go in fragments of this length, which with their header fill one TLS record. A WebSocket's buffers
/// grow to the longest fragment and never shrink, so one catch-up would otherwise cost megabytes for as long as it is open.
const FRAGMENT_LEN: usize = 16 * 1024 - 8;

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// An open WebSocket.
pub struct Socket {
    pub(super) stream: WebSocketStream<Box<dyn Stream>>,
    pub(super) activity: Activity,
    pub(super) binding: Option<[u8; 32]>,
    /// Whether a pin or the system's roots vouch for the peer's certificate.
    pub(super) verified: bool,
    /// A listener's limit on its peer, until [`Output::Trusted`].
    pub(super) read_limit: Option<Arc<ReadLimit>>,
    /// Whether the dialler has asked for the listener's [other protocol](super::Acceptor::with_protocol).
    pub(super) is_other_protocol: bool,
}

impl Socket {
    /// Turns an accepted socket into [`Messages`] if it is for the other protocol. One for ALSP comes back as it is.
    #[expect(clippy::result_large_err, reason = "both sides hold the same socket")]
    #[doc(hidden)]
    pub fn into_messages(self) -> Result<Messages, Self> {
        if self.is_other_protocol { Ok(Messages(self)) } else { Err(self) }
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
        let is_dialler = self.read_limit.is_none();
        let keepalive = Keepalive::new(self.activity.clone(), is_dialler);
        let lift = || self.read_limit.iter().for_each(|read_limit| read_limit.lift());
        let verifier = OnceLock::<FrameVerifier>::new();
        let read = async {
            let mut frames = 0;
            loop {
                let input = match keepalive.listen(source.next()).await.flatten() {
                    Some(Ok(Message::Binary(frame))) => match verifier.get() {
                        Some(verifier) => verifier.verify(frame),
                        None => Input::Frame(frame),
                    },
                    // A text message is not an ALSP frame. It is passed on as an empty one, which
                    // the endpoint refuses.
                    Some(Ok(Message::Text(_))) => Input::Frame(Default::default()),
                    Some(Ok(Message::Ping(_))) => continue,
                    Some(Ok(Message::Pong(payload))) => {
                        keepalive.note_pong(&payload);
                        continue;
                    }
                    Some(Err(error)) if is_oversized(&error) => {
                        deliver(Input::Oversized).await;
                        return tokio::time::sleep(IDLE_TIME).await;
                    }
                    _ => return,
                };
                keepalive.note_received();
                keepalive.while_busy(deliver(input)).await;
                frames += 1;
                // What follows the handshake may be large, and is read once the endpoint has judged it.
                if let Some(read_limit) =
                    self.read_limit.as_ref().filter(|_| frames == HANDSHAKE_FRAMES)
                {
                    keepalive.while_busy(read_limit.until_lifted()).await;
                }
            }
        };
        let mut patience = LINGER_TIME;
        let write = async {
            let (mut unreported, mut is_trusted) = (0, is_dialler);
            loop {
                let next = tokio::select! {
                    biased;
                    payload = keepalive.next_ping() => Err(payload),
                    next = outputs.recv() => Ok(next),
                };
                let message = match next {
                    Ok(Some(Output::Frame(frame))) => Message::Binary(frame),
                    Ok(Some(Output::Unsigned(frame))) => Message::Binary(frame.sign()),
                    // This needs no flush: `Output::Trusted` always comes next, and does that.
                    Ok(Some(Output::Verify(given))) => {
                        verifier.get_or_init(|| given);
                        continue;
                    }
                    // The frame before this may only have been buffered.
                    Ok(Some(Output::Trusted)) => {
                        lift();
                        is_trusted = true;
                        if outputs.is_empty()
                            && !matches!(
                                self.activity.while_writing(sink.flush()).await,
                                Ok(Ok(()))
                            )
                        {
                            return;
                        }
                        continue;
                    }
                    // The last frames, which say why, may only have been buffered.
                    Ok(last @ (Some(Output::Close) | None)) => {
                        if is_trusted && last.is_some() {
                            patience = CLOSE_TIMEOUT;
                        }
                        return drop(timeout(LINGER_TIME, sink.flush()).await);
                    }
                    Err(payload) => Message::Ping(payload),
                };
                if message.is_binary() {
                    keepalive.note_sent(message.len());
                    unreported += message.len();
                }
                let more = !outputs.is_empty();
                let send = async {
                    for fragment in fragments(message) {
                        sink.feed(fragment).await?;
                    }
                    if more { Ok(()) } else { sink.flush().await }
                };
                if !matches!(self.activity.while_writing(send).await, Ok(Ok(()))) {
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

/// Splits a long binary message, and leaves any other whole.
fn fragments(message: Message) -> Vec<Message> {
    let bytes = match message {
        Message::Binary(bytes) if bytes.len() > FRAGMENT_LEN => bytes,
        whole => return vec![whole],
    };
    let fragment = |start: usize| {
        let (end, data) = (
            bytes.len().min(start + FRAGMENT_LEN),
            if start == 0 { Data::Binary } else { Data::Continue },
        );
        Message::Frame(Frame::message(
            bytes.slice(start..end),
            OpCode::Data(data),
            end == bytes.len(),
        ))
    };
    (0..bytes.len()).step_by(FRAGMENT_LEN).map(fragment).collect()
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
    let (read_len, write_len) =
        if is_other_protocol { (32 * 1024, 16 * 1024) } else { (8 * 1024, 4 * 1024) };
    (WebSocketConfig::default().read_buffer_size(read_len).write_buffer_size(write_len))
        .max_write_buffer_size(2 * MAX_FRAME_LEN)
        .max_message_size(Some(MAX_FRAME_LEN))
        .max_frame_size(Some(MAX_FRAME_LEN))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_message_goes_in_fragments_of_which_only_the_last_is_final() {
        for len in [FRAGMENT_LEN + 1, 2 * FRAGMENT_LEN, MAX_FRAME_LEN] {
            let (whole, mut joined) = (Vec::from_iter((0..len).map(|at| at as u8)), Vec::new());
            for fragment in fragments(Message::binary(whole.clone())) {
                let Message::Frame(frame) = fragment else { unreachable!("it is left whole") };
                let data = if joined.is_empty() { Data::Binary } else { Data::Continue };
                joined.extend_from_slice(frame.payload());
                assert!(frame.payload().len() <= FRAGMENT_LEN);
                assert_eq!(
                    (frame.header().opcode, frame.header().is_final),
                    (OpCode::Data(data), joined.len() == len)
                );
            }
            assert!(joined == whole);
        }
    }
}
