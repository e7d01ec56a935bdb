//! Encrypting a file in place, with XTS-AES-256 (IEEE 1619) on sectors of 4 KiB.
//!
//! As in disk encryption, each byte keeps its offset, and a write that is torn spoils nothing beside it. So all that redb
//! assumes of a file still holds. It hides the contents, and does not authenticate them. A sector of zeros stands for itself,
//! since that is what a hole in a file reads as.

use std::io::{self, Read, Seek, SeekFrom};
use std::sync::Arc;

use ampoule_journal::Secret;
use redb::{BackendError, StorageBackend};

use super::xts::Xts;

/// The length of a sector. That of an encrypted file is a multiple of it.
pub const SECTOR_LEN: usize = 4096;

type Result<T, E = BackendError> = std::result::Result<T, E>;

/// The cipher of one file.
#[derive(Clone)]
pub struct SectorCipher(Arc<Xts>);

/// A backend for redb that encrypts what it passes to another.
pub struct EncryptedBackend<B> {
    inner: B,
    cipher: SectorCipher,
}

/// Reads the plaintext of an encrypted file.
pub struct SectorReader<F> {
    inner: F,
    cipher: SectorCipher,
    position: u64,
}

impl SectorCipher {
    pub(super) fn new(key: &Secret) -> Self {
        let [data, tweak] =
            ["ampoule 1 sector data", "ampoule 1 sector tweak"].map(|label| key.derive(label));
        Self(Arc::new(Xts::new(&data, &tweak)))
    }

    /// Encrypts the whole sectors in `bytes`, which start at a sector's `offset`.
    pub fn encrypt(&self, offset: u64, bytes: &mut [u8]) {
        for (number, sector) in sectors(offset, bytes) {
            self.0.encrypt(number, sector);
        }
    }

    /// Undoes [`encrypt`](Self::encrypt).
    pub fn decrypt(&self, offset: u64, bytes: &mut [u8]) {
        for (number, sector) in sectors(offset, bytes).filter(|(_, it)| **it != [0; SECTOR_LEN]) {
            self.0.decrypt(number, sector);
        }
    }

    /// Fills `out` with the plaintext from `offset` on. `read` does the same with whole sectors of ciphertext.
    fn read<E>(
        &self,
        offset: u64,
        out: &mut [u8],
        read: impl FnOnce(u64, &mut [u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let (start, skipped, len) = cover(offset, out.len());
        if len == out.len() {
            return read(start, out).map(|()| self.decrypt(start, out));
        }
        let mut whole = vec![0; len];
        read(start, &mut whole)?;
        self.decrypt(start, &mut whole);
        out.copy_from_slice(&whole[skipped..][..out.len()]);
        Ok(())
    }
}

impl<B> EncryptedBackend<B> {
    /// One that keeps its ciphertext in `inner`.
    pub fn new(inner: B, cipher: SectorCipher) -> Self {
        Self { inner, cipher }
    }
}

impl<B> std::fmt::Debug for EncryptedBackend<B> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("EncryptedBackend")
    }
}

impl<B: StorageBackend> StorageBackend for EncryptedBackend<B> {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.cipher.read(offset, out, |offset, out| self.inner.read(offset, out))
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<()> {
        let (start, skipped, len) = cover(offset, data.len());
        let mut whole = vec![0; len];
        if len > data.len() {
            self.read(start, &mut whole)?;
        }
        whole[skipped..][..data.len()].copy_from_slice(data);
        self.cipher.encrypt(start, &mut whole);
        self.inner.write(start, &whole)
    }

    fn set_len(&self, len: u64) -> Result<()> {
        self.inner.set_len(len)
    }

    fn len(&self) -> Result<u64> {
        self.inner.len()
    }

    fn sync_data(&self) -> Result<()> {
        self.inner.sync_data()
    }

    fn close(&self) -> Result<()> {
        self.inner.close()
    }

    crate::delegate_locks!(inner);
}

impl<F> SectorReader<F> {
    /// One that starts at the beginning of `inner`.
    pub fn new(inner: F, cipher: SectorCipher) -> Self {
        Self { inner, cipher, position: 0 }
    }
}

impl<F: Read + Seek> Read for SectorReader<F> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let (end, ..) = cover(self.inner.seek(SeekFrom::End(0))?, 0);
        let len = end.saturating_sub(self.position).min(out.len() as u64) as usize;
        if len > 0 {
            self.cipher.read(self.position, &mut out[..len], |offset, out| {
                self.inner.seek(SeekFrom::Start(offset)).and_then(|_| self.inner.read_exact(out))
            })?;
        }
        self.position += len as u64;
        Ok(len)
    }
}

impl<F: Seek> Seek for SectorReader<F> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.inner.seek(SeekFrom::Start(self.position))?;
        self.position = self.inner.seek(to)?;
        Ok(self.position)
    }
}

/// Each whole sector with its number.
fn sectors(offset: u64, bytes: &mut [u8]) -> impl Iterator<Item = (u128, &mut [u8; SECTOR_LEN])> {
    (u128::from(offset / SECTOR_LEN as u64)..).zip(bytes.as_chunks_mut().0)
}

/// The sectors that a span lies in: their offset, how many bytes of them come before the span, and their length.
fn cover(offset: u64, len: usize) -> (u64, usize, usize) {
    let skipped = (offset % SECTOR_LEN as u64) as usize;
    (offset - skipped as u64, skipped, (skipped + len).next_multiple_of(SECTOR_LEN))
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};
    use redb::backends::InMemoryBackend;

    use super::*;

    #[test]
    fn any_span_reads_back_as_written_and_what_was_never_written_as_zeros() {
        let rng = &mut StdRng::seed_from_u64(1);
        let cipher = SectorCipher::new(&Secret::generate(rng));
        let backend = EncryptedBackend::new(InMemoryBackend::new(), cipher.clone());
        let mut expected = vec![0; 40 * SECTOR_LEN];
        backend.set_len(expected.len() as u64).unwrap();
        for _ in 0..60 {
            let [written, read] = [(); 2].map(|()| {
                let start =
                    rng.random_range(0..35) * SECTOR_LEN + [0, 1, 4095][rng.random_range(0..3)];
                start..start + [1, 320, 4096, 8192, 9000][rng.random_range(0..5)]
            });
            expected[written.clone()].fill(rng.random_range(1..=255));
            backend.write(written.start as u64, &expected[written]).unwrap();
            let mut found = vec![1; read.len()];
            backend.read(read.start as u64, &mut found).unwrap();
            assert!(found == expected[read]);
        }
        let (mut stored, mut found) = (vec![0; expected.len()], Vec::new());
        backend.inner.read(0, &mut stored).unwrap();
        let mut blocks: Vec<_> =
            stored.as_chunks::<16>().0.iter().filter(|it| **it != [0; 16]).collect();
        blocks.sort();
        assert!(blocks.windows(2).all(|pair| pair[0] != pair[1]), "equal blocks show");
        SectorReader::new(io::Cursor::new(stored), cipher).read_to_end(&mut found).unwrap();
        assert!(found == expected);
    }
}
