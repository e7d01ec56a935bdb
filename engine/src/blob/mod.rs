//! Blobs: encrypted data that is stored beside the logs, such as an attachment's, and how it travels.
//!
//! The plaintext is cut into parts of 1 MiB, and each is sealed with AES-256-GCM in the STREAM construction. The manifest
//! lists the hash of each sealed part, and a blob's hash is that of its manifest. So a relay can verify each part
//! without the key, and a member who has the key still cannot replace one. Parts and manifest are the blob's pieces.
//!
//! A transfer has a connection of its own, so that it holds up no message. Transfers are written as futures that need no
//! runtime: a shell lends them a [`Pipe`] and a [`BlobStore`] or a file, and polls them.

mod bundled;
mod client;
mod copy;
mod seal;
mod server;
mod wire;

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use ampoule_alsp::LogId;
pub use ampoule_conversation::Pointer;
pub use bundled::{BundledPiece, BundledPieces, blobs_in, restore};
use bytes::Bytes;
pub use client::{Client, TransferKey};
pub use copy::{LocalCopy, Plaintext};
pub use seal::Sealer;
use serde::{Deserialize, Serialize};
pub use server::{RelayAccess, copy_blob, serve};
pub(crate) use wire::{Operation, Refusal, Request};

use crate::{ErrorKind, MAX_ATTACHMENT_LEN, MemberId, Result};

/// The WebSocket subprotocol of a transfer.
pub const PROTOCOL: &str = "ampoule.blobs.1";

/// The call by which a device asks its relay to delete a blob. The body and the reply are the [`Blob`].
pub(crate) const DELETE: &str = "ampoule.delete-blob.1";

/// The call by which a mirror asks which blobs have been stored or deleted.
pub(crate) const CHANGES: &str = "ampoule.blob-changes.1";

/// The plaintext of every part but the last.
const PART_LEN: u64 = 1024 * 1024;
const TAG_LEN: u64 = 16;
const HASH_LEN: usize = 32;

/// Names a blob. Its owner is a part of its name, so that no member can point to another's blob and have it deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Blob {
    /// The log of the group that may fetch it. It is nil if only the owner's devices may.
    pub(crate) log: LogId,
    pub(crate) owner: MemberId,
    #[serde(with = "serde_bytes")]
    hash: [u8; HASH_LEN],
    size: u64,
}

/// The hashes of a blob's sealed parts, verified against the blob's own.
#[derive(Clone)]
pub(crate) struct Manifest(Bytes);

/// One connection that carries messages in order. Its failures are [`Unreachable`](ErrorKind::Unreachable).
pub trait Pipe {
    /// Sends a message of at most 64 KiB.
    fn send(&mut self, message: Bytes) -> impl Future<Output = Result<()>>;

    /// The next message. It fails if none comes for a long time.
    fn receive(&mut self) -> impl Future<Output = Result<Bytes>>;

    /// What identifies its TLS connection, if this side has to prove that or can check it.
    fn binding(&self) -> Option<[u8; 32]> {
        None
    }

    /// Notes that the peer has authenticated, and may now send much.
    fn trust_peer(&self) {}
}

/// The way to a relay or a mirror.
pub trait Network {
    /// Its connections.
    type Pipe: Pipe;

    /// Opens a connection for [`PROTOCOL`].
    fn dial(&mut self) -> impl Future<Output = Result<Self::Pipe>>;

    /// Lets time pass.
    fn pause(&mut self, time: Duration) -> impl Future<Output = ()>;
}

/// Where a relay keeps the pieces of blobs.
pub trait BlobStore {
    /// A piece, if it is here.
    fn get(&self, blob: Blob, piece: u32) -> impl Future<Output = Result<Option<Bytes>>>;

    /// Stores a piece durably, wholly or not at all.
    fn put(&self, blob: Blob, piece: u32, bytes: Bytes) -> impl Future<Output = Result<()>>;

