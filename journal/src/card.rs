//! Cards: the keys of a member and of a device, signed by their owners.

use serde::{Deserialize, Serialize};

use crate::{AgreementKey, AgreementSecret, PublicKey, Signature, SigningKey};

/// The longest identity, in bytes.
pub const MAX_IDENTITY_LEN: usize = 256;

/// The most certificates between a member's authority key and one of its devices.
pub const MAX_LINEAGE: usize = 8;

const MEMBER_DOMAIN: &str = "ampoule 1 member card";
const CERTIFICATE_DOMAIN: &str = "ampoule 1 device certificate";
const DEVICE_DOMAIN: &str = "ampoule 1 device card";

/// A member: an authority key, the name it goes by and its recovery key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MemberCard {
    /// The name that the member claims, and that whoever adds it vouches for.
    pub identity: String,
    /// The key that is the member.
    pub authority: PublicKey,
    /// Where roots are wrapped for recovery.
    pub recovery: AgreementKey,
    signature: Signature,
}

/// A device's key, certified by the authority key or by the device that linked it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certificate {
    /// The device's key.
    pub device: PublicKey,
    signature: Signature,
}

/// A device: its certificates from the authority key down, and a key to wrap roots to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeviceCard {
    /// Each is signed by the key of the one before; the last is this device's.
    pub lineage: Vec<Certificate>,
    /// The first agreement key of a seat made from this card.
    pub prekey: AgreementKey,
    signature: Signature,
}

impl MemberCard {
    /// Signs a card with the member's authority key.
    pub fn new(identity: &str, authority: &SigningKey) -> Self {
        let recovery = AgreementSecret::recovery(authority).public();
        let signature = authority.sign(MEMBER_DOMAIN, &[recovery.as_bytes(), identity.as_bytes()]);
        Self { identity: identity.to_owned(), authority: authority.public(), recovery, signature }
    }

    /// Whether its keys are usable and its authority key signed it.
    pub fn is_valid(&self) -> bool {
        let signed: [&[u8]; 2] = [self.recovery.as_bytes(), self.identity.as_bytes()];
        (1..=MAX_IDENTITY_LEN).contains(&self.identity.len())
            && self.recovery.is_valid()
            && self.authority.verifies(MEMBER_DOMAIN, &signed, &self.signature)
    }
}

impl Certificate {
    /// Has `issuer` certify `device` as one of the devices of `authority`.
    pub fn new(authority: PublicKey, issuer: &SigningKey, device: PublicKey) -> Self {
        let signature = issuer.sign(CERTIFICATE_DOMAIN, &[authority.as_bytes(), device.as_bytes()]);
        Self { device, signature }
    }
}

impl DeviceCard {
    /// Signs a card with the key of the device at the end of `lineage`.
    pub fn new(
        authority: PublicKey,
        lineage: Vec<Certificate>,
        prekey: AgreementKey,
        device: &SigningKey,
    ) -> Self {
        let signature = device.sign(DEVICE_DOMAIN, &[&signed_part(authority, &lineage, prekey)]);
        Self { lineage, prekey, signature }
    }

    /// The device's key.
    pub fn device(&self) -> Option<PublicKey> {
        self.lineage.last().map(|certificate| certificate.device)
    }

    /// The keys of its lineage, ending in its own.
    pub fn path(&self) -> Vec<PublicKey> {
        self.lineage.iter().map(|certificate| certificate.device).collect()
    }

    /// Whether it is a device of `authority`, with usable keys that it signed itself.
    pub fn is_valid(&self, authority: PublicKey) -> bool {
        if !(1..=MAX_LINEAGE).contains(&self.lineage.len()) || !self.prekey.is_valid() {
            return false;
        }
        let mut keys = vec![authority];
        let mut issuer = authority;
        for Certificate { device, signature } in &self.lineage {
            let signed: [&[u8]; 2] = [authority.as_bytes(), device.as_bytes()];
            if keys.contains(device) || !issuer.verifies(CERTIFICATE_DOMAIN, &signed, signature) {
                return false;
            }
            keys.push(*device);
            issuer = *device;
        }
        let signed = signed_part(authority, &self.lineage, self.prekey);
        issuer.verifies(DEVICE_DOMAIN, &[&signed], &self.signature)
    }
}

/// The device signs its whole lineage, so nobody can place it beneath another device.
fn signed_part(authority: PublicKey, lineage: &[Certificate], prekey: AgreementKey) -> Vec<u8> {
    let keys = lineage.iter().map(|certificate| *certificate.device.as_bytes());
    [*prekey.as_bytes(), *authority.as_bytes()].into_iter().chain(keys).flatten().collect()
}
