//! libsecp256k1, and AWS-LC for checking P-256, which takes a third of the time of the `p256` crate.

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED, UnparsedPublicKey};
use p256::ecdsa::{Signature, VerifyingKey};
use sha2::{Digest, Sha256};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct K256Public(secp256k1::PublicKey);

pub(crate) struct K256Secret(secp256k1::SecretKey);

pub(crate) fn verify_p256(key: &VerifyingKey, message: &[u8], signature: &Signature) -> bool {
    let key = UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, key.to_sec1_point(false));
    key.verify(message, &signature.to_bytes()).is_ok()
}

impl K256Public {
    pub(crate) fn parse(point: &[u8]) -> Option<Self> {
        secp256k1::PublicKey::from_slice(point).ok().map(Self)
    }

    pub(crate) fn compressed(&self) -> [u8; 33] {
        self.0.serialize()
    }

    /// Whether a signature's `s` is high, and whether the signature is valid once `s` is made low. `None` if it is malformed.
    pub(crate) fn check(&self, message: &[u8], signature: &[u8]) -> Option<(bool, bool)> {
        let parsed = secp256k1::ecdsa::Signature::from_compact(signature).ok()?;
        let mut low = parsed;
        low.normalize_s();
        Some((low != parsed, low.verify(digest(message), &self.0).is_ok()))
    }
}

impl K256Secret {
    pub(crate) fn parse(scalar: &[u8; 32]) -> Option<Self> {
        secp256k1::SecretKey::from_secret_bytes(*scalar).ok().map(Self)
    }

    pub(crate) fn expose(&self) -> [u8; 32] {
        self.0.to_secret_bytes()
    }

    pub(crate) fn public(&self) -> K256Public {
        K256Public(secp256k1::PublicKey::from_secret_key(&self.0))
    }

    pub(crate) fn sign(&self, message: &[u8]) -> [u8; 64] {
        secp256k1::ecdsa::sign(digest(message), &self.0).serialize_compact()
    }
}

impl Drop for K256Secret {
    fn drop(&mut self) {
        self.0.non_secure_erase();
    }
}

fn digest(message: &[u8]) -> secp256k1::Message {
    secp256k1::Message::from_digest(Sha256::digest(message).into())
}
