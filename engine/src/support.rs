//! A device's signed statement of what it can read.
//!
//! It is 97 bytes: the device's key, a level, and that key's signature on both. A level includes all lower ones, and a
//! device that has made no statement is of the first release. The statement names no group, so anyone may pass it on.

use ampoule_journal::{PublicKey, Signature, SigningKey};

/// The level from which a device reads envelopes.
pub(crate) const ENVELOPES: u8 = 2;
/// The level of this release.
pub(crate) const CURRENT: u8 = ENVELOPES;
const DOMAIN: &str = "ampoule 1 support";

/// A statement whose signature may not have been checked yet.
#[derive(Clone, Copy)]
pub(crate) struct Support {
    pub(crate) device: PublicKey,
    pub(crate) level: u8,
    signature: Signature,
}

impl Support {
    pub(crate) const LEN: usize = 32 + 1 + 64;

    /// The statement of a device that runs this release.
    pub(crate) fn sign(key: &SigningKey) -> Self {
        let device = key.public();
        Self {
            device,
            level: CURRENT,
            signature: key.sign(DOMAIN, &[device.as_bytes(), &[CURRENT]]),
        }
    }

    pub(crate) fn is_signed(&self) -> bool {
        self.device.verifies(DOMAIN, &[self.device.as_bytes(), &[self.level]], &self.signature)
    }

    pub(crate) fn to_bytes(self) -> Vec<u8> {
        [&self.device.as_bytes()[..], &[self.level], self.signature.as_bytes()].concat()
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (device, rest) = bytes.split_first_chunk()?;
        let (&level, signature) = rest.split_first()?;
        let signature = Signature::from_bytes(signature.try_into().ok()?);
        Some(Self { device: PublicKey::from_bytes(*device), level, signature })
    }
}
