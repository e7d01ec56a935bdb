//! The suites in Rust.

use aes_gcm::Aes256Gcm;
use aes_gcm::aead::{AeadInOut, KeyInit};
use ampoule_journal::{NONCE_LEN, Suite, TAG_LEN};
use chacha20poly1305::ChaCha20Poly1305;

#[expect(clippy::large_enum_variant, reason = "one is made per message, and a box would show")]
pub(super) enum Keyed {
    Aes(Aes256Gcm),
    ChaCha(ChaCha20Poly1305),
    /// A suite from a later `ampoule-journal`. It seals and opens nothing.
    Unknown,
}

impl Keyed {
    #[inline]
    pub(super) fn new(suite: Suite, key: &[u8; 32]) -> Self {
        match suite {
            Suite::ChaCha20Poly1305 => Self::ChaCha(ChaCha20Poly1305::new(key.into())),
            Suite::Aes256Gcm => Self::Aes(Aes256Gcm::new(key.into())),
            _ => Self::Unknown,
        }
    }

    #[inline]
    pub(super) fn seal(
        &self,
        nonce: &[u8; NONCE_LEN],
        aad: &[u8],
        buffer: &mut [u8],
    ) -> Option<[u8; TAG_LEN]> {
        let tag = match self {
            Self::Aes(aead) => aead.encrypt_inout_detached(nonce.into(), aad, buffer.into()),
            Self::ChaCha(aead) => aead.encrypt_inout_detached(nonce.into(), aad, buffer.into()),
            Self::Unknown => return None,
        };
        tag.ok().map(Into::into)
    }

    #[inline]
    pub(super) fn open(
        &self,
        nonce: &[u8; NONCE_LEN],
        aad: &[u8],
        buffer: &mut [u8],
        tag: &[u8; TAG_LEN],
    ) -> bool {
        let (nonce, buffer, tag) = (nonce.into(), buffer.into(), tag.into());
        match self {
            Self::Aes(aead) => aead.decrypt_inout_detached(nonce, aad, buffer, tag).is_ok(),
            Self::ChaCha(aead) => aead.decrypt_inout_detached(nonce, aad, buffer, tag).is_ok(),
            Self::Unknown => false,
        }
    }
}
