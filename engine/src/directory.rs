//! The directory in Ampoule's terms: members, their devices, and who may open a session.

use ampoule_alsp::{Peer, Standing};
use ampoule_amp::XWingCard;
use ampoule_ascp::{
    Attribute, Certificate, Claim, Directory, Identity, Time, Token, Value, certificate_kid, fold,
    kid_certificate,
};
use ampoule_jose::{self as jose, PrivateKey, Thumbprint, base64url};
use ampoule_journal::{DeviceCard, MemberCard, PublicKey, SigningKey};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::table::{Table, encode};
use crate::link::{Addresses, Route};
use crate::support::Support;
use crate::{PersonState, Result};

/// On an identity's active certificate: its member card.
const MEMBER: &str = "ampoule::member";
/// On a device's certificate: its card, with the present prekey.
const DEVICE: &str = "ampoule::device";
/// On a device's certificate, until its link is used: when the link expires, in Unix seconds.
const PENDING: &str = "ampoule::pending";
/// On a device's certificate: its statement of what it can read.
const SUPPORT: &str = "ampoule::support";
/// On a device's certificate: the X-Wing card that goes with its prekey. On an active certificate: that of the kit.
const XWING: &str = "ampoule::xwing";

/// On a device's certificate, by the device itself: that it has logged out. No certificate can withdraw itself.
const LOGGED_OUT: &str = "ampoule::logged_out";

/// The `cause` of a relay's refusal of a device that is out of the organisation for good.
pub(super) const REMOVED: &str = "removed";

/// On the root: where the relay is or is going to be, and its TLS key.
const ADDRESS: &str = "ampoule::address";
const ADDRESS_FORMAT: u8 = 1;

/// The identity of an organisation's first relay. A mirror's is this, a colon and its name.
pub(super) const RELAY: &str = "urn:ampoule:relay";

/// The `iss` of the tokens that an invite's key signs.
pub(super) const ISSUER: &str = "urn:ampoule:invite";

/// The directory, in terms of members and their devices.
pub struct DirectoryView<'a, 't>(pub(super) Directory<&'a mut Table<'t>>);

/// A device that the directory lists, with a card that checks out.
#[derive(Clone, Debug)]
pub(super) struct ListedDevice {
    pub(super) key: PublicKey,
    pub(super) certificate: Certificate,
    pub(super) card: DeviceCard,
    /// When its link expires, if that has not been used.
    pub(super) pending: Option<u64>,
    /// Whether it has logged out, and waits to be removed.
    pub(super) is_logged_out: bool,
}

impl<'a, 't> DirectoryView<'a, 't> {
    pub(super) fn new(table: &'a mut Table<'t>, root: Thumbprint) -> Self {
        Self(Directory::new(table, root))
    }

    pub(super) fn recognise(
        &self,
        identity: &str,
        key: &jose::PublicKey,
    ) -> Result<(Standing, Option<String>)> {
        if self.0.organisation()?.is_some_and(|it| it.relays().any(|relay| relay.key == *key)) {
            return Ok((Standing::Relay, None));
        } else if is_relays_name(identity) {
            return Ok((Standing::Stranger, None));
        }
        Ok(match self.session_certificate(identity, key)? {
            Some(certificate)
                if self.state(&certificate.identity)? == PersonState::Active
                    && !self.is_logged_out(&certificate)? =>
            {
                (Standing::Member, Some(certificate_kid(certificate.id)))
            }
            _ => (Standing::Stranger, None),
        })
    }

    /// Whether a device has logged out. An authority key cannot.
    pub(super) fn is_logged_out(&self, device: &Certificate) -> Result<bool> {
        Ok(device.id != device.identity.active && self.0.attribute(device, LOGGED_OUT)?.1.is_some())
    }

    pub(super) fn state(&self, identity: &Identity) -> Result<PersonState> {
        Ok(PersonState::of(self.0.ruling(identity)?))
    }

    /// What the root has last announced of the way to the relay.
    pub(super) fn announced_addresses(&self) -> Result<Option<Addresses>> {
        let value = self.0.root_attribute(ADDRESS)?;
        let read = value
            .as_ref()
            .and_then(Value::bytes)
            .and_then(|it| rmp_serde::from_slice::<(u8, Addresses)>(it).ok());
        let is_sound = |(format, (urls, _)): &(u8, Addresses)| {
            *format == ADDRESS_FORMAT && Route::checked_urls(urls).is_ok()
        };
        Ok(read.filter(is_sound).map(|(_, addresses)| addresses))
    }

