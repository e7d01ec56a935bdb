//! A device's copy of a blob: one file with the pieces in order, any of which may be missing.
//!
//! Nothing records which pieces are there. A piece is there if its hash is right, so the file needs no sync, and a copy
//! that a crash or the disk has damaged is mended by the next download.

use std::io::{self, Cursor, Read, Seek, SeekFrom, Write};

use ampoule_journal::Secret;

use super::seal::PartCipher;
use super::{Blob, Manifest};
use crate::{Error, ErrorKind, Result};

/// A blob's file on a device.
pub struct LocalCopy<F> {
    pub(super) blob: Blob,
    file: F,
    pub(super) manifest: Option<Manifest>,
}

/// The plaintext of a copy that is whole.
pub struct Plaintext<F> {
    copy: LocalCopy<F>,
    cipher: PartCipher,
    next_part: u32,
    opened: Cursor<Vec<u8>>,
}

impl<F: Read + Write + Seek> LocalCopy<F> {
    /// The file may be empty.
    pub fn open(blob: Blob, file: F) -> Result<Self> {
        let mut copy = Self { blob, file, manifest: None };
        let manifest = copy.read(blob.parts())?;
        copy.manifest = manifest.and_then(|bytes| Manifest::verify(&blob, bytes.into()).ok());
        Ok(copy)
    }

    /// Reads its plaintext from the start.
    pub fn into_plaintext(self, key: &Secret) -> Plaintext<F> {
        Plaintext {
            copy: self,
            cipher: PartCipher::new(key),
            next_part: 0,
            opened: Cursor::default(),
        }
    }

    /// A sealed part, if it is here and sound.
    pub(super) fn part(&mut self, part: u32) -> Result<Option<Vec<u8>>> {
        let Some(manifest) = self.manifest.clone() else { return Ok(None) };
        Ok(self.read(part)?.filter(|sealed| manifest.check(&self.blob, part, sealed).is_ok()))
    }

    /// What the file has in a piece's place, unverified.
    pub(super) fn read(&mut self, piece: u32) -> Result<Option<Vec<u8>>> {
        let mut bytes = vec![0; self.blob.piece_len(piece)];
        let start = SeekFrom::Start(self.blob.span(piece).start);
        match self.file.seek(start).and_then(|_| self.file.read_exact(&mut bytes)) {
            Err(why) if why.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
            read => read.map(|()| Some(bytes)).map_err(Error::storage),
        }
    }

    pub(super) fn write(&mut self, piece: u32, bytes: &[u8]) -> Result<()> {
        let start = SeekFrom::Start(self.blob.span(piece).start);
        self.file.seek(start).and_then(|_| self.file.write_all(bytes)).map_err(Error::storage)
    }
}

impl<F: Read + Write + Seek> Plaintext<F> {
    fn open_next(&mut self) -> Result<()> {
        let sealed = self.copy.part(self.next_part)?.ok_or_else(lost)?;
        self.opened = Cursor::new(self.cipher.open(&self.copy.blob, self.next_part, sealed)?);
        self.next_part += 1;
        Ok(())
    }
}

impl<F: Read + Write + Seek> Read for Plaintext<F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let is_used_up = self.opened.position() == self.opened.get_ref().len() as u64;
        if is_used_up && self.next_part < self.copy.blob.parts() {
            self.open_next().map_err(io::Error::other)?;
        }
        self.opened.read(buffer)
    }
}

pub(super) fn lost() -> Error {
    ErrorKind::BadAttachment.because("this device's copy of it is damaged or gone")
}
