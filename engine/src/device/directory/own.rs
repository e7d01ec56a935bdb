//! This member's devices as the directory lists them, and what this device writes there of itself.

use ampoule_amp::Keyring;
use ampoule_ascp::{Draft, Purpose, Signer, Time};
use ampoule_journal::{AgreementKey, PublicKey};
use uuid::Uuid;

use super::Directory;
use crate::device::directory::unsynced;
use crate::directory::{
    ListedDevice, agreement_key, device_attributes, private_key, support_attribute, xwing_attribute,
};
use crate::support;
use crate::{Error, ErrorKind, Remedy, Result, name};

impl Directory<'_, '_> {
    /// Has a new device declare the certificate to which ASCP channels' keys are wrapped for it, and publish its X-Wing card.
    /// That card is too large for the entry that declares the device, which it may have to show in a handshake.
    pub(crate) fn declare_agreement_keys(
        &mut self,
        identity: Uuid,
        certificate: Uuid,
        keyring: &Keyring,
    ) -> Result<()> {
        let signer = Signer { identity, certificate, key: &private_key(keyring.device()) };
        let key = agreement_key(keyring.device()).public();
        self.write_directory(signer, None, |draft| {
            draft.certify("device agreement", &key, &[Purpose::KeyAgreement]);
            if let Some(card) = keyring.xwing_card() {
                draft.annotate(certificate, vec![xwing_attribute(&card)]);
            }
        })
        .map(drop)
    }

    /// Replaces the prekey if a group has used it, and returns the present one.
    pub(crate) fn renew_prekey(&mut self) -> AgreementKey {
        self.enable_post_quantum();
        self.cx.secrets.keyring.renew_prekey(self.cx.tables.now, self.cx.tables.rng);
        self.cx.secrets.keyring.prekey()
    }

    /// Publishes this device's card and what it can read, unless the directory has both.
    pub(crate) fn publish_card(&mut self) -> Result<()> {
        let Ok(own) = self.own_listing() else { return Ok(()) };
        let card = self.cx.secrets.keyring.card();
        let is_stated =
            self.view().support(&own.certificate)?.is_some_and(|it| it.level >= support::CURRENT);
        let xwing = self.cx.secrets.keyring.xwing_card();
        let lacks_xwing = xwing.is_some() && self.view().xwing_card(&own.certificate)? != xwing;
        if own.card != card || own.pending.is_some() || !is_stated || lacks_xwing {
            let after = self.view().card_date(&own.certificate)?;
            let mut attributes = device_attributes(&card, None)?;
            attributes.extend(xwing.as_ref().map(xwing_attribute));
            attributes
                .extend((!is_stated).then(|| support_attribute(self.cx.secrets.keyring.device())));
            self.write_as_device(after, |draft| draft.annotate(own.certificate.id, attributes))?;
        }
        Ok(())
    }

    pub(crate) fn own_devices(&mut self) -> Result<&[ListedDevice]> {
        if self.state.own_devices.is_none() {
            let member = self.cx.secrets.keyring.member().clone();
            let directory = self.view();
            let identity = directory.0.find(&member.identity)?;
            let devices = identity.map(|identity| directory.devices(&identity, member.authority));
            self.state.own_devices = Some(devices.transpose()?.unwrap_or_default());
        }
        Ok(self.state.own_devices.as_deref().unwrap_or_default())
    }

    /// The devices that `above` has linked, directly or not.
    pub(crate) fn devices_beneath(&mut self, above: PublicKey) -> Result<Vec<ListedDevice>> {
        Ok(self.own_devices()?.iter().filter(|device| is_beneath(device, above)).cloned().collect())
    }

    /// Signs a sequence as this device.
    pub(crate) fn write_as_device<T>(
        &mut self,
        after: Option<Time>,
        write: impl FnOnce(&mut Draft<'_>) -> T,
    ) -> Result<T> {
        let (own, key) = (self.own_listing()?.certificate, &self.cx.key.clone());
        let signer = Signer { identity: own.identity.id, certificate: own.id, key };
        Ok(self.write_directory(signer, after, write)?.0)
    }

    pub(crate) fn own_listing(&mut self) -> Result<ListedDevice> {
        let own = self.cx.device();
        match self.own_devices()? {
            [] => Err(unsynced()),
            devices => devices.iter().find(|device| device.key == own).cloned().ok_or_else(removed),
        }
    }

    pub(crate) fn find_device(&mut self, id: &str) -> Result<ListedDevice> {
        let wanted = id.trim().to_lowercase();
        let found = self.own_devices()?.iter().find(|device| device_id(device.key) == wanted);
        found.cloned().ok_or_else(|| unknown_device(id))
    }
}

pub(crate) fn removed() -> Error {
    ErrorKind::UnknownDevice.because("this device has been removed; link or recover a new one")
}

pub(crate) fn unknown_device(id: &str) -> Error {
    let id = name::printable(id);
    ErrorKind::UnknownDevice
        .because(format!("you have no device `{id}`"))
        .about(id)
        .with_remedy(Remedy::ListDevices)
}

pub(crate) fn device_id(key: PublicKey) -> String {
    format!("{key:.16}")
}

/// Whether `above` linked `device`, directly or not.
pub(crate) fn is_beneath(device: &ListedDevice, above: PublicKey) -> bool {
    device.key != above && device.card.path().contains(&above)
}