    pub(super) fn session_certificate(
        &self,
        identity: &str,
        key: &jose::PublicKey,
    ) -> Result<Option<Certificate>> {
        let Some(identity) = self.0.find(identity)? else { return Ok(None) };
        Ok(self.0.session_certificate(&identity, key)?)
    }

    pub(super) fn resolve(&self, kid: &str) -> Result<Option<(String, jose::PublicKey)>> {
        let certificate = kid_certificate(kid).map(|id| self.0.certificate(id)).transpose()?;
        Ok(certificate.flatten().map(|found| (found.identity.name, found.key)))
    }

    /// The key of an identity's active certificate, if it is one that can be a member.
    pub(super) fn authority(&self, identity: &Identity) -> Result<Option<PublicKey>> {
        Ok(self.0.certificate(identity.active)?.and_then(|active| seat_key(&active.key)))
    }

    /// The same for the identity with this name.
    pub(super) fn authority_of(&self, name: &str) -> Result<Option<PublicKey>> {
        self.0.find(name)?.map_or(Ok(None), |identity| self.authority(&identity))
    }

    /// An identity's member card, if it has published one that names it and its active key.
    pub(super) fn member(&self, identity: &Identity) -> Result<Option<MemberCard>> {
        let Some(active) = self.0.certificate(identity.active)? else { return Ok(None) };
        Ok(self.card::<MemberCard>(&active, MEMBER)?.filter(|card| {
            Some(card.authority) == seat_key(&active.key)
                && card.identity == identity.name
                && card.is_valid()
        }))
    }

    /// The devices of an identity whose authority key is `authority`, each after its linker.
    pub(super) fn devices(
        &self,
        identity: &Identity,
        authority: PublicKey,
    ) -> Result<Vec<ListedDevice>> {
        let mut devices = Vec::new();
        for certificate in self.0.certificates(identity)? {
            if let Some(key) = seat_key(&certificate.key)
                && let Some(card) = self.card::<DeviceCard>(&certificate, DEVICE)?
                && card.device() == Some(key)
                && card.is_valid(authority)
                && devices.iter().all(|other: &ListedDevice| other.key != key)
            {
                let pending = match self.0.attribute(&certificate, PENDING)?.0.first() {
                    Some(Value::Integer(expires)) => u64::try_from(*expires).ok(),
                    _ => None,
                };
                let is_logged_out = self.is_logged_out(&certificate)?;
                devices.push(ListedDevice { key, certificate, card, pending, is_logged_out });
            }
        }
        Ok(devices)
    }

    /// Whether a device's declaration is here, and the entry with its X-Wing card is still to come. A device that a kit
    /// certifies shows the first in its handshake, and uploads the second after it. A seat that is made in between would
    /// step its group down.
    pub(super) fn awaits_xwing_card(&self, device: &Certificate) -> Result<bool> {
        if self.support(device)?.is_none() || self.xwing_card(device)?.is_some() {
            return Ok(false);
        }
        // The second entry also declares the device's agreement key, with or without a card.
        let certificates = self.0.certificates(&device.identity)?;
        Ok(certificates.iter().all(|it| it.ancestors.last() != Some(&device.id)))
    }

    /// What a device has published of what it can read. The signature is not checked.
    pub(super) fn support(&self, device: &Certificate) -> Result<Option<Support>> {
        Ok(self
            .0
            .attribute(device, SUPPORT)?
            .0
            .first()
            .and_then(Value::bytes)
            .and_then(Support::from_bytes))
    }

    /// The same for all devices of the identity with this name.
    pub(super) fn support_of_devices(&self, name: &str) -> Result<Vec<Support>> {
        let Some(identity) = self.0.find(name)? else { return Ok(Vec::new()) };
        self.0
            .certificates(&identity)?
            .iter()
            .filter_map(|it| self.support(it).transpose())
            .collect()
    }

    /// The X-Wing card on a certificate, if it has a sound one.
    pub(super) fn xwing_card(&self, of: &Certificate) -> Result<Option<XWingCard>> {
        let (values, _) = self.0.attribute(of, XWING)?;
        Ok(values.first().and_then(|it| XWingCard::from_bytes(&base64url::decode(it.text()?)?)))
    }

