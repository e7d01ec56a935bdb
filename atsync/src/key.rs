//! Keys on both curves, and low-S ECDSA.

use std::fmt;
use std::str::FromStr;

use p256::ecdsa::signature::Signer;
use rand_core::CryptoRng;
use zeroize::Zeroizing;

use crate::curves::{K256Public, K256Secret, verify_p256};
use crate::{Did, Error, Result};

const MALFORMED: Error = Error::Malformed("a key");

/// A curve.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Curve {
    /// NIST P-256.
    P256,
    /// secp256k1.
    Secp256k1,
}

/// A point on its curve. As text it is a `did:key`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PublicKey(Public);

/// A private key. It is zeroed on drop, and never printed.
pub struct SigningKey(Box<Private>);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Public {
    P256(p256::ecdsa::VerifyingKey),
    Secp256k1(K256Public),
}

enum Private {
    P256(p256::ecdsa::SigningKey),
    Secp256k1(K256Secret),
}

impl Curve {
    /// The multicodec of its public keys.
    fn prefix(self) -> [u8; 2] {
        match self {
            Self::P256 => [0x80, 0x24],
            Self::Secp256k1 => [0xe7, 0x01],
        }
    }
}

impl PublicKey {
    /// Reads a SEC 1 point, compressed or not.
    pub fn from_bytes(curve: Curve, point: &[u8]) -> Result<Self> {
        let key = match curve {
            Curve::P256 => p256::ecdsa::VerifyingKey::from_sec1_bytes(point).ok().map(Public::P256),
            Curve::Secp256k1 => K256Public::parse(point).map(Public::Secp256k1),
        };
        key.map(Self).ok_or(MALFORMED)
    }

    /// The DID that stands for this key alone.
    pub fn did(&self) -> Did {
        Did::of_key(self)
    }

    /// Checks a signature, which is `r` and a low `s`.
    pub fn verify(&self, message: &[u8], signature: &[u8]) -> Result<()> {
        let (is_high, is_valid) = match &self.0 {
            Public::P256(key) => {
                let parsed = p256::ecdsa::Signature::from_slice(signature);
                let parsed = parsed.map_err(|_| Error::WrongSignature)?;
                (parsed.normalize_s() != parsed, verify_p256(key, message, &parsed))
            }
            Public::Secp256k1(key) => key.check(message, signature).ok_or(Error::WrongSignature)?,
        };
        match (is_valid, is_high) {
            (false, _) => Err(Error::WrongSignature),
            (true, true) => Err(Error::HighS),
            (true, false) => Ok(()),
        }
    }

    pub(crate) fn from_multikey(text: &str) -> Result<Self> {
        let bytes = base58(text)?;
        let point = |curve: Curve| Some((curve, bytes.strip_prefix(&curve.prefix())?));
        let found = point(Curve::P256).or(point(Curve::Secp256k1));
        let (curve, point) = found.filter(|(_, point)| point.len() == 33).ok_or(MALFORMED)?;
        Self::from_bytes(curve, point)
    }
}

impl FromStr for PublicKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::from_multikey(text.strip_prefix("did:key:").ok_or(MALFORMED)?)
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bytes = match &self.0 {
            Public::P256(key) => {
                [&Curve::P256.prefix(), key.to_sec1_point(true).as_bytes()].concat()
            }
            Public::Secp256k1(key) => [&Curve::Secp256k1.prefix()[..], &key.compressed()].concat(),
        };
        write!(f, "did:key:z{}", bs58::encode(bytes).into_string())
    }
}

impl SigningKey {
    /// Draws a new key.
    pub fn generate(curve: Curve, rng: &mut dyn CryptoRng) -> Self {
        let mut scalar = Zeroizing::new([0; 32]);
        loop {
            rng.fill_bytes(&mut *scalar);
            if let Ok(key) = Self::from_bytes(curve, &*scalar) {
                return key;
            }
        }
    }

    /// Reads a big-endian scalar of 32 bytes.
    pub fn from_bytes(curve: Curve, scalar: &[u8]) -> Result<Self> {
        let scalar: &[u8; 32] = scalar.try_into().map_err(|_| MALFORMED)?;
        let key = match curve {
            Curve::P256 => p256::ecdsa::SigningKey::from_slice(scalar).ok().map(Private::P256),
            Curve::Secp256k1 => K256Secret::parse(scalar).map(Private::Secp256k1),
        };
        key.map(|key| Self(Box::new(key))).ok_or(MALFORMED)
    }

    /// The form that [`from_bytes`](Self::from_bytes) reads.
    pub fn expose(&self) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(match &*self.0 {
            Private::P256(key) => key.to_bytes().into(),
            Private::Secp256k1(key) => key.expose(),
        })
    }

    /// The public half.
    pub fn public(&self) -> PublicKey {
        PublicKey(match &*self.0 {
            Private::P256(key) => Public::P256(*key.verifying_key()),
            Private::Secp256k1(key) => Public::Secp256k1(key.public()),
        })
    }

    /// Nonces follow RFC 6979, so signing needs no random source.
    pub fn sign(&self, message: &[u8]) -> [u8; 64] {
        match &*self.0 {
            Private::P256(key) => {
                Signer::<p256::ecdsa::Signature>::sign(key, message).normalize_s().to_bytes().into()
            }
            Private::Secp256k1(key) => key.sign(message),
        }
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SigningKey({})", self.public())
    }
}

/// Decodes multibase text. Decoding takes quadratic time, so text that is longer than a key is refused.
pub(crate) fn base58(text: &str) -> Result<Vec<u8>> {
    let digits = text.strip_prefix('z').filter(|digits| digits.len() <= 100).ok_or(MALFORMED)?;
    bs58::decode(digits).into_vec().map_err(|_| MALFORMED)
}
