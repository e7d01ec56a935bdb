//! Removing a stolen device as of a fact, which takes back what the thief did with it.

use ampoule_amp as amp;
use ampoule_journal::{GroupId, Place, PublicKey, SigningKey};
use ampoule_reduce::Grant;

use super::Devices;
use crate::device::directory::{device_id, unknown_device};
use crate::device::inspect::{Inspector, only_match};
use crate::{ErrorKind, Notice, NoticeKind, Remedy, Result, name};

impl Devices<'_, '_> {
    /// Removes a device, also one that is removed already, and voids what it wrote in the group of `fact`
    /// after that fact. Members whom it removed meanwhile are added again. Returns their names.
    pub fn remove_device_as_of(
        &mut self,
        id: &str,
        keep: &[String],
        authority: Option<&SigningKey>,
        fact: &str,
    ) -> Result<Vec<String>> {
        let mut found = Vec::new();
        for group in self.groups.journals() {
            let places =
                Inspector::new(self.groups.reborrow()).places_of_facts(group.id, fact)?.into_iter();
            found.extend(places.map(|place| (group.id, Place(place))));
        }
        let (group, last) = only_match(&found, fact)?;
        authority.map(|authority| self.groups.cx.check_authority(authority)).transpose()?;
        let (device, kept) = match self.groups.directory().find_device(id) {
            Ok(_) => self.withdraw_device(id, keep, authority)?,
            Err(_) => self.find_removed_device(group, id, keep)?,
        };
        let was_seated = self.groups.group_info(group)?.seated;
        let victims = self.groups.update_group(group, |participant, env| {
            match participant.remove_device_as_of(env, authority, (device, &kept), last) {
                Err(amp::Error::Outranked) => Ok(None),
                outcome => outcome.map(Some),
            }
        })?;
        let victims = victims.ok_or_else(|| match authority {
            Some(_) => ErrorKind::InvalidInput
                .because("that device has no seat that your kit can cut in the group of that fact"),
            None => ErrorKind::KitNeeded
                .because("this device cannot cut that one in the group of that fact")
                .with_remedy(Remedy::GiveKit),
        })?;
        if let info = self.groups.group_info(group)?
            && info.seated
            && !was_seated
        {
            let text = format!(
                "the leave from {} is void, but the relay takes that only from a member",
                info.name
            );
            let notice = Notice::new(NoticeKind::Stalled, Some(group), &text);
            self.groups.cx.add_notice(notice.with_remedy(Remedy::CarryBundle))?;
        }
        self.unseat(device, &kept, authority)?;
        self.restore_members(group, victims)
    }

    /// The key of a device that the directory no longer has, and those of its devices that are to stay.
    fn find_removed_device(
        &mut self,
        group: GroupId,
        id: &str,
        keep: &[String],
    ) -> Result<(PublicKey, Vec<PublicKey>)> {
        let member = self.groups.cx.secrets.keyring.member().authority;
        let (wanted, roster) =
            (id.trim().to_lowercase(), self.groups.view(group)?.0.reducer().roster());
        let seat = roster.seats_of(member).find(|seat| device_id(seat.key) == wanted);
        let device = seat.map(|seat| seat.key).ok_or_else(|| unknown_device(id))?;
        keep.iter().try_for_each(|id| self.groups.directory().find_device(id).map(drop))?;
        // Whatever it linked and the directory still has was spared when it was removed.
        let spared = self.groups.directory().devices_beneath(device)?;
        Ok((device, spared.iter().map(|it| it.key).collect()))
    }

    /// Gives each victim a grant with the role that it had.
    fn restore_members(&mut self, group: GroupId, mut victims: Vec<Grant>) -> Result<Vec<String>> {
        victims.sort_by_key(|grant| (std::cmp::Reverse(grant.role), grant.identity.clone()));
        victims.retain({
            let roster = self.groups.view(group)?.0.reducer().roster();
            let mut roles: Vec<_> = roster.active_grants().map(|it| (it.member, it.role)).collect();
            move |victim| {
                let is_in = roles.iter().any(|it| it.0 == victim.member && it.1 >= victim.role);
                roles.push((victim.member, victim.role));
                !is_in
            }
        });
        let mut restored = Vec::new();
        for of_role in victims.chunk_by(|a, b| a.role == b.role) {
            let mut members = Vec::new();
            for victim in of_role {
                match self.groups.directory().look_up(&victim.identity) {
                    Ok(listed) if listed.0.authority == victim.member => members.push(listed),
                    Err(error) if error.is_of_home() => return Err(error),
                    _ => {
                        let text = format!(
                            "{} has its history in {} back but is not a member, because the directory \
                             does not list the key that it had",
                            name::sanitised(&victim.identity),
                            self.groups.group_info(group)?.name
                        );
                        self.groups.cx.notify(NoticeKind::KeyReplaced, Some(group), text)?;
                    }
                }
            }
            if !members.is_empty() {
                self.groups.introduce(group, &members)?;
                self.groups.update_group(group, |participant, env| {
                    participant.add(env, &members, of_role[0].role)
                })?;
                restored.extend(members.iter().map(|(card, _)| name::sanitised(&card.identity)));
            }
        }
        Ok(restored)
    }
}
