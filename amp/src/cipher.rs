//! The two suites behind one interface.

use aes_gcm::Aes256Gcm;
use aes_gcm::aead::{AeadInOut, KeyInit};
use ampoule_journal::{Malformed, NONCE_LEN, Suite, TAG_LEN};
use chacha20poly1305::ChaCha20Poly1305;
use rand_core::CryptoRng;
use zeroize::Zeroizing;

/// An AEAD with its key. The key schedule is zeroed on drop.
pub struct Cipher(Keyed);

#[expect(clippy::large_enum_variant, reason = "one is made per message, and a box would show")]
enum Keyed {
    Aes(Aes256Gcm),
    ChaCha(ChaCha20Poly1305),
}

impl Cipher {
    /// Keys the cipher of `suite`.
    #[inline]
    pub fn new(suite: Suite, key: &[u8; 32]) -> Self {
        Self(match suite {
            Suite::ChaCha20Poly1305 => Keyed::ChaCha(ChaCha20Poly1305::new(key.into())),
            Suite::Aes256Gcm => Keyed::Aes(Aes256Gcm::new(key.into())),
        })
    }

    /// Encrypts `buffer` in place and returns the tag. It fails only past 64 GiB.
    #[inline]
    pub fn seal(
        &self,
        nonce: &[u8; NONCE_LEN],
        aad: &[u8],
        buffer: &mut [u8],
    ) -> Result<[u8; TAG_LEN], Malformed> {
        let tag = match &self.0 {
            Keyed::Aes(aead) => aead.encrypt_inout_detached(nonce.into(), aad, buffer.into()),
            Keyed::ChaCha(aead) => aead.encrypt_inout_detached(nonce.into(), aad, buffer.into()),
        };
        tag.map(Into::into).map_err(|_| Malformed::TooLarge)
    }

    /// Decrypts `buffer` in place. If this returns `false`, `buffer` holds nothing of use.
    #[inline]
    #[must_use]
    pub fn open(
        &self,
        nonce: &[u8; NONCE_LEN],
        aad: &[u8],
        buffer: &mut [u8],
        tag: &[u8; TAG_LEN],
    ) -> bool {
        let (nonce, buffer, tag) = (nonce.into(), buffer.into(), tag.into());
        match &self.0 {
            Keyed::Aes(aead) => aead.decrypt_inout_detached(nonce, aad, buffer, tag).is_ok(),
            Keyed::ChaCha(aead) => aead.decrypt_inout_detached(nonce, aad, buffer, tag).is_ok(),
        }
    }

    /// Appends `nonce ‖ ciphertext ‖ tag` to `out`.
    pub fn seal_into(
        &self,
        nonce: &[u8; NONCE_LEN],
        aad: &[u8],
        plaintext: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), Malformed> {
        out.reserve(NONCE_LEN + plaintext.len() + TAG_LEN);
        out.extend_from_slice(nonce);
        let start = out.len();
        out.extend_from_slice(plaintext);
        let tag = self.seal(nonce, aad, &mut out[start..])?;
        out.extend_from_slice(&tag);
        Ok(())
    }

    /// Opens what [`seal_into`](Self::seal_into) wrote.
    pub fn open_boxed(&self, aad: &[u8], boxed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let (nonce, rest) = boxed.split_first_chunk()?;
        let (ciphertext, tag) = rest.split_last_chunk()?;
        let mut buffer = Zeroizing::new(ciphertext.to_vec());
        self.open(nonce, aad, &mut buffer, tag).then_some(buffer)
    }

    pub(crate) fn seal_boxed(
        &self,
        aad: &[u8],
        plaintext: &[u8],
        rng: &mut dyn CryptoRng,
    ) -> Result<Vec<u8>, Malformed> {
        let (mut nonce, mut boxed) = ([0; NONCE_LEN], Vec::new());
        rng.fill_bytes(&mut nonce);
        self.seal_into(&nonce, aad, plaintext, &mut boxed).map(|()| boxed)
    }
}
