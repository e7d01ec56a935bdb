//! A member's several devices: linking, listing and removing them, in the directory and in groups.

use ampoule_amp::Keyring;
use ampoule_ascp::{Draft, Purpose, Signer, Time};
use ampoule_journal::{AgreementKey, GroupId, MAX_LINEAGE, PublicKey, SigningKey};
use ampoule_reduce::MAX_DEVICES;
use uuid::Uuid;

use super::DeviceTransaction;
use super::directory::unsynced;
use crate::Handover;
use crate::directory::{ListedDevice, agreement_key, device_attributes, private_key};
use crate::escrow::{Deposit, LIFETIME};
use crate::index::log_of;
use crate::link::Sort;
use crate::{DeviceInfo, Error, ErrorKind, Link, Notice, NoticeKind, Remedy, Result, name};

impl DeviceTransaction<'_, '_> {
    /// This device's id.
    pub fn device_id(&self) -> String {
        device_id(self.state.device())
    }

    /// This member's devices, each after the one that linked it.
    pub fn devices(&mut self) -> Result<Vec<DeviceInfo>> {
        let own = self.state.device();
        let info = |listed: &ListedDevice| DeviceInfo {
            id: device_id(listed.key),
            current: listed.key == own,
            linked_by: listed.card.path().iter().rev().nth(1).copied().map(device_id),
            pending: listed.pending.is_some(),
        };
        Ok(self.own_devices()?.iter().map(info).collect())
    }

    /// Makes a further device, seats it in every group, and returns the link that collects its keys.
    pub fn link_device(&mut self) -> Result<Link> {
        let own = self.own_listing()?;
        let refuse = |message| Err(ErrorKind::LimitReached.because(message));
        if self.own_devices()?.len() >= MAX_DEVICES {
            return refuse("a member may have 16 devices; remove one first");
        } else if own.card.lineage.len() >= MAX_LINEAGE {
            return refuse("links nest at most 8 deep; link from an older device");
        }
        let (expires, rng) = (self.seconds() + LIFETIME, &mut *self.tables.rng);
        let (linker, key) = (&self.state.secrets.keyring, SigningKey::generate(rng));
        let (device, lineage) = (private_key(&key).public(), linker.certify(key.public()));
        let keyring = Keyring::new(linker.member().clone(), lineage, key, rng);
        let (identity, route) =
            (self.state.identity().to_owned(), self.state.profile.route.clone());
        let link = Link::new(Sort::Device, identity, route, rng);

        let attributes = device_attributes(&keyring.card(), Some(expires))?;
        let certificate = self.write_as_device(None, |draft| {
            let certificate = draft.certify("device", &device, &[Purpose::Auth, Purpose::Assert]);
            draft.annotate(certificate, attributes);
            certificate
        })?;
        self.declare_agreement_key(own.certificate.identity.id, certificate, keyring.device())?;
        self.pass_channels_on(&self.state.secrets.keyring.device().clone())?;
        let sealed = Handover { keyring, certificate }.seal(&link)?;
        self.state.secrets.deposits.push(Deposit {
            collector: link.key().public(),
            device,
            expires,
            sealed,
        });
        self.secrets_changed = true;
        self.groups().iter().try_for_each(|group| self.seat_devices(group.id))?;
        Ok(link)
    }

    /// Removes a device and those it linked, but for those in `keep` and for this one. Without the
    /// authority key, only devices that this one linked, directly or not, can be removed.
    pub fn remove_device(
        &mut self,
        id: &str,
        keep: &[String],
        authority: Option<&SigningKey>,
    ) -> Result<()> {
        let removed = self
            .state
            .profile
            .removed
            .iter()
            .find(|(key, _)| device_id(*key) == id.trim().to_lowercase());
        if let Some(((key, kept), authority)) = removed.cloned().zip(authority) {
            self.check_authority(authority)?;
            return self.unseat(key, &kept, Some(authority));
        }
        let (device, kept) = self.withdraw_device(id, keep, authority)?;
        self.unseat(device, &kept, authority)
    }

