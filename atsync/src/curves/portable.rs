//! secp256k1, and checking P-256, on RustCrypto's crates, which need no C and so build for WebAssembly.

use k256::ecdsa::signature::{Signer, Verifier};
use k256::ecdsa::{Signature, SigningKey, VerifyingKey};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct K256Public(VerifyingKey);

pub(crate) struct K256Secret(SigningKey);

pub(crate) fn verify_p256(
    key: &p256::ecdsa::VerifyingKey,
    message: &[u8],
    signature: &p256::ecdsa::Signature,
) -> bool {
    key.verify(message, signature).is_ok()
}

impl K256Public {
    pub(crate) fn parse(point: &[u8]) -> Option<Self> {
        VerifyingKey::from_sec1_bytes(point).ok().map(Self)
    }

    pub(crate) fn compressed(&self) -> [u8; 33] {
        let point = self.0.to_sec1_point(true);
        std::array::from_fn(|at| point.as_bytes()[at])
    }

    /// Whether a signature's `s` is high, and whether the signature is valid once `s` is made low. `None` if it is malformed.
    pub(crate) fn check(&self, message: &[u8], signature: &[u8]) -> Option<(bool, bool)> {
        let parsed = Signature::from_slice(signature).ok()?;
        let low = parsed.normalize_s();
        Some((low != parsed, self.0.verify(message, &low).is_ok()))
    }
}

impl K256Secret {
    pub(crate) fn parse(scalar: &[u8; 32]) -> Option<Self> {
        SigningKey::from_slice(scalar).ok().map(Self)
    }

    pub(crate) fn expose(&self) -> [u8; 32] {
        self.0.to_bytes().into()
    }

    pub(crate) fn public(&self) -> K256Public {
        K256Public(*self.0.verifying_key())
    }

    pub(crate) fn sign(&self, message: &[u8]) -> [u8; 64] {
        Signer::<Signature>::sign(&self.0, message).normalize_s().to_bytes().into()
    }
}
