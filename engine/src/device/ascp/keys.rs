//! Getting a channel's keys to those who should have them, and away from those who should not.

use ampoule_alsp::LogId;
use ampoule_ascp::{Certificate, Channel, ChannelKeys, Draft, Duty, Keyholder};
use ampoule_journal::SigningKey;
use uuid::Uuid;

use super::{AscpChannels, CHANGED, ChannelRecord};
use crate::directory::agreement_key;
use crate::{ErrorKind, Notice, NoticeKind, Remedy, Result};

/// How many of a channel's latest keyframes are passed to this member's other devices automatically. They may have been
/// made while a device was being linked, and so not be wrapped for it.
const RECENT_KEYFRAMES: usize = 4;

/// The most members that are named as unconfirmed at a time.
const MAX_REPORTED: usize = 16;

impl AscpChannels<'_, '_> {
    /// Does what is due for each channel: as its owner, and for this member's other devices. Call it
    /// with a directory as whole as can be had.
    pub(crate) fn maintain_channels(&mut self) -> Result<()> {
        self.review_channels()?;
        let due = self.state.records.iter().filter(|(_, record)| record.due);
        let due: Vec<_> = due.map(|(log, _)| *log).collect();
        if due.is_empty() {
            return Ok(());
        }
        let holder = self.keyholder()?.filter(|it| it.certificate.ended.is_none());
        for log in due {
            let mut stuck = self.state.records.get(&log).is_some_and(|it| it.stuck);
            if let Some(holder) = &holder {
                stuck = !self.distribute_keys(log, holder, stuck)?;
                self.share(log, holder, RECENT_KEYFRAMES)?;
            }
            // What was written here calls for nothing more.
            self.directory.cx.tables.meta.remove(&[CHANGED, log.as_bytes()].concat())?;
            if let Some(record) = self.state.records.remove(&log) {
                self.keep_record(log, ChannelRecord { due: false, stuck, ..record })?;
            }
        }
        Ok(())
    }

    /// Gives this member's devices every key that a device or the kit with `key` opens.
    pub(crate) fn pass_channels_on(&mut self, key: &SigningKey) -> Result<()> {
        self.review_channels()?;
        let logs: Vec<_> = self.state.logs().collect();
        match self.holder_of(key)?.filter(|_| self.directory.own_listing().is_ok()) {
            Some(holder) => {
                logs.into_iter().try_for_each(|log| self.share(log, &holder, usize::MAX))
            }
            None => Ok(()),
        }
    }

    /// Makes a new keyframe current, with envelopes for the members of now.
    pub(super) fn rotate(&mut self, log: LogId) -> Result<()> {
        let (channel, members) = self.known_roster(log)?;
        let keys = ChannelKeys::generate(channel.encrypted, self.directory.cx.tables.rng);
        let keyframe =
            self.directory.write_as_device(None, |draft| draft.keyframe(&channel, &keys))?;
        let mut recipients = Vec::new();
        for identity in members.iter() {
            recipients.extend(self.directory.view().0.recipients(&members, identity)?);
        }
        self.wrap(keyframe, &keys, &recipients)?;
        self.directory
            .write_as_device(Some(members.changed()), |draft| draft.make_current(log, keyframe))
    }

    /// Wraps each keyframe that `holder` opens to those of `recipients` that lack it.
    pub(super) fn pass_on(
        &mut self,
        channel: &Channel,
        holder: &Keyholder,
        recipients: &[Certificate],
    ) -> Result<()> {
        for &id in &channel.keyframes {
            let directory = self.directory.view().0;
            let lacking = directory.lacking(channel, id, recipients)?;
            if !lacking.is_empty()
                && let Some(keyframe) = directory.keyframe(channel, id)?
                && let Some(keys) = directory.channel_keys(channel, &keyframe, holder)?
            {
                self.wrap(id, &keys, &lacking)?;
            }
        }
        Ok(())
    }

    pub(super) fn current_keys(&mut self, channel: &Channel) -> Result<Option<ChannelKeys>> {
        let Some((keyframe, holder)) = channel.keyframe.as_ref().zip(self.keyholder()?) else {
            return Ok(None);
        };
        Ok(self.directory.view().0.channel_keys(channel, keyframe, &holder)?)
    }

    pub(super) fn keyholder(&mut self) -> Result<Option<Keyholder>> {
        self.holder_of(&self.directory.cx.secrets.keyring.device().clone())
    }

    fn holder_of(&mut self, key: &SigningKey) -> Result<Option<Keyholder>> {
        let (name, directory) = (self.directory.cx.identity().to_owned(), self.directory.view().0);
        let Some(identity) = directory.find(&name)? else { return Ok(None) };
        Ok(directory.keyholder(&identity, agreement_key(key))?)
    }

    /// Wraps or rotates the keys of a channel that this member owns, so that the right members have them. Returns
    /// whether nothing is left to do. With `stuck`, which means that the last attempt did not help, it only checks.
    fn distribute_keys(&mut self, log: LogId, holder: &Keyholder, stuck: bool) -> Result<bool> {
        let owned =
            self.directory.view().0.channel(log)?.filter(|it| it.is_owned_by(&holder.certificate));
        let Some(channel) = owned else { return Ok(true) };
        let members = self.directory.view().0.members(&channel)?;
        let keys = channel.keyframe.as_ref().zip(self.current_keys(&channel)?);
        match (self.directory.view().0.duty(&channel, &members)?, keys) {
            (Duty::Wrap(lacking), _) if lacking.is_empty() => return Ok(true),
            _ if stuck => return Ok(false),
            (Duty::Wrap(lacking), Some((keyframe, keys))) => {
                self.wrap(keyframe.id, &keys, &lacking)?
            }
            _ => self.rotate(log)?,
        }
        let name = self.ascp_info(&channel, &members).name;
        for member in members.unconfirmed().iter().take(MAX_REPORTED) {
            let text = format!(
                "{member} is out of {name}: their key was replaced, or only a removed device had added them"
            );
            let notice = Notice::new(NoticeKind::Stalled, None, &text).about(member);
            self.directory.cx.add_notice(notice.with_remedy(Remedy::AddToAscpChannel))?;
        }
        let is_done = self.distribute_keys(log, holder, true)?;
        if !is_done {
            let text = format!("the keys of {name} cannot be put right");
            let notice = Notice::new(NoticeKind::Stalled, None, &text);
            self.directory.cx.add_notice(notice.with_remedy(Remedy::RotateAscpKeys))?;
        }
        Ok(is_done)
    }

    fn share(&mut self, log: LogId, holder: &Keyholder, keyframes: usize) -> Result<()> {
        let Some((mut channel, members)) = self.roster(log)? else { return Ok(()) };
        let own = self.directory.view().0.recipients(&members, &holder.certificate.identity)?;
        channel.keyframes.drain(..channel.keyframes.len().saturating_sub(keyframes));
        self.pass_on(&channel, holder, &own)
    }

    fn wrap(
        &mut self,
        keyframe: Uuid,
        keys: &ChannelKeys,
        recipients: &[Certificate],
    ) -> Result<()> {
        recipients.chunks(Draft::MAX_ENVELOPES).try_for_each(|recipients| {
            self.directory
                .write_as_device(None, |draft| draft.wrap(keyframe, keys, recipients))?
                .map_err(|why| {
                    ErrorKind::InvalidInput
                        .because(format!("a channel's keys cannot be wrapped: {why}"))
                })
        })
    }
}
