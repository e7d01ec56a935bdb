//! Signing and agreement keys, and the one rule by which every replica verifies.

use std::fmt;

use curve25519_dalek::MontgomeryPoint;
use rand_core::CryptoRng;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use subtle::ConstantTimeEq;
use zeroize::{Zeroize, Zeroizing};

use crate::ed25519::{self, KeyPair};
use crate::id::fixed_bytes;

fixed_bytes!(
    /// An Ed25519 public key: a device's, or the authority key that stands for a member.
    PublicKey,
    32
);
fixed_bytes!(
    /// An Ed25519 signature.
    Signature,
    64
);
fixed_bytes!(
    /// An X25519 public key, to which roots are wrapped.
    AgreementKey,
    32
);

/// 32 secret bytes: boxed so that moves leave no copy, zeroed on drop, and never printed.
#[derive(Clone)]
pub struct Secret(Box<[u8; 32]>);

/// An Ed25519 private key.
#[derive(Clone)]
pub struct SigningKey(Box<KeyPair>);

/// An X25519 private key.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct AgreementSecret(Secret);

impl PublicKey {
    /// Whether `signature` signs `domain` followed by `parts`.
    ///
    /// The rule is strict and cofactorless: `s` must be reduced, `R` and the key canonical, and neither `R` nor
    /// the key of small order. Replicas that disagreed on one signature would fork.
    pub fn verifies(&self, domain: &str, parts: &[&[u8]], signature: &Signature) -> bool {
        ed25519::verifies(&self.0, &signed_bytes(domain, parts), &signature.0)
    }
}

impl AgreementKey {
    /// Whether a root can be wrapped to this key: it is on the curve and not of small order.
    pub fn is_valid(&self) -> bool {
        MontgomeryPoint(self.0).to_edwards(0).is_some_and(|point| !point.is_small_order())
    }
}

impl Secret {
    /// Draws a new secret.
    pub fn generate(rng: &mut dyn CryptoRng) -> Self {
        Self::filled(|bytes| rng.fill_bytes(bytes))
    }

    /// Lets `fill` write the secret in place.
    pub fn filled(fill: impl FnOnce(&mut [u8; 32])) -> Self {
        let mut secret = Self(Box::new([0; 32]));
        fill(&mut secret.0);
        secret
    }

    /// The secret bytes.
    pub fn expose(&self) -> &[u8; 32] {
        &self.0
    }

    /// A secret for another purpose, from which this one cannot be found.
    pub fn derive(&self, context: &str) -> Self {
        let derived = Zeroizing::new(blake3::derive_key(context, self.expose()));
        Self::filled(|bytes| *bytes = *derived)
    }
}

impl SigningKey {
    /// Draws a new key.
    pub fn generate(rng: &mut dyn CryptoRng) -> Self {
        Self::from_seed(&Secret::generate(rng))
    }

    /// The key with this RFC 8032 seed.
    pub fn from_seed(seed: &Secret) -> Self {
        Self(Box::new(KeyPair::new(seed.expose())))
    }

    /// The RFC 8032 seed.
    pub fn seed(&self) -> Secret {
        Secret::filled(|bytes| *bytes = *self.0.portable.as_bytes())
    }

    /// The public half.
    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.portable.verifying_key().to_bytes())
    }

    /// Signs `domain`, a zero byte, and `parts`.
    pub fn sign(&self, domain: &str, parts: &[&[u8]]) -> Signature {
        Signature(self.0.sign(&signed_bytes(domain, parts)))
    }
}

impl AgreementSecret {
    /// Draws a new key.
    pub fn generate(rng: &mut dyn CryptoRng) -> Self {
        Self(Secret::generate(rng))
    }

    /// A member's recovery key. It follows from the authority key, so the kit holds one secret.
    pub fn recovery(authority: &SigningKey) -> Self {
        Self(authority.seed().derive("ampoule 1 recovery key"))
    }

    /// The public half.
    pub fn public(&self) -> AgreementKey {
        AgreementKey(MontgomeryPoint::mul_base_clamped(*self.0.expose()).0)
    }

    /// The private scalar.
    pub fn expose(&self) -> &[u8; 32] {
        self.0.expose()
    }
}

/// The bytes to sign: `domain`, a zero byte, and `parts`. The same keys also sign JWS inputs, and
/// the zero byte keeps the two from being confused.
fn signed_bytes(domain: &str, parts: &[&[u8]]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(128);
    bytes.extend_from_slice(domain.as_bytes());
    bytes.push(0);
    parts.iter().for_each(|part| bytes.extend_from_slice(part));
    bytes
}

impl Drop for Secret {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(other.0.as_slice()).into()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SigningKey({:.8})", self.public())
    }
}

impl Serialize for Secret {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.expose())
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let stored: &[u8; 32] = serde_bytes::deserialize(deserializer)?;
        Ok(Self::filled(|bytes| *bytes = *stored))
    }
}
