//! What AWS-LC does faster: Ed25519, and verifying on P-256.

use std::sync::{Arc, LazyLock, OnceLock};

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED, ED25519, Ed25519KeyPair, UnparsedPublicKey};
use curve25519_dalek::constants::EIGHT_TORSION;

use crate::PublicKey;
use crate::key::Public;

static SMALL_ORDER: LazyLock<[[u8; 32]; 8]> =
    LazyLock::new(|| EIGHT_TORSION.map(|point| point.compress().0));

/// AWS-LC's form of an Ed25519 key, made when it first signs.
#[derive(Clone, Default)]
pub(crate) struct Signer(Arc<OnceLock<Option<Ed25519KeyPair>>>);

impl Signer {
    pub(crate) fn sign(&self, seed: &[u8; 32], message: &[u8]) -> Option<Vec<u8>> {
        let pair =
            self.0.get_or_init(|| Ed25519KeyPair::from_seed_unchecked(seed).ok()).as_ref()?;
        Some(pair.try_sign(message).ok()?.as_ref().to_vec())
    }
}

/// Whether the signature is valid, or `None` if the key is on P-384, which is not verified by
/// AWS-LC here. Ed25519 points of small order are refused, as they are by dalek's `verify_strict`.
pub(crate) fn verifies(key: &PublicKey, message: &[u8], signature: &[u8]) -> Option<bool> {
    match &key.0 {
        Public::P256(_) => Some(
            UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, key.to_bytes())
                .verify(message, signature)
                .is_ok(),
        ),
        Public::P384(_) => None,
        Public::Ed25519(key) => Some(
            !key.is_weak()
                && signature.first_chunk().is_some_and(|r| !SMALL_ORDER.contains(r))
                && UnparsedPublicKey::new(&ED25519, key.as_bytes())
                    .verify(message, signature)
                    .is_ok(),
        ),
    }
}
