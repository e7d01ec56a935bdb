//! Making a further device: its keys, its certificate, its seats, and the link that collects them.

use ampoule_amp::Keyring;
use ampoule_ascp::{Purpose, Signer};
use ampoule_journal::{MAX_LINEAGE, SigningKey};
use ampoule_reduce::MAX_DEVICES;

use super::{Devices, KNOWN_OF_KIT, is_of_kit};
use crate::device::groups::Groups;
use crate::device::{BlobFiles, LinkedHistory};
use crate::directory::{device_attributes, private_key};
use crate::handover::{Deposit, LIFETIME, ROOM_FOR_SETTINGS};
use crate::link::{POST_QUANTUM_VERSION, Sort};
use crate::{ErrorKind, Handover, Link, Remedy, Result};

impl<'t> Devices<'_, 't> {
    /// Makes a further device beneath this one, seats it in every group, and returns the link that collects its keys.
    pub fn link_device(&mut self) -> Result<Link> {
        self.link(None, |_| Ok(None))
    }

    /// The same. With `authority` the device is directly beneath the kit. With `history` it is left all that this device
    /// can read, which is uploaded as an attachment is.
    pub fn link_device_with(
        &mut self,
        authority: Option<&SigningKey>,
        history: Option<&impl BlobFiles>,
    ) -> Result<Link> {
        self.link(authority, |groups| {
            history.map(|files| groups.sharing().write_for_link(files)).transpose()
        })
    }

    fn link(
        &mut self,
        authority: Option<&SigningKey>,
        history: impl FnOnce(&mut Groups<'_, 't>) -> Result<Option<LinkedHistory>>,
    ) -> Result<Link> {
        let own = self.groups.directory().own_listing()?;
        self.report_new_devices()?;
        let full = |message| ErrorKind::LimitReached.because(message);
        if self.groups.directory().own_devices()?.len() >= MAX_DEVICES {
            return Err(full("a member may have 16 devices; remove one first"));
        } else if authority.is_none() && own.card.lineage.len() >= MAX_LINEAGE {
            return Err(full("links nest at most 8 deep, so this one has to start from the kit")
                .with_remedy(Remedy::GiveKit));
        }
        let (issuer, issuer_key) = match authority {
            Some(authority) => {
                (self.groups.directory().active_certificate(authority)?, private_key(authority))
            }
            None => (own.certificate, self.groups.cx.key.clone()),
        };
        // The first release cannot take X-Wing keys. It may use the link if that costs no group its protection.
        let is_post_quantum =
            self.groups.cx.secrets.keyring.is_post_quantum() && !self.groups.are_all_held_back()?;
        let cx = &mut self.groups.cx;
        let (expires, identity, linker) =
            (cx.seconds() + LIFETIME, cx.identity().to_owned(), &cx.secrets.keyring);
        let mut keyring = match authority {
            Some(authority) => Keyring::first_device(&identity, authority, cx.tables.rng),
            None => {
                let key = SigningKey::generate(cx.tables.rng);
                Keyring::new(
                    linker.member().clone(),
                    linker.certify(key.public()),
                    key,
                    cx.tables.rng,
                )
            }
        };
        let mut link = Link::new(Sort::Device, identity, cx.profile.route.clone(), cx.tables.rng);
        if is_post_quantum {
            keyring.enable_post_quantum(cx.tables.rng);
            link.version = POST_QUANTUM_VERSION;
        }

        let (card, device) = (keyring.card(), private_key(keyring.device()).public());
        let attributes = device_attributes(&card, Some(expires))?;
        let signer =
            Signer { identity: issuer.identity.id, certificate: issuer.id, key: &issuer_key };
        let (certificate, _) = self.groups.directory().write_directory(signer, None, |draft| {
            let certificate = draft.certify("device", &device, &[Purpose::Auth, Purpose::Assert]);
            draft.annotate(certificate, attributes);
            certificate
        })?;
        self.groups.directory().declare_agreement_keys(
            issuer.identity.id,
            certificate,
            &keyring,
        )?;
        let own_key = self.groups.cx.secrets.keyring.device().clone();
        self.ascp().pass_channels_on(&own_key)?;
        let settings = self.groups.settings().for_link(ROOM_FOR_SETTINGS)?;
        let history = history(&mut self.groups)?;
        let sealed = Handover { keyring, certificate, settings, history }.seal(&link)?;
        self.groups.cx.secrets.deposits.push(Deposit {
            collector: link.key().public(),
            device,
            expires,
            sealed,
        });
        self.groups.cx.changes.secrets = true;
        for group in self.groups.journals() {
            if authority.is_some() {
                self.seat(group.id, &card, authority)?;
            }
            self.seat_devices(group.id)?;
        }
        // This device's own use of the kit is no news here.
        self.take_new(KNOWN_OF_KIT, is_of_kit).map(|_| link)
    }
}
