//! The messages of a transfer. One connection carries one request.
//!
//! ```text
//! relay:   Challenge
//! device:  a JWS of the Request
//!
//! to put:  relay:  Wanted(parts)              to get:  relay:  Ready
//!          device: the manifest                        relay:  Piece and the manifest, if it is asked for
//!          device: up to 32 of those parts             relay:  Piece and a part, for each part
//!          relay:  Taken, and so on
//!          relay:  Stored
//! ```
//!
//! A piece goes in messages of 64 KiB, so that a slow link shows signs of life. Any reply may be `Refused` instead.

use std::ops::Range;

use ampoule_jose::{PublicKey, Thumbprint};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Blob, Pipe};
use crate::table::encode;
use crate::{Error, ErrorKind, Result};

/// The `typ` of a request's JWS, which keeps it apart from all else that the key signs.
pub(super) const REQUEST_TYPE: &str = "ampoule-transfer";

/// How many parts are sent before the relay confirms them.
pub(super) const ROUND: usize = 32;

const MESSAGE_LEN: usize = 64 * 1024;

#[derive(Serialize, Deserialize)]
pub(crate) struct Request {
    pub(crate) identity: String,
    /// The key that signs it: a device's, a kit's or a mirror's.
    pub(crate) key: PublicKey,
    pub(crate) organisation: Thumbprint,
    pub(super) challenge: [u8; 32],
    /// Ties it to the TLS connection, if the dialler could not verify the listener's certificate.
    pub(super) binding: Option<[u8; 32]>,
    pub(crate) blob: Blob,
    pub(crate) operation: Operation,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Operation {
    /// A temporary blob is deleted after 30 days.
    Put {
        is_temporary: bool,
    },
    Get {
        with_manifest: bool,
        parts: Range<u32>,
    },
    /// Asks whether all its pieces are there.
    Check,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Reply {
    Challenge([u8; 32]),
    Wanted(Vec<u32>),
    Taken,
    Stored,
    Ready,
    Piece,
    Refused(Refusal),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Refusal {
    NotPermitted,
    Absent,
    Deleted,
    /// What was sent is not the blob.
    Altered,
    /// A piece that the relay has stored is gone or has another length.
    Damaged,
    GroupFull,
    DaySpent,
    Busy,
    Failed,
    Mirror,
}

impl Reply {
    pub(super) async fn send(self, pipe: &mut impl Pipe) -> Result<()> {
        pipe.send(encode(&self)?.into()).await
    }

    /// The next reply. A refusal is an error.
    pub(super) async fn receive(pipe: &mut impl Pipe) -> Result<Self> {
        match rmp_serde::from_slice(&pipe.receive().await?).map_err(|_| out_of_turn())? {
            Self::Refused(refusal) => Err(refusal.into()),
            reply => Ok(reply),
        }
    }

    /// Fails unless this is the next reply.
    pub(super) async fn expect(self, pipe: &mut impl Pipe) -> Result<()> {
        let reply = Self::receive(pipe).await?;
        let is_same = std::mem::discriminant(&reply) == std::mem::discriminant(&self);
        if is_same { Ok(()) } else { Err(out_of_turn()) }
    }
}

pub(super) async fn send_piece(pipe: &mut impl Pipe, mut piece: Bytes) -> Result<()> {
    while !piece.is_empty() {
        pipe.send(piece.split_to(piece.len().min(MESSAGE_LEN))).await?;
    }
    Ok(())
}

/// Receives a piece of the length that it must have. Its content is not verified yet.
pub(super) async fn receive_piece(
    pipe: &mut impl Pipe,
    blob: &Blob,
    piece: u32,
) -> Result<Vec<u8>> {
    let len = blob.piece_len(piece);
    let mut bytes = Vec::with_capacity(len);
    while bytes.len() < len {
        let message = pipe.receive().await?;
        if message.len() != MESSAGE_LEN.min(len - bytes.len()) {
            return Err(super::altered());
        }
        bytes.extend_from_slice(&message);
    }
    Ok(bytes)
}

pub(super) fn out_of_turn() -> Error {
    ErrorKind::Refused.because("the peer does not follow the protocol for attachments")
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        use ErrorKind::{
            BadAttachment, LimitReached, MissingAttachment, NotPermitted, Refused, Unreachable,
        };
        let (kind, reason) = match refusal {
            Refusal::NotPermitted => {
                (NotPermitted, "the relay serves attachments only to the group's members")
            }
            Refusal::Absent => (MissingAttachment, "the relay does not have it"),
            Refusal::Deleted => {
                (MissingAttachment, "it has been deleted at the relay, or has expired there")
            }
            Refusal::Altered => return super::copy::lost(),
            Refusal::Damaged => {
                (BadAttachment, "the relay's copy of it has been cut short or damaged")
            }
            Refusal::GroupFull => (
                LimitReached,
                "the group has no room for it; the relay's operator can raise the limit",
            ),
            Refusal::DaySpent => {
                (LimitReached, "it is more than the relay still takes from this identity today")
            }
            Refusal::Busy => {
                (Unreachable, "the relay is busy with other transfers; try again later")
            }
            Refusal::Failed => {
                (Unreachable, "the relay's storage for attachments has failed; try again later")
            }
            Refusal::Mirror => (Refused, "a mirror takes attachments only from its relay"),
        };
        kind.because(reason)
    }
}
