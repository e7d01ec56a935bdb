//! The signed statement that gives a seat its first X-Wing key, or a kit its only one.

use ampoule_journal::{
    AgreementKey, AgreementSecret, DeviceCard, MemberCard, PublicKey, Signature, SigningKey,
};

use crate::xwing::{KEY_LEN, XWingKey, XWingSecret};

const DOMAIN: &str = "ampoule 1 x-wing card";

/// Says which X-Wing key goes with a device's prekey or with a member's recovery key. It is signed by that device or
/// that member's authority key, and names no group, so anyone may pass it on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct XWingCard {
    pub(crate) key: XWingKey,
    pub(crate) owner: PublicKey,
    pub(crate) agreement_key: AgreementKey,
    signature: Signature,
}

impl XWingCard {
    pub(crate) const LEN: usize = KEY_LEN + 32 + 32 + 64;

    /// The card of the kit that holds `authority`.
    pub fn of_kit(authority: &SigningKey) -> Self {
        let recovery = AgreementSecret::recovery(authority).public();
        Self::sign(authority, recovery, &XWingSecret::of_kit(authority))
    }

    /// Reads a card. None unless it is signed by its owner, and has a key that a secret can be wrapped to.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (key, (owner, rest)) =
            (XWingKey::read(bytes)?, bytes.get(KEY_LEN..)?.split_first_chunk()?);
        let (agreement_key, signature) = rest.split_first_chunk()?;
        let (owner, signature) =
            (PublicKey::from_bytes(*owner), Signature::from_bytes(signature.try_into().ok()?));
        let is_sound =
            owner.verifies(DOMAIN, &[agreement_key, &*key.0], &signature) && key.is_valid();
        is_sound.then(|| Self {
            key,
            owner,
            agreement_key: AgreementKey::from_bytes(*agreement_key),
            signature,
        })
    }

    /// Its 1,344 bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let Self { key, owner, agreement_key, signature } = self;
        [&key.0[..], owner.as_bytes(), agreement_key.as_bytes(), signature.as_bytes()].concat()
    }

    /// Whether it goes with this device's card.
    pub fn is_of_device(&self, card: &DeviceCard) -> bool {
        (Some(self.owner), self.agreement_key) == (card.device(), card.prekey)
    }

    /// Whether it is that of this member's kit.
    pub fn is_of_kit(&self, card: &MemberCard) -> bool {
        (self.owner, self.agreement_key) == (card.authority, card.recovery)
    }

    pub(crate) fn sign(
        owner: &SigningKey,
        agreement_key: AgreementKey,
        secret: &XWingSecret,
    ) -> Self {
        let key = secret.public();
        let signature = owner.sign(DOMAIN, &[agreement_key.as_bytes(), &*key.0]);
        Self { key, owner: owner.public(), agreement_key, signature }
    }
}