    /// The pieces that are here.
    fn list(&self, blob: Blob) -> impl Future<Output = Result<BTreeSet<u32>>>;

    /// Deletes all pieces.
    fn delete(&self, blob: Blob) -> impl Future<Output = Result<()>>;
}

impl Blob {
    /// The longest piece, in bytes.
    pub const MAX_PIECE_LEN: u64 = PART_LEN + TAG_LEN;

    pub(crate) fn new(log: LogId, owner: MemberId, pointer: &Pointer) -> Self {
        Self { log, owner, hash: pointer.hash, size: pointer.size }
    }

    /// Its name in a folder or a bucket: 64 hex digits.
    pub fn name(&self) -> String {
        let parts =
            [&self.log.as_bytes()[..], self.owner.as_bytes(), &self.hash, &self.size.to_be_bytes()];
        hex::encode(blake3::derive_key("ampoule 1 blob name", &parts.concat()))
    }

    /// The length of its plaintext.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// How many parts it has. They are the pieces from 0, and the manifest is the piece that follows them.
    pub fn parts(&self) -> u32 {
        parts_in(self.size)
    }

    /// Where a piece lies in a file that has them all in order.
    pub fn span(&self, piece: u32) -> Range<u64> {
        let (parts, piece) = (u64::from(self.parts()), u64::from(piece));
        let parts_end = self.size + parts * TAG_LEN;
        if piece < parts {
            piece * Self::MAX_PIECE_LEN..parts_end.min((piece + 1) * Self::MAX_PIECE_LEN)
        } else {
            parts_end..parts_end + parts * HASH_LEN as u64
        }
    }

    /// The length of all its pieces.
    pub(crate) fn stored_len(&self) -> u64 {
        self.span(self.parts()).end
    }

    /// Whether its size is possible. Check that of one from the network before anything else.
    pub(crate) fn is_valid(&self) -> bool {
        self.size <= MAX_ATTACHMENT_LEN
    }

    /// The key of its row among those under `prefix`.
    pub(crate) fn row(&self, prefix: &[u8]) -> Vec<u8> {
        [prefix, self.name().as_bytes()].concat()
    }

    fn piece_len(&self, piece: u32) -> usize {
        let span = self.span(piece);
        (span.end - span.start) as usize
    }
}

impl Manifest {
    pub(crate) fn verify(blob: &Blob, bytes: Bytes) -> Result<Self> {
        let is_sound =
            bytes.len() == blob.piece_len(blob.parts()) && hash_of(&bytes, blob.size) == blob.hash;
        if is_sound { Ok(Self(bytes)) } else { Err(altered()) }
    }

    /// Fails unless `sealed` is that part.
    pub(crate) fn check(&self, blob: &Blob, part: u32, sealed: &[u8]) -> Result<()> {
        let listed = self.0.as_chunks::<HASH_LEN>().0.get(part as usize);
        let is_sound = sealed.len() == blob.piece_len(part)
            && listed.is_some_and(|listed| blake3::hash(sealed) == *listed);
        if is_sound { Ok(()) } else { Err(altered()) }
    }
}

/// Whether a transfer that failed with this error would fail again, and so is not worth retrying.
pub fn is_lasting(error: &crate::Error) -> bool {
    use ErrorKind::{BadAttachment, MissingAttachment, NotPermitted, Refused};
    matches!(error.kind(), BadAttachment | MissingAttachment | NotPermitted | Refused)
}

/// An empty blob has one empty part.
fn parts_in(size: u64) -> u32 {
    size.div_ceil(PART_LEN).max(1) as u32
}

fn hash_of(manifest: &[u8], size: u64) -> [u8; HASH_LEN] {
    let mut hasher = blake3::Hasher::new_derive_key("ampoule 1 blob hash");
    hasher.update(&size.to_be_bytes()).update(manifest).finalize().into()
}

fn altered() -> crate::Error {
    ErrorKind::BadAttachment.because("its data has been altered, cut short or swapped")
}
