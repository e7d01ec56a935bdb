//! The suites by AWS-LC.

use ampoule_journal::{NONCE_LEN, Suite, TAG_LEN};
use aws_lc_rs::aead::{AES_256_GCM, Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};

/// A cipher keyed by AWS-LC. It holds `None` if the suite is unknown or AWS-LC could not allocate
/// the key, and then seals and opens nothing.
pub(super) struct Keyed(Option<LessSafeKey>);

impl Keyed {
    #[inline]
    pub(super) fn new(suite: Suite, key: &[u8; 32]) -> Self {
        let algorithm = match suite {
            Suite::ChaCha20Poly1305 => &CHACHA20_POLY1305,
            Suite::Aes256Gcm => &AES_256_GCM,
            _ => return Self(None),
        };
        Self(UnboundKey::new(algorithm, key).ok().map(LessSafeKey::new))
    }

    #[inline]
    pub(super) fn seal(
        &self,
        nonce: &[u8; NONCE_LEN],
        aad: &[u8],
        buffer: &mut [u8],
    ) -> Option<[u8; TAG_LEN]> {
        let tag =
            self.0.as_ref()?.seal_in_place_separate_tag(Nonce::from(nonce), Aad::from(aad), buffer);
        tag.ok()?.as_ref().try_into().ok()
    }

    #[inline]
    pub(super) fn open(
        &self,
        nonce: &[u8; NONCE_LEN],
        aad: &[u8],
        buffer: &mut [u8],
        tag: &[u8; TAG_LEN],
    ) -> bool {
        self.0.as_ref().is_some_and(|key| {
            key.open_in_place_separate_tag(Nonce::from(nonce), Aad::from(aad), tag, buffer).is_ok()
        })
    }
}
