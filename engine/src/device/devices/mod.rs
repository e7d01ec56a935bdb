//! A member's several devices: linking, listing and removing them, in the directory and in groups.

mod leaving;
mod linking;
mod rollback;

use ampoule_ascp::Signer;
use ampoule_journal::{DeviceCard, GroupId, PublicKey, SigningKey};
pub use leaving::Logout;

use crate::device::ascp::{AscpChannels, ChannelsState};
use crate::device::directory::{device_id, is_beneath};
use crate::device::groups::Groups;
use crate::directory::{ListedDevice, private_key};
use crate::handover::LIFETIME;
use crate::history::news::StoredEvent;
use crate::index::log_of;
use crate::{DeviceInfo, ErrorKind, Notice, NoticeKind, Remedy, Result};

/// This member's devices that were in use when that was last looked at.
const KNOWN_DEVICES: &[u8] = b"~d";
/// Those that the kit had added by then, in use or not.
const KNOWN_OF_KIT: &[u8] = b"~e";

/// The devices beneath this one, and how many it had removed, when the groups were last given their upkeep for that.
const SEATED_DEVICES: &[u8] = b"~S";

/// Links and removes this member's devices: in the directory, in groups and in ASCP channels.
pub struct Devices<'a, 't> {
    pub(crate) groups: Groups<'a, 't>,
    pub(crate) channels: &'a mut ChannelsState,
}

