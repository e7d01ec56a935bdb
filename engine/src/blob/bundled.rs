//! Reading the blobs of a bundle without a device, and so without their keys.
//!
//! A bundle has each blob as a run of pieces: the manifest, and then the parts in order.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;

use bytes::Bytes;

use super::{Blob, BlobStore, HASH_LEN, Manifest, RelayAccess, TAG_LEN, hash_of, parts_in};
use crate::bundle::{BundleReader, Chunk};
use crate::index::log_of;
use crate::{MessagePath, Result};

/// The sound pieces of some blobs in a bundle.
pub struct BundledPieces<'a> {
    reader: BundleReader<'a>,
    wanted: &'a BTreeMap<MessagePath, Blob>,
    /// The run that is being read, and its next part.
    run: Option<(MessagePath, Manifest, u32)>,
}

/// A verified piece of a message's attachment.
pub struct BundledPiece {
    /// The message.
    pub path: MessagePath,
    /// Its attachment.
    pub blob: Blob,
    /// Which piece of that it is.
    pub number: u32,
    /// The piece.
    pub bytes: Vec<u8>,
}

/// As much as has been read of a blob whose name is not known yet.
struct Run {
    path: MessagePath,
    manifest: Vec<u8>,
    next_part: u32,
    /// The length of the plaintext so far.
    size: u64,
}

impl<'a> BundledPieces<'a> {
    /// It fails unless `input` is a bundle.
    pub fn start(input: &'a mut dyn Read, wanted: &'a BTreeMap<MessagePath, Blob>) -> Result<Self> {
        Ok(Self { reader: BundleReader::start(input)?, wanted, run: None })
    }

    /// The next piece. A run ends early where the bundle is damaged.
    pub fn next_piece(&mut self) -> Result<Option<BundledPiece>> {
        while let Some(chunk) = self.reader.next_chunk()? {
            let Chunk::Piece(path, number, bytes) = chunk else { continue };
            let Some(&blob) = self.wanted.get(&path) else { continue };
            self.run = match self.run.take().filter(|(of, _, next)| (*of, *next) == (path, number))
            {
                _ if number == blob.parts() => {
                    let manifest = Manifest::verify(&blob, Bytes::copy_from_slice(&bytes));
                    manifest.ok().map(|manifest| (path, manifest, 0))
                }
                Some((_, manifest, _)) if manifest.check(&blob, number, &bytes).is_ok() => {
                    Some((path, manifest, number + 1))
                }
                _ => None,
            };
            if self.run.is_some() {
                return Ok(Some(BundledPiece { path, blob, number, bytes }));
            }
        }
        Ok(None)
    }
}

impl BundledPiece {
    /// Whether its blob is whole with it.
    pub fn is_last(&self) -> bool {
        self.number + 1 == self.blob.parts()
    }
}

/// The blobs that a bundle has whole. A blob's name follows from its manifest and the length of its parts.
pub fn blobs_in(input: &mut dyn Read) -> Result<BTreeMap<MessagePath, Blob>> {
    let (mut reader, mut blobs) = (BundleReader::start(input)?, BTreeMap::new());
    let mut run = None::<Run>;
    while let Some(chunk) = reader.next_chunk()? {
        let Chunk::Piece(path, number, bytes) = chunk else { continue };
        let Some(mut it) = run.take().filter(|it| (it.path, it.next_part) == (path, number)) else {
            let is_manifest = bytes.len() as u64 == u64::from(number) * HASH_LEN as u64;
            run = is_manifest.then_some(Run { path, manifest: bytes, next_part: 0, size: 0 });
            continue;
        };
        let (hashes, len) = (it.manifest.as_chunks::<HASH_LEN>().0, bytes.len() as u64);
        if len < TAG_LEN || hashes.get(number as usize).is_none_or(|it| blake3::hash(&bytes) != *it)
        {
            continue;
        }
        (it.next_part, it.size) = (number + 1, it.size + len - TAG_LEN);
        if (it.next_part as usize) < hashes.len() {
            run = Some(it).filter(|_| len == Blob::MAX_PIECE_LEN);
        } else if parts_in(it.size) == it.next_part {
            let (log, owner) = (log_of(path.group), path.message.sender);
            let hash = hash_of(&it.manifest, it.size);
            blobs.insert(path, Blob { log, owner, hash, size: it.size });
        }
    }
    blobs.retain(|_, blob| blob.is_valid());
    Ok(blobs)
}

/// Gives a relay what it lacks of these blobs, and returns how many of them that has made whole.
pub async fn restore(
    mut pieces: BundledPieces<'_>,
    relay: &impl RelayAccess,
    store: &impl BlobStore,
) -> Result<u64> {
    let (mut restored, mut lacking) = (0, None::<(Vec<u8>, BTreeSet<u32>)>);
    while let Some(piece) = pieces.next_piece()? {
        let (is_last, BundledPiece { blob, number, bytes, .. }) = (piece.is_last(), piece);
        if number == blob.parts() {
            let is_wanted = relay.with(move |engine| engine.begin_restore(blob)).await?;
            lacking = if is_wanted { Some((bytes, store.list(blob).await?)) } else { None };
            continue;
        }
        if lacking.as_ref().is_some_and(|(_, held)| !held.contains(&number)) {
            store.put(blob, number, bytes.into()).await?;
        }
        if let Some((manifest, held)) = lacking.take_if(|_| is_last) {
            store.put(blob, blob.parts(), manifest.into()).await?;
            match relay.with(move |engine| engine.end_upload(blob, true)).await? {
                true => restored += u64::from(held.len() <= blob.parts() as usize),
                // It was deleted meanwhile, and pieces may have been stored since.
                false => store.delete(blob).await?,
            }
        }
    }
    Ok(restored)
}
