//! Encrypting a blob a part at a time, and opening one part.

use std::io::{self, Read, Write};

use aead_stream::{NewStream, StreamBE32, StreamPrimitive};
use aes_gcm::{Aes256Gcm, KeyInit};
use ampoule_journal::Secret;
use zeroize::Zeroizing;

use super::{Blob, PART_LEN, Pointer, hash_of};
use crate::{Error, ErrorKind, MAX_ATTACHMENT_LEN, Result};

/// Encrypts data of any length into a file that has the blob's pieces in order.
pub struct Sealer<W> {
    out: W,
    key: Secret,
    cipher: PartCipher,
    /// The plaintext of the next part. It is sealed once it is known whether more follows.
    part: Zeroizing<Vec<u8>>,
    manifest: Vec<u8>,
    sealed_parts: u32,
}

pub(super) struct PartCipher(StreamBE32<Aes256Gcm>);

impl<W: Write> Sealer<W> {
    /// `key` must be fresh.
    pub fn new(key: Secret, out: W) -> Self {
        let part = Zeroizing::new(Vec::with_capacity(Blob::MAX_PIECE_LEN as usize));
        Self {
            out,
            cipher: PartCipher::new(&key),
            key,
            part,
            manifest: Vec::new(),
            sealed_parts: 0,
        }
    }

    /// Adds all of `data`. It calls `progress` after each part with the length so far, and stops if that fails.
    pub fn add(
        &mut self,
        mut data: impl Read,
        mut progress: impl FnMut(u64) -> Result<()>,
    ) -> Result<()> {
        let unreadable =
            |why| ErrorKind::File.because(format!("cannot read the file: {why}")).caused_by(why);
        loop {
            let room = PART_LEN - self.part.len() as u64;
            (&mut data).take(room).read_to_end(&mut self.part).map_err(unreadable)?;
            if (self.part.len() as u64) < PART_LEN {
                return Ok(());
            }
            let mut next = [0];
            match data.read_exact(&mut next) {
                Err(why) if why.kind() == io::ErrorKind::UnexpectedEof => return Ok(()),
                read => read.map_err(unreadable)?,
            }
            if self.len() >= MAX_ATTACHMENT_LEN {
                return Err(ampoule_conversation::Error::AttachmentTooLarge.into());
            }
            self.seal_part(false)?;
            self.part.extend(next);
            progress(self.len())?;
        }
    }

    /// Writes the last part and the manifest.
    pub fn finish(mut self) -> Result<Pointer> {
        let size = self.len();
        self.seal_part(true)?;
        self.out
            .write_all(&self.manifest)
            .and_then(|()| self.out.flush())
            .map_err(Error::storage)?;
        Ok(Pointer { key: self.key, hash: hash_of(&self.manifest, size), size })
    }

    fn len(&self) -> u64 {
        u64::from(self.sealed_parts) * PART_LEN + self.part.len() as u64
    }

    fn seal_part(&mut self, is_last: bool) -> Result<()> {
        let sealed =
            self.cipher.0.encrypt_in_place(self.sealed_parts, is_last, &[], &mut *self.part);
        sealed.map_err(|_| Error::storage("a part cannot be encrypted"))?;
        self.manifest.extend(blake3::hash(&self.part).as_bytes());
        self.out.write_all(&self.part).map_err(Error::storage)?;
        self.part.clear();
        self.sealed_parts += 1;
        Ok(())
    }
}

impl PartCipher {
    /// The key encrypts one blob, so the nonces need no prefix of their own.
    pub(super) fn new(key: &Secret) -> Self {
        Self(StreamBE32::from_aead(Aes256Gcm::new(key.expose().into()), &Default::default()))
    }

    /// Decrypts a part whose hash has been verified. If that fails, the sender has made a bad blob.
    pub(super) fn open(&self, blob: &Blob, part: u32, mut sealed: Vec<u8>) -> Result<Vec<u8>> {
        let opened = self.0.decrypt_in_place(part, part + 1 == blob.parts(), &[], &mut sealed);
        opened.map_err(|_| ErrorKind::BadAttachment.because("it does not open with its key"))?;
        Ok(sealed)
    }
}
