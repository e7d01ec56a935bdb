//! The X-Wing keys in the directory: this device's, its kit's, and those of others.

use ampoule_amp::XWingCard;
use ampoule_ascp::Signer;
use ampoule_journal::{DeviceCard, MemberCard, SigningKey};

use super::Directory;
use crate::Result;
use crate::directory::{private_key, seat_key, xwing_attribute};

impl Directory<'_, '_> {
    /// Gives this device X-Wing keys, unless it has them.
    pub(crate) fn enable_post_quantum(&mut self) {
        if !self.cx.profile.is_classical {
            self.cx.secrets.keyring.enable_post_quantum(self.cx.tables.rng);
        }
    }

    /// Publishes the X-Wing key of the kit that holds `authority`. Returns false if the directory has it already.
    pub(crate) fn publish_kit_card(&mut self, authority: &SigningKey) -> Result<bool> {
        let (active, card) = (self.active_certificate(authority)?, XWingCard::of_kit(authority));
        if self.view().xwing_card(&active)?.as_ref() == Some(&card) {
            return Ok(false);
        }
        let signer = Signer {
            identity: active.identity.id,
            certificate: active.id,
            key: &private_key(authority),
        };
        self.write_directory(signer, None, |draft| {
            draft.annotate(active.id, vec![xwing_attribute(&card)])
        })?;
        Ok(true)
    }

    /// These devices of a member, less those whose X-Wing cards are still to come.
    pub(crate) fn ready_to_seat(
        &mut self,
        member: &MemberCard,
        devices: &[DeviceCard],
    ) -> Result<Vec<DeviceCard>> {
        let (view, mut ready) = (self.view(), devices.to_vec());
        let Some(identity) = view.0.find(&member.identity)? else { return Ok(ready) };
        for certificate in view.0.certificates(&identity)? {
            let is_it = |device: &DeviceCard| device.device() == seat_key(&certificate.key);
            if ready.iter().any(is_it) && view.awaits_xwing_card(&certificate)? {
                ready.retain(|device| !is_it(device));
            }
        }
        Ok(ready)
    }

    /// The X-Wing cards that go with a member's kit and with these devices of it, as far as the directory has them.
    pub(crate) fn xwing_cards(
        &mut self,
        member: &MemberCard,
        devices: &[DeviceCard],
    ) -> Result<Vec<XWingCard>> {
        let view = self.view();
        let Some(identity) = view.0.find(&member.identity)? else { return Ok(Vec::new()) };
        let mut certificates = view.0.certificates(&identity)?;
        certificates.retain(|it| devices.iter().any(|device| device.device() == seat_key(&it.key)));
        let mut cards = Vec::new();
        for certificate in view.0.certificate(identity.active)?.into_iter().chain(certificates) {
            cards.extend(view.xwing_card(&certificate)?);
        }
        cards.retain(|card| {
            card.is_of_kit(member) || devices.iter().any(|it| card.is_of_device(it))
        });
        Ok(cards)
    }
}
