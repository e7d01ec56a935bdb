//! What goes into an endpoint, and what comes out.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::frame::{Frame, MAX_FRAME_OVERHEAD};
use crate::message::{Entries, Message};
use crate::pack::Fields;
use crate::{Closed, Code, Fault, FrameVerifier, LogId, UnsignedFrame, VerifiedFrame};

/// The caller's name for a connection. It is never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub u64);

/// What happens to a connection.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Input {
    /// This side opened it.
    Dialled {
        /// The key exported from the TLS connection. It is given when the dialler was set to accept
        /// any certificate. A peer that states a different key in its `hello` is behind an
        /// interceptor, and is refused.
        binding: Option<[u8; 32]>,
        /// Whether the peer's certificate passed verification, even if that was not required. If it
        /// did not, and there is a `binding`, a peer that has our extensions must state that key in
        /// its `hello`.
        verified: bool,
        /// Whether to compare each log in full, and believe no bookmark.
        thorough: bool,
    },
    /// The peer opened it.
    Accepted {
        /// TLS's exported key, to be stated in `hello`.
        binding: Option<[u8; 32]>,
    },
    /// A binary WebSocket message arrived.
    Frame(Bytes),
    /// The same, and a [`FrameVerifier`] has checked its signature.
    Verified(VerifiedFrame),
    /// A message of more than [`MAX_FRAME_LEN`](crate::MAX_FRAME_LEN) began to arrive.
    Oversized,
    /// This many bytes of frames have left. They may be reported late, by up to 32 KiB.
    Sent(usize),
    /// It ended.
    Lost,
}

impl Input {
    /// The message that has arrived, if this is one.
    pub fn frame(&self) -> Option<&Bytes> {
        match self {
            Self::Frame(bytes) | Self::Verified(VerifiedFrame { bytes, .. }) => Some(bytes),
            _ => None,
        }
    }

    /// Whether it is a frame that only says what the peer has stored, so that nothing but an [`Event::Stored`] waits for
    /// it. This is read before any check.
    #[doc(hidden)]
    pub fn is_acknowledgement(&self) -> bool {
        let short = self.frame().filter(|bytes| bytes.len() <= MAX_FRAME_OVERHEAD);
        let Some(frame) = short.and_then(|bytes| Frame::decode(bytes).ok()) else { return false };
        let fields =
            Fields::read(frame.jws.unverified_payload()).filter(|_| frame.entries.len == 0);
        matches!(
            fields.as_ref().map(Message::decode),
            Some(Ok(Message::Entries(Entries {
                stored: Some(_),
                more: None,
                wants_ack: false,
                closed: false,
                ..
            })))
        )
    }
}

/// What the caller must do to a connection, in order, once it has committed its storage.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Output {
    /// Send this as one binary WebSocket message.
    Frame(Bytes),
    /// Sign this, and send it as one binary WebSocket message. It comes only if [signatures are offloaded](crate::Endpoint::offload_signatures).
    Unsigned(UnsignedFrame),
    /// Pass the peer's further frames through this verifier. It comes only if signatures are offloaded.
    Verify(FrameVerifier),
    /// The peer has authenticated, so the transport may now read as much as it sends.
    Trusted,
    /// Close it.
    Close,
}

/// What a session tells the application.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// The peer's challenge, for which the host's [claim](crate::Host::claim) is pending.
    Challenged(String),
    /// The peer has made a claim, whose [enrolment](crate::Host::enrol) is pending.
    Claimed,
    /// The handshake is over, or the peer's standing has changed.
    Established,
    /// The peer says that this side may sync these logs.
    Offered(Vec<LogId>),
    /// This side has all that the peer has of a log.
    CaughtUp(LogId),
    /// The peer has durably stored a log up to this place.
    Stored(LogId, u64),
    /// The peer serves this side no more of a log.
    Denied(LogId),
    /// The peer reported an error that does not end the session.
    Reported(Fault),
    /// The peer's answer to a [`call`](crate::Endpoint::call) of this method.
    Replied(String, Option<Vec<u8>>),
    /// The session is over.
    Closed(Closed, Traffic),
    /// A summary has shown that these logs are level. They are open, and get no [`CaughtUp`](Self::CaughtUp) for that.
    Unchanged(Vec<LogId>),
}

/// What a session has carried.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// Entries that were new here.
    pub entries_received: u64,
    /// Entries that arrived, new or not.
    pub entries_taken: u64,
    /// Entries sent.
    pub entries_sent: u64,
    /// Bytes of frames received.
    pub bytes_received: u64,
    /// Bytes of frames sent.
    pub bytes_sent: u64,
    /// How many entries the peer's logs have beyond what has arrived, as far as it has said.
    pub entries_awaited: u64,
}

/// What an endpoint has done since it was made.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Totals {
    /// The connections that it has had.
    pub connections: u64,
    /// Those that it has now.
    pub open: u64,
    /// Those of them that are past the handshake.
    pub established: u64,
    /// What all have carried.
    pub traffic: Traffic,
    /// The errors that it has answered with.
    pub refusals: BTreeMap<Code, u64>,
}

impl std::ops::AddAssign for Traffic {
    fn add_assign(&mut self, other: Self) {
        self.entries_received += other.entries_received;
        self.entries_taken += other.entries_taken;
        self.entries_sent += other.entries_sent;
        self.bytes_received += other.bytes_received;
        self.bytes_sent += other.bytes_sent;
    }
}