    /// Takes a device out of the directory and of ASCP channels. Returns its key, and those of the devices
    /// beneath it that stay.
    pub(super) fn withdraw_device(
        &mut self,
        id: &str,
        keep: &[String],
        authority: Option<&SigningKey>,
    ) -> Result<(PublicKey, Vec<PublicKey>)> {
        let (own, target) = (self.own_listing()?, self.find_device(id)?);
        let keep = keep.iter().map(|id| self.find_device(id)).chain([Ok(own.clone())]);
        let mut kept = keep.collect::<Result<Vec<_>>>()?;
        kept.retain(|device| is_beneath(device, target.key));
        if target.key == own.key {
            let message =
                "a device cannot remove itself; do it from another, or recover from the kit";
            return Err(ErrorKind::NotPermitted.because(message));
        }
        let (active, key) = match authority {
            Some(authority) => (self.active_certificate(authority)?, private_key(authority)),
            None if is_beneath(&target, own.key) => (own.certificate, self.state.key.clone()),
            None => {
                let message = "this device did not link that one";
                return Err(ErrorKind::KitNeeded.because(message).with_remedy(Remedy::GiveKit));
            }
        };
        let signer = Signer { identity: active.identity.id, certificate: active.id, key: &key };
        let members = self.owned_members()?;
        self.confirm_members(&members)?;
        let certificates: Vec<_> = kept.iter().map(|device| device.certificate.id).collect();
        self.write_directory(signer, Some(target.certificate.declared), |draft| {
            draft.withdraw(target.certificate.id, &certificates);
        })?;

        let kept: Vec<_> = kept.iter().map(|device| device.key).collect();
        self.maintain_channels()?;
        self.state
            .secrets
            .deposits
            .retain(|it| it.device.as_ed25519() != Some(target.key.as_bytes()));
        self.secrets_changed = true;
        self.state.profile.removed.push((target.key, kept.clone()));
        self.save_profile()?;
        Ok((target.key, kept))
    }

    /// Has a device declare the certificate to which ASCP channels' keys are wrapped for it.
    pub(super) fn declare_agreement_key(
        &mut self,
        identity: Uuid,
        certificate: Uuid,
        device: &SigningKey,
    ) -> Result<()> {
        let signer = Signer { identity, certificate, key: &private_key(device) };
        let key = agreement_key(device).public();
        self.write_directory(signer, None, |draft| {
            draft.certify("device agreement", &key, &[Purpose::KeyAgreement])
        })
        .map(drop)
    }

    pub(super) fn unseat(
        &mut self,
        device: PublicKey,
        kept: &[PublicKey],
        authority: Option<&SigningKey>,
    ) -> Result<()> {
        self.groups().iter().try_for_each(|group| {
            let removed = self.update_group(group.id, |participant, env| match authority {
                Some(authority) => participant.remove_any_device(env, authority, device, kept),
                None => participant.remove_device(env, device, kept),
            });
            removed.map(drop)
        })
    }

    /// Brings a group in line with the links and removals that this device has made. Another member
    /// may have added it to the group from an older copy of the directory.
    pub(super) fn seat_devices(&mut self, group: GroupId) -> Result<()> {
        let (own, removed) = (self.state.device(), self.state.profile.removed.clone());
        let beneath = self.own_devices()?.iter().filter(|device| is_beneath(device, own));
        let cards: Vec<_> = beneath.map(|device| device.card.clone()).collect();
        if cards.is_empty() && removed.is_empty() {
            return Ok(());
        }
        self.try_update_group(group, |participant, env| {
            for (device, kept) in &removed {
                participant.remove_device(env, *device, kept)?;
            }
            cards.iter().try_for_each(|card| participant.link(env, card).map(drop))
        })?;
        // The devices that a recovery has retired are about to be cut off.
        if self.state.records.get(&log_of(group)).is_some_and(|record| record.cut_due) {
            return Ok(());
        }
        let (Ok(info), roster) = (self.group_info(group), self.view(group)?.0.reducer().roster())
        else {
            return Ok(());
        };
        let member =
            roster.seats().find(|seat| seat.key == own && info.seated).map(|seat| seat.member);
        let stray =
            roster.seats().filter(|seat| Some(seat.member) == member && roster.is_uncut(seat.id));
        let stray: Vec<_> = stray.filter(|seat| !roster.has_left(seat.grant)).collect();
        let lingering = removed
            .iter()
            .filter(|(key, kept)| stray.iter().any(|seat| seat.goes_with(*key, kept)));
        for id in lingering.map(|(key, _)| device_id(*key)).collect::<Vec<_>>() {
            let text = format!("your removed device {id} has a seat in {}", info.name);
            let notice = Notice::new(NoticeKind::StraySeat, Some(group), &text).about(&id);
            self.notify_once(notice.with_remedy(Remedy::RemoveDeviceWithKit))?;
        }
        Ok(())
    }

