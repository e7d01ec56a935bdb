//! The relay's side of a transfer. It keeps nothing between connections but the pieces, so a transfer can go on at a
//! relay that has restarted, or at another on the same storage.

use std::ops::Range;
use std::pin::pin;

use ampoule_jose::Jws;
use bytes::Bytes;
use futures_util::future::{self, Either};
use futures_util::stream::{self, FuturesUnordered, StreamExt};

use super::wire::{REQUEST_TYPE, ROUND, Reply, receive_piece, send_piece};
use super::{Blob, BlobStore, Manifest, Operation, Pipe, Refusal, Request};
use crate::{Error, ErrorKind, RelayEngine, Result};

/// How many pieces of one transfer are read at a time, and how many written. Each takes 1 MiB of memory. A write waits for
/// the disk to sync, so it takes more of them to keep a fast link busy.
const MAX_READS: usize = 4;
const MAX_WRITES: usize = 8;
/// How many are written at a time in a connection's first round. A device that connects again is asked for the parts that
/// are still being written, so a link that often breaks would send more of them twice.
const MAX_FIRST_WRITES: usize = 4;

/// The way from a transfer to the relay's engine.
pub trait RelayAccess {
    /// Runs `work` on the engine.
    fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut RelayEngine) -> Result<T> + Send + 'static,
    ) -> impl Future<Output = Result<T>>;
}

/// Why a transfer ends early.
enum Stop {
    Refusing(Refusal),
    Lost(Error),
}

/// Serves one connection. `challenge` must be random. It fails only if the connection does.
pub async fn serve(
    pipe: &mut impl Pipe,
    challenge: [u8; 32],
    relay: &impl RelayAccess,
    store: &impl BlobStore,
) -> Result<()> {
    match answer(pipe, challenge, relay, store).await {
        Ok(()) => Ok(()),
        Err(Stop::Refusing(refusal)) => Reply::Refused(refusal).send(pipe).await,
        Err(Stop::Lost(error)) => Err(error),
    }
}

/// Copies the pieces of a blob that `to` lacks, and verifies each.
pub async fn copy_blob(blob: Blob, from: &impl BlobStore, to: &impl BlobStore) -> Result<()> {
    let read =
        async |piece| from.get(blob, piece).await?.ok_or_else(|| Error::from(Refusal::Damaged));
    let (manifest, held) =
        (Manifest::verify(&blob, read(blob.parts()).await?)?, to.list(blob).await?);
    for part in (0..blob.parts()).filter(|part| !held.contains(part)) {
        let sealed = read(part).await?;
        manifest.check(&blob, part, &sealed)?;
        to.put(blob, part, sealed).await?;
    }
    to.put(blob, blob.parts(), manifest.0).await
}

async fn answer(
    pipe: &mut impl Pipe,
    challenge: [u8; 32],
    relay: &impl RelayAccess,
    store: &impl BlobStore,
) -> Result<(), Stop> {
    Reply::Challenge(challenge).send(pipe).await?;
    let request = authenticate(&pipe.receive().await?, challenge, pipe.binding());
    let request = request.ok_or(Refusal::NotPermitted)?;
    let (blob, operation) = (request.blob, request.operation.clone());
    let _permit =
        relay.with(move |engine| engine.admit_transfer(&request)).await.map_err(failed)??;
    pipe.trust_peer();
    match operation {
        Operation::Get { with_manifest, parts } => {
            send(pipe, store, blob, with_manifest, parts).await
        }
        Operation::Check => {
            let held = store.list(blob).await.map_err(failed)?;
            let is_whole = (0..=blob.parts()).all(|piece| held.contains(&piece));
            Ok(if is_whole { Reply::Ready } else { Reply::Refused(Refusal::Damaged) }
                .send(pipe)
                .await?)
        }
        Operation::Put { .. } => {
            let received = receive(pipe, store, blob).await;
            let is_whole = received.is_ok();
            if !relay.with(move |engine| engine.end_upload(blob, is_whole)).await.map_err(failed)? {
                // It was deleted meanwhile, and pieces may have been stored since.
                store.delete(blob).await.map_err(failed)?;
                return Err(Refusal::Deleted.into());
            }
            received?;
            Ok(Reply::Stored.send(pipe).await?)
        }
    }
}

