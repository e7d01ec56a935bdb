//! The two suites behind one interface.

#[cfg(feature = "aws-lc")]
mod fast;
#[cfg(any(test, not(feature = "aws-lc")))]
mod portable;

use ampoule_journal::{Malformed, NONCE_LEN, Suite, TAG_LEN};
use rand_core::CryptoRng;
use zeroize::Zeroizing;

#[cfg(feature = "aws-lc")]
use fast::Keyed;
#[cfg(not(feature = "aws-lc"))]
use portable::Keyed;

/// An AEAD with its key. The key schedule is zeroed on drop.
pub struct Cipher(Keyed);

impl Cipher {
    /// Keys the cipher of `suite`.
    #[inline]
    pub fn new(suite: Suite, key: &[u8; 32]) -> Self {
        Self(Keyed::new(suite, key))
    }

    /// Encrypts `buffer` in place and returns the tag. It fails past 64 GiB, or if the key could not be set up.
    #[inline]
    pub fn seal(
        &self,
        nonce: &[u8; NONCE_LEN],
        aad: &[u8],
        buffer: &mut [u8],
    ) -> Result<[u8; TAG_LEN], Malformed> {
        self.0.seal(nonce, aad, buffer).ok_or(Malformed::TooLarge)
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
        self.0.open(nonce, aad, buffer, tag)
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

    /// Seals under a random nonce, in the form that [`open_boxed`](Self::open_boxed) takes.
    #[doc(hidden)]
    pub fn seal_boxed(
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn either_library_opens_what_the_other_seals_and_nothing_altered() {
        for (suite, len) in [Suite::Aes256Gcm, Suite::ChaCha20Poly1305]
            .into_iter()
            .flat_map(|it| (0..600).map(move |len| (it, len)))
        {
            let (key, nonce, plain) = ([len as u8; 32], &[7; NONCE_LEN], vec![9; len]);
            let (own, other) = (Keyed::new(suite, &key), portable::Keyed::new(suite, &key));
            let [mut first, mut second] = [(); 2].map(|()| plain.clone());
            let tag = own.seal(nonce, b"header", &mut first).unwrap();
            assert_eq!((Some(tag), &first), (other.seal(nonce, b"header", &mut second), &second));
            assert!(!own.open(nonce, b"Header", &mut first.clone(), &tag));
            assert!(
                own.open(nonce, b"header", &mut first, &tag)
                    && other.open(nonce, b"header", &mut second, &tag)
            );
            assert!(first == plain && second == plain);
        }
    }
}