    /// Replaces the prekey if a group has used it, and returns the present one.
    pub(super) fn renew_prekey(&mut self) -> AgreementKey {
        self.state.secrets.keyring.renew_prekey(self.tables.now, self.tables.rng);
        self.state.secrets.keyring.prekey()
    }

    /// Publishes this device's card if the directory has another.
    pub(super) fn publish_card(&mut self) -> Result<()> {
        let Ok(own) = self.own_listing() else { return Ok(()) };
        let card = self.state.secrets.keyring.card();
        if own.card != card || own.pending.is_some() {
            let after = self.directory().card_date(&own.certificate)?;
            let attributes = device_attributes(&card, None)?;
            self.write_as_device(after, |draft| draft.annotate(own.certificate.id, attributes))?;
        }
        Ok(())
    }

    /// Removes a device whose link has expired unused. Call it only with the whole directory.
    pub(super) fn remove_lapsed_device(&mut self) -> Result<()> {
        let Ok(own) = self.own_listing() else { return Ok(()) };
        // The margin allows for a clock that is ahead, and for a device that joined at the last moment.
        let now = self.seconds();
        let lapsed =
            |device: &&ListedDevice| device.pending.is_some_and(|expires| expires + LIFETIME < now);
        let beneath = self.own_devices()?.iter().filter(|device| is_beneath(device, own.key));
        let lapsed: Vec<_> = beneath.filter(lapsed).map(|device| device_id(device.key)).collect();
        lapsed.last().map_or(Ok(()), |id| self.remove_device(id, &[], None))
    }

    pub(super) fn own_devices(&mut self) -> Result<&[ListedDevice]> {
        if self.state.own_devices.is_none() {
            let member = self.state.secrets.keyring.member().clone();
            let directory = self.directory();
            let identity = directory.0.find(&member.identity)?;
            let devices = identity.map(|identity| directory.devices(&identity, member.authority));
            self.state.own_devices = Some(devices.transpose()?.unwrap_or_default());
        }
        Ok(self.state.own_devices.as_deref().unwrap_or_default())
    }

    /// Signs a sequence as this device.
    pub(super) fn write_as_device<T>(
        &mut self,
        after: Option<Time>,
        write: impl FnOnce(&mut Draft<'_>) -> T,
    ) -> Result<T> {
        let (own, key) = (self.own_listing()?.certificate, &self.state.key.clone());
        let signer = Signer { identity: own.identity.id, certificate: own.id, key };
        Ok(self.write_directory(signer, after, write)?.0)
    }

    pub(super) fn own_listing(&mut self) -> Result<ListedDevice> {
        let own = self.state.device();
        match self.own_devices()? {
            [] => Err(unsynced()),
            devices => devices.iter().find(|device| device.key == own).cloned().ok_or_else(|| {
                ErrorKind::UnknownDevice
                    .because("this device has been removed; link or recover a new one")
            }),
        }
    }

    pub(super) fn find_device(&mut self, id: &str) -> Result<ListedDevice> {
        let wanted = id.trim().to_lowercase();
        let found = self.own_devices()?.iter().find(|device| device_id(device.key) == wanted);
        found.cloned().ok_or_else(|| unknown_device(id))
    }
}

pub(super) fn unknown_device(id: &str) -> Error {
    let id = name::printable(id);
    ErrorKind::UnknownDevice
        .because(format!("you have no device `{id}`"))
        .about(id)
        .with_remedy(Remedy::ListDevices)
}

/// Whether `above` linked `device`, directly or not.
fn is_beneath(device: &ListedDevice, above: PublicKey) -> bool {
    device.key != above && device.card.path().contains(&above)
}

pub(super) fn device_id(key: PublicKey) -> String {
    format!("{key:.16}")
}