impl<'t> Devices<'_, 't> {
    /// This device's id.
    pub fn device_id(&self) -> String {
        device_id(self.groups.cx.device())
    }

    /// This member's devices, each after the one that linked it.
    pub fn list(&mut self) -> Result<Vec<DeviceInfo>> {
        let own = self.groups.cx.device();
        let info = |listed: &ListedDevice| DeviceInfo {
            id: device_id(listed.key),
            current: listed.key == own,
            linked_by: listed.card.path().iter().rev().nth(1).copied().map(device_id),
            pending: listed.pending.is_some(),
            logged_out: listed.is_logged_out,
        };
        Ok(self.groups.directory().own_devices()?.iter().map(info).collect())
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
            .groups
            .cx
            .profile
            .removed
            .iter()
            .find(|(key, _)| device_id(*key) == id.trim().to_lowercase());
        if let Some((key, kept)) = removed.cloned() {
            authority.iter().try_for_each(|it| self.groups.cx.check_authority(it))?;
            if self.remove_heirs((key, &kept), keep, authority)? || authority.is_some() {
                return self.unseat(key, &kept, authority);
            }
        }
        let (device, kept) = self.withdraw_device(id, keep, authority)?;
        self.unseat(device, &kept, authority)
    }

    /// Takes a device out of the directory and of ASCP channels. Returns its key, and those of the devices
    /// beneath it that stay.
    pub(crate) fn withdraw_device(
        &mut self,
        id: &str,
        keep: &[String],
        authority: Option<&SigningKey>,
    ) -> Result<(PublicKey, Vec<PublicKey>)> {
        let (own, target) =
            (self.groups.directory().own_listing()?, self.groups.directory().find_device(id)?);
        let keep =
            keep.iter().map(|id| self.groups.directory().find_device(id)).chain([Ok(own.clone())]);
        let mut kept = keep.collect::<Result<Vec<_>>>()?;
        kept.retain(|device| is_beneath(device, target.key));
        if target.key == own.key {
            let message =
                "a device cannot remove itself; do it from another, or recover from the kit";
            return Err(ErrorKind::NotPermitted.because(message));
        }
        let (active, key) = match authority {
            Some(authority) => {
                (self.groups.directory().active_certificate(authority)?, private_key(authority))
            }
            None if is_beneath(&target, own.key) => (own.certificate, self.groups.cx.key.clone()),
            None => {
                let message = "this device did not link that one";
                return Err(ErrorKind::KitNeeded.because(message).with_remedy(Remedy::GiveKit));
            }
        };
        let signer = Signer { identity: active.identity.id, certificate: active.id, key: &key };
        let members = self.ascp().owned_members()?;
        self.ascp().confirm_members(&members)?;
        let certificates: Vec<_> = kept.iter().map(|device| device.certificate.id).collect();
        self.groups.directory().write_directory(
            signer,
            Some(target.certificate.declared),
            |draft| {
                draft.withdraw(target.certificate.id, &certificates);
            },
        )?;

        let kept: Vec<_> = kept.iter().map(|device| device.key).collect();
        self.ascp().maintain_channels()?;
        self.groups
            .cx
            .secrets
            .deposits
            .retain(|it| it.device.as_ed25519() != Some(target.key.as_bytes()));
        self.groups.cx.changes.secrets = true;
        self.groups.cx.profile.removed.push((target.key, kept.clone()));
        self.groups.state.due.devices = true;
        self.groups.cx.save_profile()?;
        Ok((target.key, kept))
    }

    pub(crate) fn unseat(
        &mut self,
        device: PublicKey,
        kept: &[PublicKey],
        authority: Option<&SigningKey>,
    ) -> Result<()> {
        self.groups.journals().iter().try_for_each(|group| {
            let removed = self.groups.update_group(group.id, |participant, env| match authority {
                Some(authority) => participant.remove_any_device(env, authority, device, kept),
                None => participant.remove_device(env, device, kept),
            });
            removed.map(drop)
        })
    }

    /// Brings a group in line with the links and removals that this device has made. Another member
    /// may have added it to the group from an older copy of the directory.
    pub(crate) fn seat_devices(&mut self, group: GroupId) -> Result<()> {
        let (own, removed) = (self.groups.cx.device(), self.groups.cx.profile.removed.clone());
        let beneath = self.groups.directory().devices_beneath(own)?;
        let cards: Vec<_> =
            beneath.into_iter().filter(|it| !it.is_logged_out).map(|it| it.card).collect();
        if cards.is_empty() && removed.is_empty() {
            return Ok(());
        }
        let unseated = self.groups.try_update_group(group, |participant, env| {
            for (device, kept) in &removed {
                participant.remove_device(env, *device, kept)?;
            }
            // The root that names the group is still on its way. One that is written now could not pass the name on.
            let has_root = participant.name().is_some() || env.keys.roots(group).next().is_some();
            Ok(Vec::from_iter(
                cards.into_iter().filter(|card| has_root && participant.would_link(card)),
            ))
        })?;
        unseated.iter().try_for_each(|card| self.seat(group, card, None))?;
        // The devices that a recovery has retired are about to be cut off.
        if self.groups.state.records.get(&log_of(group)).is_some_and(|record| record.cut_due) {
            return Ok(());
        }
        let (Ok(info), roster) =
            (self.groups.group_info(group), self.groups.view(group)?.0.reducer().roster())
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
            self.groups.cx.notify_once(notice.with_remedy(Remedy::RemoveDeviceWithKit))?;
        }
        Ok(())
    }

    /// Gives one of this member's devices its seats in a group, beneath this device or beneath the kit's `authority`. One
    /// without an X-Wing key gets none where that is required.
    fn seat(
        &mut self,
        group: GroupId,
        device: &DeviceCard,
        authority: Option<&SigningKey>,
    ) -> Result<()> {
        let member = self.groups.cx.secrets.keyring.member().clone();
        let mut cards =
            self.groups.directory().xwing_cards(&member, std::slice::from_ref(device))?;
        cards.retain(|card| card.is_of_device(device));
        self.groups.try_update_group(group, |participant, env| {
            if cards.is_empty()
                && env.keys.is_post_quantum()
                && participant.requires_post_quantum(env.store)?
            {
                return Ok(());
            } else if participant.seat().is_some() {
                participant.state_xwing_cards(env, &cards)?;
            }
            match authority {
                Some(authority) => participant.link_with_authority(env, authority, device),
                None => participant.link(env, device).map(drop),
            }
        })
    }

    /// Has every group get its upkeep if [`seat_devices`](Self::seat_devices) would now do something else.
    pub(crate) fn review_seats(&mut self) -> Result<()> {
        let (own, removed) = (self.groups.cx.device(), self.groups.cx.profile.removed.len());
        let beneath: Vec<_> =
            self.groups.directory().devices_beneath(own)?.iter().map(|it| it.key).collect();
        let before: (Vec<PublicKey>, usize) =
            self.groups.cx.tables.meta.load(SEATED_DEVICES)?.unwrap_or_default();
        if (&beneath, removed) == (&before.0, before.1) {
            return Ok(());
        }
        self.groups.cx.tables.meta.save(SEATED_DEVICES, &(beneath, removed))?;
        let logs: Vec<_> = self.groups.state.records.keys().copied().collect();
        logs.into_iter()
            .try_for_each(|log| self.groups.record(log, |record| record.upkeep_at = 0))?;
        self.groups.state.due.upkeep = true;
        Ok(())
    }

    /// Adds an event for each of this member's other devices that has come into use since the last call, and a notice for
    /// each that the kit has added. The first call adds none.
    pub(crate) fn report_new_devices(&mut self) -> Result<()> {
        for key in self.take_new(KNOWN_DEVICES, |device| device.pending.is_none())? {
            self.groups.cx.publish(StoredEvent::DeviceLinked(device_id(key)))?;
        }
        for key in self.take_new(KNOWN_OF_KIT, is_of_kit)? {
            let text = format!(
                "your recovery kit has added device {}, so if that was not you, it is stolen",
                device_id(key)
            );
            let notice =
                Notice::new(NoticeKind::KitUsed, None, &text).about(self.groups.cx.identity());
            self.groups.cx.add_notice(notice.with_remedy(Remedy::ReplaceKeys))?;
        }
        Ok(())
    }

    /// Forgets which devices have been reported, since the member has new keys.
    pub(crate) fn forget_devices(&mut self) -> Result<()> {
        [KNOWN_DEVICES, KNOWN_OF_KIT]
            .into_iter()
            .try_for_each(|row| self.groups.cx.tables.meta.remove(row))
    }

    /// The other devices that `counts` picks and that `row` does not list yet. It then lists them.
    fn take_new(
        &mut self,
        row: &[u8],
        counts: fn(&ListedDevice) -> bool,
    ) -> Result<Vec<PublicKey>> {
        let (own, mut directory) = (self.groups.cx.device(), self.groups.directory());
        let devices = directory.own_devices()?;
        if devices.is_empty() {
            return Ok(Vec::new());
        }
        let mut keys: Vec<_> = devices.iter().filter(|it| counts(it)).map(|it| it.key).collect();
        let known = self.groups.cx.tables.meta.load::<Vec<PublicKey>>(row)?;
        self.groups.cx.tables.meta.save(row, &keys)?;
        keys.retain(|key| *key != own && known.as_ref().is_some_and(|it| !it.contains(key)));
        Ok(keys)
    }

    /// Removes a device whose link has expired unused. Call it only with the whole directory.
    pub(crate) fn remove_lapsed_device(&mut self) -> Result<()> {
        let Ok(own) = self.groups.directory().own_listing() else { return Ok(()) };
        // The margin allows for a clock that is ahead, and for a device that joined at the last moment.
        let now = self.groups.cx.seconds();
        let lapsed =
            |device: &&ListedDevice| device.pending.is_some_and(|expires| expires + LIFETIME < now);
        let beneath = self.groups.directory().devices_beneath(own.key)?;
        let lapsed: Vec<_> =
            beneath.iter().filter(lapsed).map(|device| device_id(device.key)).collect();
        lapsed.last().map_or(Ok(()), |id| self.remove_device(id, &[], None))
    }

    fn ascp(&mut self) -> AscpChannels<'_, 't> {
        AscpChannels { directory: self.groups.directory(), state: self.channels }
    }
}

fn is_of_kit(device: &ListedDevice) -> bool {
    device.card.lineage.len() == 1
}
