//! The side that asks: uploading and downloading, over as many connections as it takes.

use std::io::{Read, Seek, Write};
use std::ops::Range;
use std::time::Duration;

use ampoule_jose::{Jws, Object, PrivateKey, Thumbprint};
use ampoule_journal::Secret;
use bytes::Bytes;

use super::copy::lost;
use super::seal::PartCipher;
use super::wire::{REQUEST_TYPE, ROUND, Reply, out_of_turn, receive_piece, send_piece};
use super::{Blob, BlobStore, LocalCopy, Manifest, Network, Operation, PART_LEN, Pipe, Request};
use crate::table::encode;
use crate::{Error, ErrorKind, Result};

/// The pause before the first new attempt. It doubles with each attempt that moves nothing.
const FIRST_PAUSE: Duration = Duration::from_millis(50);

/// How many attempts in a row may move nothing. Their pauses come to 13 seconds, in which a relay can restart.
const MAX_IDLE_ATTEMPTS: u32 = 8;

/// Who asks for a transfer.
#[derive(Clone)]
pub struct TransferKey {
    pub(crate) identity: String,
    pub(crate) key: PrivateKey,
    pub(crate) organisation: Thumbprint,
}

/// Makes transfers. If a connection breaks, it goes on from the last whole part on a new one.
pub struct Client<N> {
    network: N,
    key: TransferKey,
    /// How many attempts have failed since the last that moved a part. It is `None` until the relay has answered, so
    /// that a device which is offline fails at once.
    idle_attempts: Option<u32>,
}

/// The pieces of one blob as they arrive, verified.
struct Download<'a, N: Network> {
    client: &'a mut Client<N>,
    blob: Blob,
    manifest: Option<Manifest>,
    parts: Range<u32>,
    pipe: Option<N::Pipe>,
}

impl<N: Network> Client<N> {
    /// Connects to nothing yet.
    pub fn new(network: N, key: TransferKey) -> Self {
        Self { network, key, idle_attempts: None }
    }

    /// Sends the parts that the relay lacks, and returns once it has all durably. `progress` is told how many bytes
    /// of plaintext are done.
    pub async fn upload(
        &mut self,
        copy: &mut LocalCopy<impl Read + Write + Seek>,
        is_temporary: bool,
        mut progress: impl FnMut(u64),
    ) -> Result<()> {
        let mut fewest_wanted = usize::MAX;
        loop {
            match self.try_upload(copy, is_temporary, &mut fewest_wanted, &mut progress).await {
                Ok(()) => return Ok(()),
                Err(error) => self.wait_to_retry(error).await?,
            }
        }
    }

    /// Writes a range of the plaintext to `out`: from the copy as far as that has it, and otherwise from the relay. Each
    /// part is verified before any of it is written. `progress` is told how many bytes have been written.
    pub async fn read(
        &mut self,
        (copy, key): (&mut LocalCopy<impl Read + Write + Seek>, &Secret),
        range: Range<u64>,
        out: &mut impl Write,
        mut progress: impl FnMut(u64),
    ) -> Result<()> {
        let (blob, cipher) = (copy.blob, PartCipher::new(key));
        let (start, end) = (range.start.min(blob.size), range.end.min(blob.size));
        let unwritable =
            |why| ErrorKind::File.because(format!("cannot write the file: {why}")).caused_by(why);
        let take = |part: u32, sealed| {
            let (plain, offset) = (cipher.open(&blob, part, sealed)?, u64::from(part) * PART_LEN);
            let (from, to) = (start.saturating_sub(offset), PART_LEN.min(end - offset));
            out.write_all(&plain[from as usize..to as usize]).map_err(unwritable)?;
            progress(offset + to - start);
            Ok(())
        };
        if start < end {
            let parts = (start / PART_LEN) as u32..end.div_ceil(PART_LEN) as u32;
            self.each_part(copy, parts, false, take).await?;
        }
        out.flush().map_err(unwritable)
    }

    /// Makes a copy whole. `progress` is told how many bytes of plaintext are there.
    pub async fn fetch(
        &mut self,
        copy: &mut LocalCopy<impl Read + Write + Seek>,
        mut progress: impl FnMut(u64),
    ) -> Result<()> {
        let blob = copy.blob;
        self.each_part(copy, 0..blob.parts(), true, |part, _| {
            progress(blob.size.min((u64::from(part) + 1) * PART_LEN));
            Ok(())
        })
        .await
    }

