//! Making and checking the signatures of frames on the transport's threads, which leaves an endpoint's own thread the rest.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use ampoule_jose::{Jws, PublicKey};
use bytes::Bytes;

use crate::frame::Frame;
use crate::{Input, Local};

/// A frame that lacks only its signature.
#[derive(Clone)]
pub struct UnsignedFrame {
    pub(crate) bytes: Vec<u8>,
    /// Where in `bytes` the draft of its JWS lies.
    pub(crate) jws: Range<usize>,
    pub(crate) local: Arc<Local>,
}

/// Checks frames against the session key of one peer.
#[derive(Clone, Debug)]
pub struct FrameVerifier(pub(crate) Arc<PublicKey>);

/// A frame with the key that has signed it. Only a [`FrameVerifier`] makes one, and a session believes it only if that is
/// its peer's key.
#[derive(Clone, Debug)]
pub struct VerifiedFrame {
    pub(crate) bytes: Bytes,
    pub(crate) signer: Arc<PublicKey>,
}

impl UnsignedFrame {
    /// The frame to send.
    pub fn sign(mut self) -> Bytes {
        Jws::complete(&mut self.bytes[self.jws], &self.local.key);
        self.bytes.into()
    }
}

impl fmt::Debug for UnsignedFrame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "UnsignedFrame({} bytes)", self.bytes.len())
    }
}

impl FrameVerifier {
    /// The input for a frame that has arrived. One that fails stays an [`Input::Frame`], and the session says why.
    pub fn verify(&self, bytes: Bytes) -> Input {
        if Frame::decode(&bytes).is_ok_and(|frame| frame.jws.verify(&self.0).is_ok()) {
            Input::Verified(VerifiedFrame { bytes, signer: self.0.clone() })
        } else {
            Input::Frame(bytes)
        }
    }
}
