//! Keys on the three curves, and the signatures they make.

use std::fmt;

use ed25519_dalek::{Signer, Verifier};
use rand_core::CryptoRng;
use zeroize::Zeroizing;

use crate::Error;

/// A curve. It decides the algorithm of every signature by its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Curve {
    /// `ES256`, and the only curve for key agreement.
    P256,
    /// `ES384`.
    P384,
    /// `EdDSA`.
    Ed25519,
}

/// A point that is on its curve.
#[derive(Clone, PartialEq, Eq)]
pub struct PublicKey(pub(crate) Public);

/// A private key. It is zeroed on drop, and never printed.
#[derive(Clone)]
pub struct PrivateKey(pub(crate) Box<Private>, #[cfg(feature = "aws-lc")] crate::fast::Signer);

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Public {
    P256(p256::ecdsa::VerifyingKey),
    P384(p384::ecdsa::VerifyingKey),
    Ed25519(ed25519_dalek::VerifyingKey),
}

#[derive(Clone)]
pub(crate) enum Private {
    P256(p256::ecdsa::SigningKey),
    P384(p384::ecdsa::SigningKey),
    Ed25519(ed25519_dalek::SigningKey),
}

impl Curve {
    /// The `alg` of its signatures.
    pub fn algorithm(self) -> &'static str {
        match self {
            Self::P256 => "ES256",
            Self::P384 => "ES384",
            Self::Ed25519 => "EdDSA",
        }
    }

    /// The length of a scalar, and of a coordinate.
    pub(crate) fn width(self) -> usize {
        if self == Self::P384 { 48 } else { 32 }
    }
}

impl PublicKey {
    /// Reads an RFC 8032 key for Ed25519, or a SEC 1 point for the other curves.
    pub fn from_bytes(curve: Curve, bytes: &[u8]) -> Result<Self, Error> {
        let key = match curve {
            Curve::P256 => p256::ecdsa::VerifyingKey::from_sec1_bytes(bytes).ok().map(Public::P256),
            Curve::P384 => p384::ecdsa::VerifyingKey::from_sec1_bytes(bytes).ok().map(Public::P384),
            Curve::Ed25519 => {
                ed25519_dalek::VerifyingKey::try_from(bytes).ok().map(Public::Ed25519)
            }
        };
        key.map(Self).ok_or(Error::Malformed("key"))
    }

    /// The form that [`from_bytes`](Self::from_bytes) reads. SEC 1 points are uncompressed.
    pub fn to_bytes(&self) -> Vec<u8> {
        match &self.0 {
            Public::P256(key) => key.to_sec1_point(false).as_bytes().to_vec(),
            Public::P384(key) => key.to_sec1_point(false).as_bytes().to_vec(),
            Public::Ed25519(key) => key.as_bytes().to_vec(),
        }
    }

    /// Its bytes, if it is an Ed25519 key.
    pub fn as_ed25519(&self) -> Option<&[u8; 32]> {
        if let Public::Ed25519(key) = &self.0 { Some(key.as_bytes()) } else { None }
    }

    /// Its curve.
    pub fn curve(&self) -> Curve {
        match self.0 {
            Public::P256(_) => Curve::P256,
            Public::P384(_) => Curve::P384,
            Public::Ed25519(_) => Curve::Ed25519,
        }
    }

    pub(crate) fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        #[cfg(feature = "aws-lc")]
        if let Some(verdict) = crate::fast::verifies(self, message, signature) {
            return verdict;
        }
        match &self.0 {
            Public::P256(key) => p256::ecdsa::Signature::from_slice(signature)
                .is_ok_and(|signature| key.verify(message, &signature).is_ok()),
            Public::P384(key) => p384::ecdsa::Signature::from_slice(signature)
                .is_ok_and(|signature| key.verify(message, &signature).is_ok()),
            Public::Ed25519(key) => ed25519_dalek::Signature::from_slice(signature)
                .is_ok_and(|signature| key.verify_strict(message, &signature).is_ok()),
        }
    }
}

impl PrivateKey {
    /// Draws a new key.
    pub fn generate(curve: Curve, rng: &mut dyn CryptoRng) -> Self {
        let mut bytes = Zeroizing::new(vec![0; curve.width()]);
        // About one draw in 2^32 is not a scalar of P-256.
        loop {
            rng.fill_bytes(&mut bytes);
            if let Ok(key) = Self::from_bytes(curve, &bytes) {
                return key;
            }
        }
    }

    /// The Ed25519 key with this RFC 8032 seed.
    pub fn ed25519(seed: &[u8; 32]) -> Self {
        Self::new(Private::Ed25519(ed25519_dalek::SigningKey::from_bytes(seed)))
    }

    /// Reads a seed for Ed25519, or a big-endian scalar for the other curves.
    pub fn from_bytes(curve: Curve, bytes: &[u8]) -> Result<Self, Error> {
        let key = match curve {
            _ if bytes.len() != curve.width() => None,
            Curve::P256 => p256::ecdsa::SigningKey::from_slice(bytes).ok().map(Private::P256),
            Curve::P384 => p384::ecdsa::SigningKey::from_slice(bytes).ok().map(Private::P384),
            Curve::Ed25519 => ed25519_dalek::SigningKey::try_from(bytes).ok().map(Private::Ed25519),
        };
        key.map(Self::new).ok_or(Error::Malformed("key"))
    }

    /// The form that [`from_bytes`](Self::from_bytes) reads.
    pub fn expose(&self) -> Zeroizing<Vec<u8>> {
        Zeroizing::new(match &*self.0 {
            Private::P256(key) => Zeroizing::new(key.to_bytes()).to_vec(),
            Private::P384(key) => Zeroizing::new(key.to_bytes()).to_vec(),
            Private::Ed25519(key) => key.as_bytes().to_vec(),
        })
    }

    /// The public half.
    pub fn public(&self) -> PublicKey {
        PublicKey(match &*self.0 {
            Private::P256(key) => Public::P256(*key.verifying_key()),
            Private::P384(key) => Public::P384(*key.verifying_key()),
            Private::Ed25519(key) => Public::Ed25519(key.verifying_key()),
        })
    }

    fn new(key: Private) -> Self {
        Self(
            Box::new(key),
            #[cfg(feature = "aws-lc")]
            Default::default(),
        )
    }

    /// ECDSA nonces follow RFC 6979, so signing needs no random source.
    pub(crate) fn sign(&self, message: &[u8]) -> Vec<u8> {
        #[cfg(feature = "aws-lc")]
        if let Private::Ed25519(key) = &*self.0
            && let Some(signature) = self.1.sign(key.as_bytes(), message)
        {
            return signature;
        }
        match &*self.0 {
            Private::P256(key) => Signer::<p256::ecdsa::Signature>::sign(key, message).to_vec(),
            Private::P384(key) => Signer::<p384::ecdsa::Signature>::sign(key, message).to_vec(),
            Private::Ed25519(key) => key.sign(message).to_bytes().to_vec(),
        }
    }

    /// The x-coordinate of ECDH on P-256.
    pub(crate) fn agree(&self, with: &PublicKey) -> Result<p256::ecdh::SharedSecret, Error> {
        match (&*self.0, &with.0) {
            (Private::P256(own), Public::P256(theirs)) => {
                Ok(p256::ecdh::diffie_hellman(own.as_nonzero_scalar(), theirs.as_affine()))
            }
            _ => Err(Error::Unsupported("curve for key agreement")),
        }
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PublicKey({})", self.thumbprint())
    }
}

impl fmt::Debug for PrivateKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PrivateKey({})", self.public().thumbprint())
    }
}