    /// Gives `take` each piece, the manifest first.
    pub async fn each_piece(
        &mut self,
        copy: &mut LocalCopy<impl Read + Write + Seek>,
        mut take: impl FnMut(u32, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let parts = copy.blob.parts();
        self.each_part(copy, 0..1, false, |_, _| Ok(())).await?;
        take(parts, &copy.manifest.as_ref().ok_or_else(lost)?.0)?;
        self.each_part(copy, 0..parts, false, |part, sealed| take(part, &sealed)).await
    }

    /// Copies the pieces that a mirror's `store` lacks.
    pub async fn replicate(&mut self, blob: Blob, store: &impl BlobStore) -> Result<()> {
        let held = store.list(blob).await?;
        let first = (0..blob.parts()).find(|part| !held.contains(part)).unwrap_or(blob.parts());
        let mut download =
            Download { client: self, blob, manifest: None, parts: first..blob.parts(), pipe: None };
        while let Some((piece, bytes)) = download.next().await? {
            store.put(blob, piece, bytes.into()).await?;
        }
        Ok(())
    }

    /// Fails unless the relay has every piece of a blob, and would serve it.
    pub async fn check(&mut self, blob: Blob) -> Result<()> {
        Reply::Ready.expect(&mut self.ask(blob, Operation::Check).await?).await
    }

    /// Gives `take` these parts in order, and adds those that it fetches to the copy. Unless `must_keep` is set, a
    /// full disk does not stop it.
    async fn each_part(
        &mut self,
        copy: &mut LocalCopy<impl Read + Write + Seek>,
        mut parts: Range<u32>,
        must_keep: bool,
        mut take: impl FnMut(u32, Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        while !parts.is_empty()
            && let Some(sealed) = copy.part(parts.start)?
        {
            take(parts.start, sealed)?;
            parts.start += 1;
        }
        let (blob, manifest) = (copy.blob, copy.manifest.clone());
        let mut download = Download { client: self, blob, manifest, parts, pipe: None };
        while let Some((piece, bytes)) = download.next().await? {
            copy.write(piece, &bytes)
                .or_else(|error| if must_keep { Err(error) } else { Ok(()) })?;
            if piece == blob.parts() {
                copy.manifest.clone_from(&download.manifest);
            } else {
                take(piece, bytes)?;
            }
        }
        Ok(())
    }

    async fn try_upload(
        &mut self,
        copy: &mut LocalCopy<impl Read + Write + Seek>,
        is_temporary: bool,
        fewest_wanted: &mut usize,
        progress: &mut impl FnMut(u64),
    ) -> Result<()> {
        let (blob, manifest) = (copy.blob, copy.manifest.clone().ok_or_else(lost)?);
        let pipe = &mut self.ask(blob, Operation::Put { is_temporary }).await?;
        let wanted = match Reply::receive(pipe).await? {
            Reply::Wanted(parts)
                if parts.is_sorted_by(|a, b| a < b) && parts.last() < Some(&blob.parts()) =>
            {
                parts
            }
            _ => return Err(out_of_turn()),
        };
        if wanted.len() < *fewest_wanted {
            (*fewest_wanted, self.idle_attempts) = (wanted.len(), Some(0));
        }
        send_piece(pipe, manifest.0).await?;
        let mut done = u64::from(blob.parts()) - wanted.len() as u64;
        for round in wanted.chunks(ROUND) {
            for &part in round {
                // The relay verifies it.
                send_piece(pipe, copy.read(part)?.ok_or_else(lost)?.into()).await?;
                done += 1;
                progress(blob.size.min(done * PART_LEN));
            }
            Reply::Taken.expect(pipe).await?;
        }
        Reply::Stored.expect(pipe).await
    }

    async fn ask(&mut self, blob: Blob, operation: Operation) -> Result<N::Pipe> {
        let mut pipe = self.network.dial().await?;
        self.idle_attempts.get_or_insert(0);
        let Reply::Challenge(challenge) = Reply::receive(&mut pipe).await? else {
            return Err(out_of_turn());
        };
        let TransferKey { identity, key, organisation } = &self.key;
        let request = Request {
            identity: identity.clone(),
            key: key.public(),
            organisation: *organisation,
            challenge,
            binding: pipe.binding(),
            blob,
            operation,
        };
        let signed = Jws::sign(Object::new().with("typ", REQUEST_TYPE), &encode(&request)?, key);
        pipe.send(signed.into()).await.map(|()| pipe)
    }

    /// Pauses before another attempt, or gives `error` back if there is to be none.
    async fn wait_to_retry(&mut self, error: Error) -> Result<()> {
        match self.idle_attempts.as_mut().filter(|_| error.kind() == ErrorKind::Unreachable) {
            Some(attempts) if *attempts < MAX_IDLE_ATTEMPTS => {
                self.network.pause(FIRST_PAUSE * (1 << *attempts)).await;
                *attempts += 1;
                Ok(())
            }
            _ => Err(error),
        }
    }
}

impl<N: Network> Download<'_, N> {
    /// The manifest if that is not known, and then each part.
    async fn next(&mut self) -> Result<Option<(u32, Vec<u8>)>> {
        while self.manifest.is_none() || !self.parts.is_empty() {
            match self.try_next().await {
                Ok(piece) => {
                    self.client.idle_attempts = Some(0);
                    return Ok(Some(piece));
                }
                Err(error) => self.client.wait_to_retry(error).await?,
            }
        }
        Ok(None)
    }

    async fn try_next(&mut self) -> Result<(u32, Vec<u8>)> {
        let mut pipe = match self.pipe.take() {
            Some(pipe) => pipe,
            None => {
                let operation = Operation::Get {
                    with_manifest: self.manifest.is_none(),
                    parts: self.parts.clone(),
                };
                let mut pipe = self.client.ask(self.blob, operation).await?;
                Reply::Ready.expect(&mut pipe).await.map(|()| pipe)?
            }
        };
        let piece = if self.manifest.is_some() { self.parts.start } else { self.blob.parts() };
        Reply::Piece.expect(&mut pipe).await?;
        let bytes = receive_piece(&mut pipe, &self.blob, piece).await?;
        match &self.manifest {
            Some(manifest) => {
                manifest.check(&self.blob, piece, &bytes)?;
                self.parts.start += 1;
            }
            None => {
                self.manifest = Some(Manifest::verify(&self.blob, Bytes::copy_from_slice(&bytes))?)
            }
        }
        self.pipe = Some(pipe);
        Ok((piece, bytes))
    }
}