/// The request, if the key that it names has signed it for this connection.
fn authenticate(signed: &[u8], challenge: [u8; 32], binding: Option<[u8; 32]>) -> Option<Request> {
    let jws = Jws::parse(str::from_utf8(signed).ok()?).ok()?;
    let request: Request = rmp_serde::from_slice(jws.unverified_payload()).ok()?;
    let is_sound = jws.header().text("typ") == Some(REQUEST_TYPE)
        && request.challenge == challenge
        && (request.binding.is_none() || request.binding == binding)
        && request.blob.is_valid()
        && jws.verify(&request.key).is_ok();
    is_sound.then_some(request)
}

async fn send(
    pipe: &mut impl Pipe,
    store: &impl BlobStore,
    blob: Blob,
    with_manifest: bool,
    parts: Range<u32>,
) -> Result<(), Stop> {
    Reply::Ready.send(pipe).await?;
    let pieces = with_manifest
        .then_some(blob.parts())
        .into_iter()
        .chain(parts.start..parts.end.min(blob.parts()));
    let read = move |piece| async move { (piece, store.get(blob, piece).await) };
    let mut pieces = stream::iter(pieces).map(read).buffered(MAX_READS);
    while let Some((piece, bytes)) = pieces.next().await {
        let bytes = bytes.map_err(failed)?.filter(|bytes| bytes.len() == blob.piece_len(piece));
        let bytes = bytes.ok_or(Refusal::Damaged)?;
        Reply::Piece.send(pipe).await?;
        send_piece(pipe, bytes).await?;
    }
    Ok(())
}

async fn receive(pipe: &mut impl Pipe, store: &impl BlobStore, blob: Blob) -> Result<(), Stop> {
    let held = store.list(blob).await.map_err(failed)?;
    let wanted: Vec<_> = (0..blob.parts()).filter(|part| !held.contains(part)).collect();
    Reply::Wanted(wanted.clone()).send(pipe).await?;
    let manifest = Manifest::verify(&blob, receive_piece(pipe, &blob, blob.parts()).await?.into())?;
    for (number, round) in wanted.chunks(ROUND).enumerate() {
        let max_writes = if number == 0 { MAX_FIRST_WRITES } else { MAX_WRITES };
        receive_round(pipe, store, (blob, &manifest), round, max_writes).await?;
        Reply::Taken.send(pipe).await?;
    }
    store.put(blob, blob.parts(), manifest.0).await.map_err(failed)
}

/// Reads the whole round even if a part is refused, since the peer reads no reply before it has sent that. What arrived
/// before the connection broke is stored.
async fn receive_round(
    pipe: &mut impl Pipe,
    store: &impl BlobStore,
    (blob, manifest): (Blob, &Manifest),
    round: &[u32],
    max_writes: usize,
) -> Result<(), Stop> {
    let (mut storing, mut outcome) = (FuturesUnordered::new(), Ok(()));
    for &part in round {
        let mut arrival = pin!(receive_piece(pipe, &blob, part));
        let sealed = loop {
            let stored = match storing.len() {
                0 => break arrival.await,
                writes if writes >= max_writes => storing.next().await,
                _ => match future::select(storing.next(), &mut arrival).await {
                    Either::Left((stored, _)) => stored,
                    Either::Right((sealed, _)) => break sealed,
                },
            };
            outcome = outcome.and(stored.unwrap_or(Ok(())));
        };
        match sealed {
            Ok(sealed) => storing.push(keep(store, (blob, manifest), part, sealed.into())),
            Err(error) => {
                outcome = Err(error.into());
                break;
            }
        }
    }
    while let Some(stored) = storing.next().await {
        outcome = outcome.and(stored);
    }
    outcome
}

async fn keep(
    store: &impl BlobStore,
    (blob, manifest): (Blob, &Manifest),
    part: u32,
    sealed: Bytes,
) -> Result<(), Stop> {
    manifest.check(&blob, part, &sealed)?;
    store.put(blob, part, sealed).await.map_err(failed)
}

/// The relay's own storage has failed. Its operator is told why, and the peer only that it has.
fn failed(error: Error) -> Stop {
    tracing::error!("a transfer has failed: {error}");
    Refusal::Failed.into()
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refusing(refusal)
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        match error.kind() {
            ErrorKind::BadAttachment => Self::Refusing(Refusal::Altered),
            _ => Self::Lost(error),
        }
    }
}
