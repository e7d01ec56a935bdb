//! What a drill asks of the home and of its rehearsal, and what a recovery counts.

use std::collections::BTreeSet;

use ampoule_journal::{ChannelId, Fact, FactId, GroupId, Kind, SigningKey};

use super::Turn;
use crate::drill::Timeline;
use crate::engine::history::{Spot, Tray};
use crate::engine::index::log_of;
use crate::engine::table::Direction;
use crate::message::Section;
use crate::{ErrorKind, Message, Recovered, Result};

/// The kinds of fact whose loss a user would notice, messages apart.
const LANDMARKS: [Kind; 6] =
    [Kind::GENESIS, Kind::GRANT, Kind::LINK, Kind::REMOVAL, Kind::LEAVE, Kind::POLICY];

/// A group's log at a glance.
#[derive(Default)]
pub(crate) struct Survey {
    pub(crate) facts: u64,
    pub(crate) landmarks: BTreeSet<FactId>,
    pub(crate) timeline: Timeline,
}

impl Turn<'_, '_> {
    /// What this device has, as a recovery reports it.
    pub fn recovered(&mut self) -> Result<Recovered> {
        let mut recovered = Recovered { messages: self.count_readable()?, ..Recovered::default() };
        for group in self.groups().into_iter().filter(|group| group.seated) {
            recovered.groups += 1;
            if !self.view(group.id)?.0.reducer().policy().recoverable {
                recovered.without_history.push(group.name);
            }
        }
        recovered.synced = self.state.profile.introduction.is_none();
        recovered.cut_pending =
            self.state.records.values().any(|record| record.cut_due && record.seated);
        Ok(recovered)
    }

    pub(crate) fn check_authority(&self, authority: &SigningKey) -> Result<()> {
        if authority.public() == self.state.secrets.keyring.member().authority {
            return Ok(());
        }
        let message =
            format!("the kit's key is not that of {}; give their kit", self.state.identity());
        Err(ErrorKind::BadKit.because(message))
    }

    /// Nothing, if the group's first fact is not here.
    pub(crate) fn survey(&mut self, group: GroupId) -> Result<Survey> {
        let (log, mut survey) = (log_of(group), Survey::default());
        if self.group_of(log) == Some(group) {
            survey.facts = self.tables.logs.head(log)?.place;
            self.tables.logs.scan(log, 0, None, &mut |place, entry| {
                if let Ok(fact) = Fact::decode(&entry.payload) {
                    survey.timeline.mark(fact.kind, place - 1, survey.facts);
                    survey.landmarks.extend(LANDMARKS.contains(&fact.kind).then(|| fact.id(group)));
                }
                true
            })?;
        }
        Ok(survey)
    }

    /// For each of another device's messages, the same message here.
    pub(crate) fn counterparts(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        theirs: &[Message],
    ) -> Result<Vec<Option<Message>>> {
        if self.group_of(log_of(group)) != Some(group) {
            return Ok(vec![None; theirs.len()]);
        }
        let (tray, mut reader) = (Tray::new(log_of(group), Some(channel)), self.reader(group)?);
        let (mut found, mut present) = (Vec::new(), Vec::new());
        for message in theirs {
            let spot = message.position.1.as_slice().try_into().ok().map(Spot);
            let one = spot.map(|spot| reader.counterpart(tray, spot)).transpose()?.flatten();
            present.push(one.is_some());
            found.extend(one);
        }
        let mut dressed = self.dress(group, Section::Placed, found)?.into_iter();
        Ok(present.into_iter().map(|present| present.then(|| dressed.next()).flatten()).collect())
    }

    pub(super) fn count_readable(&mut self) -> Result<u64> {
        let mut count = 0;
        for group in self.groups() {
            let channels = self.view(group.id)?.0.reducer().channels().map(|(id, _)| id);
            for channel in channels.collect::<Vec<_>>() {
                let tray = Tray::new(log_of(group.id), Some(channel));
                self.reader(group.id)?.scan(tray, (Direction::Forward, None), |found| {
                    count += u64::from(found.content.is_some());
                    true
                })?;
            }
        }
        Ok(count)
    }
}
