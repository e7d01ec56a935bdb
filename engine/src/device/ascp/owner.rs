//! What a channel's owner does: creating it, and changing its members and its keys.

use std::collections::BTreeMap;

use ampoule_alsp::LogId;
use ampoule_ascp::{Certificate, Channel, Members, Purpose, fold};

use super::{AscpChannels, without_sign};
use crate::device::directory::unfinished;
use crate::{AscpInfo, ErrorKind, Remedy, Result, name};

/// The most members of an ASCP channel. A rotation writes about 1.7 KB to the directory for each device and kit of
/// each member.
const MAX_MEMBERS: usize = 1024;

/// How many changes of members keep a sequence under 16 KiB.
const CHANGES_PER_ENTRY: usize = 32;

impl AscpChannels<'_, '_> {
    /// Declares an ASCP channel, with its first keyframe.
    pub fn create_ascp(&mut self, name: &str, encrypted: bool) -> Result<AscpInfo> {
        self.directory.check_whole("ASCP channels")?;
        let name = name::checked("a channel's", without_sign(name))?;
        if ["bootstrap", "references"].contains(&fold(&name).as_str()) {
            return Err(ErrorKind::InvalidInput
                .because(format!("@{name} is the directory's; choose another name")));
        } else if self.find_ascp(&name).is_ok() {
            return Err(ErrorKind::AlreadyExists.because(format!(
                "there is an ASCP channel {name} here already; choose another name"
            )));
        }
        let own = self.directory.own_listing()?.certificate;
        let log = self
            .directory
            .write_as_device(None, |draft| draft.open_channel(&name, encrypted, &own))?;
        self.rotate(log)?;
        self.find_ascp(&log.to_string())
    }

    /// Adds identities, and gives them the current keyframe, or with `history` all that this device has.
    pub fn add_to_ascp(&mut self, log: LogId, names: &[String], history: bool) -> Result<()> {
        let (_, members) = self.owned(log)?;
        let mut named = BTreeMap::new();
        for name in names {
            let active = self.directory.view().active(name)?;
            self.directory.check_certificate(&active)?;
            if !self
                .directory
                .view()
                .0
                .certificates(&active.identity)?
                .iter()
                .any(|it| it.serves(Purpose::KeyAgreement))
            {
                return Err(unfinished(name));
            }
            named.insert(active.identity.id, active);
        }
        let is_new = |it: &&Certificate| !members.contains(it.identity.id) || !members.ever_had(it);
        let new: Vec<_> = named.values().filter(is_new).collect();
        if members.iter().len() + new.iter().filter(|it| !members.contains(it.identity.id)).count()
            > MAX_MEMBERS
        {
            let message = format!("an ASCP channel has at most {MAX_MEMBERS} members; use a group");
            return Err(ErrorKind::InvalidInput.because(message));
        }
        for new in new.chunks(CHANGES_PER_ENTRY) {
            self.directory.write_as_device(Some(members.changed()), |draft| {
                new.iter().for_each(|it| draft.admit(log, it))
            })?;
        }
        self.maintain_channels()?;
        if let Some(holder) = self.keyholder()?.filter(|_| history) {
            let (channel, members) = self.known_roster(log)?;
            for Certificate { identity, .. } in named.values() {
                let recipients = self.directory.view().0.recipients(&members, identity)?;
                self.pass_on(&channel, &holder, &recipients)?;
            }
        }
        Ok(())
    }

    /// Removes members, and replaces both keys.
    pub fn remove_from_ascp(&mut self, log: LogId, names: &[String]) -> Result<()> {
        let (channel, members) = self.owned(log)?;
        let find = |name: &String| match members.iter().find(|it| fold(&it.name) == fold(name)) {
            Some(identity) if identity.id == channel.owner.identity.id => {
                Err(ErrorKind::NotPermitted
                    .because("an ASCP channel's owner cannot be removed; remove the others"))
            }
            found => found.ok_or_else(|| {
                let name = name::printable(name);
                ErrorKind::UnknownIdentity
                    .because(format!("`{name}` is not a member of that channel"))
                    .about(name)
                    .with_remedy(Remedy::ListAscpChannels)
            }),
        };
        let leaving = names.iter().map(|name| self.directory.view().active(&find(name)?.name));
        for leaving in leaving.collect::<Result<Vec<_>>>()?.chunks(CHANGES_PER_ENTRY) {
            self.directory.write_as_device(Some(members.changed()), |draft| {
                leaving.iter().for_each(|it| draft.expel(log, it))
            })?;
        }
        self.rotate(log)
    }

    /// Replaces both keys.
    pub fn rotate_ascp(&mut self, log: LogId) -> Result<()> {
        self.owned(log)?;
        self.rotate(log)
    }

    /// The other members of each channel that this member owns. Before a device is withdrawn, a device that stays
    /// [confirms](Self::confirm_members) them, since a member counts only if a device that is not withdrawn has named it.
    pub(crate) fn owned_members(&mut self) -> Result<Vec<(LogId, Vec<Certificate>)>> {
        self.review_channels()?;
        let (own, mut all) = (self.own_certificate()?, Vec::new());
        for log in self.state.logs().collect::<Vec<_>>() {
            if let Some((channel, members)) = self.roster(log)?
                && own.as_ref().is_some_and(|own| channel.is_owned_by(own))
            {
                let others = members.iter().filter(|it| it.id != channel.owner.identity.id);
                all.push((
                    log,
                    others
                        .map(|it| self.directory.view().active(&it.name))
                        .collect::<Result<_>>()?,
                ));
            }
        }
        Ok(all)
    }

    pub(crate) fn confirm_members(&mut self, all: &[(LogId, Vec<Certificate>)]) -> Result<()> {
        for (log, members) in all {
            for some in members.chunks(CHANGES_PER_ENTRY) {
                self.directory.write_as_device(None, |draft| {
                    some.iter().for_each(|it| draft.confirm(*log, it))
                })?;
            }
        }
        Ok(())
    }

    fn owned(&mut self, log: LogId) -> Result<(Channel, Members)> {
        let (channel, members) = self.known_roster(log)?;
        if channel.is_owned_by(&self.directory.own_listing()?.certificate) {
            return Ok((channel, members));
        }
        let owner = name::sanitised(&channel.owner.identity.name);
        Err(ErrorKind::NotPermitted
            .because(format!("only its owner changes an ASCP channel; ask {owner}")))
    }
}