    /// The date of the last change to a device's card, which the next one must follow.
    pub(super) fn card_date(&self, device: &Certificate) -> Result<Option<ampoule_ascp::Time>> {
        Ok(self.0.attribute(device, DEVICE)?.1)
    }

    fn card<T: DeserializeOwned>(&self, of: &Certificate, key: &str) -> Result<Option<T>> {
        let (values, _) = self.0.attribute(of, key)?;
        Ok(values.first().and_then(Value::bytes).and_then(|card| rmp_serde::from_slice(card).ok()))
    }
}

/// The account of a peer's sessions. A relay is known by its key alone, whatever name it gives.
pub(super) fn account(peer: &Peer) -> String {
    match peer.standing {
        Standing::Relay => format!("/{}", peer.key.thumbprint()),
        _ => fold(&peer.identity),
    }
}

/// Whether `identity` has the prefix of relays' names. No member has such a name, so a dismissed relay cannot pass
/// for a member.
pub(super) fn is_relays_name(identity: &str) -> bool {
    fold(identity).starts_with(RELAY)
}

pub(super) fn member_attributes(card: &MemberCard) -> Result<Vec<Attribute>> {
    Ok(vec![card_attribute(MEMBER, card)?])
}

pub(super) fn device_attributes(card: &DeviceCard, pending: Option<u64>) -> Result<Vec<Attribute>> {
    let pending = pending.map_or("".into(), |expires| Value::Integer(expires as i64));
    Ok(vec![card_attribute(DEVICE, card)?, Attribute::assign(PENDING, pending)])
}

/// It is in base64url, since the directory writes bytes in hex.
pub(super) fn xwing_attribute(card: &XWingCard) -> Attribute {
    Attribute::assign(XWING, Value::Text(base64url::encode(card.to_bytes())))
}

pub(super) fn address_attribute(addresses: &Addresses) -> Result<Attribute> {
    card_attribute(ADDRESS, &(ADDRESS_FORMAT, addresses))
}

pub(super) fn logout_attribute() -> Attribute {
    Attribute::assign(LOGGED_OUT, Value::Bool(true))
}

pub(super) fn support_attribute(device: &SigningKey) -> Attribute {
    Attribute::assign(SUPPORT, Value::Bytes(Support::sign(device).to_bytes()))
}

fn card_attribute(key: &str, card: &impl Serialize) -> Result<Attribute> {
    Ok(Attribute::assign(key, Value::Bytes(encode(card)?)))
}

/// A session's or a proof's key as the journal knows keys.
pub(super) fn seat_key(key: &jose::PublicKey) -> Option<PublicKey> {
    key.as_ed25519().copied().map(PublicKey::from_bytes)
}

/// Converts a journal's public key to a JOSE key. It is the inverse of `seat_key`.
pub(super) fn jose_key(key: PublicKey) -> Option<jose::PublicKey> {
    jose::PublicKey::from_bytes(jose::Curve::Ed25519, key.as_bytes()).ok()
}

/// A newcomer's answer to a challenge, with a token by the key of its invite to the organisation `root`.
pub(super) fn claim(
    (subject, key): (&str, &PrivateKey),
    (invite, root): (&PrivateKey, Thumbprint),
    challenge: &str,
    now: Time,
) -> String {
    let token = Token { issuer: ISSUER, audience: &root.to_string(), subject };
    let claiming = Claim::begin(key, challenge, now);
    claiming.finish(&token.sign(claiming.nonce(), invite, now), now)
}

/// A device's or an authority's key as JOSE knows keys.
pub fn private_key(key: &SigningKey) -> PrivateKey {
    PrivateKey::ed25519(key.seed().expose())
}

/// The key to which ASCP channels' keys are wrapped for a device or a kit. It follows from the signing
/// key, so it is in no file of its own.
pub(super) fn agreement_key(key: &SigningKey) -> PrivateKey {
    derived_p256_key(key.seed(), "ampoule 1 channel agreement key")
}

pub(super) fn derived_p256_key(
    mut seed: ampoule_journal::Secret,
    context: &'static str,
) -> PrivateKey {
    // About one hash in 2^32 is not a scalar of P-256.
    loop {
        seed = seed.derive(context);
        if let Ok(key) = PrivateKey::from_bytes(jose::Curve::P256, seed.expose()) {
            return key;
        }
    }
}
