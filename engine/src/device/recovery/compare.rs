//! What a drill asks of the home and of its rehearsal, and what a recovery counts.

use std::collections::BTreeSet;

use ampoule_journal::{ChannelId, Fact, FactId, GroupId, Kind};

use super::Recovery;
use crate::device::groups::retention::expiry_cutoff;
use crate::device::messages::Messages;

use crate::index::log_of;
use crate::position::Section;
use crate::table::Direction;
use crate::{FactHistogram, Message, Recovered, Result};

/// The kinds of fact whose loss a user would notice, messages apart.
const LANDMARKS: [Kind; 6] =
    [Kind::GENESIS, Kind::GRANT, Kind::LINK, Kind::REMOVAL, Kind::LEAVE, Kind::POLICY];

/// A group's log at a glance.
#[derive(Default)]
pub struct Survey {
    /// How many entries it has.
    pub facts: u64,
    /// The facts about members, devices and policy.
    pub landmarks: BTreeSet<FactId>,
    /// Where the sorts of fact lie.
    pub histogram: FactHistogram,
}

impl Recovery<'_, '_> {
    /// What this device has, as a recovery reports it.
    pub fn recovered(&mut self) -> Result<Recovered> {
        let mut recovered = Recovered { messages: self.count_readable()?, ..Recovered::default() };
        for group in self.groups.list().into_iter().filter(|group| group.seated) {
            recovered.groups += 1;
            if !self.groups.view(group.id)?.0.reducer().policy().recoverable {
                recovered.without_history.push(group.name);
            }
        }
        recovered.synced = self.groups.cx.profile.introduction.is_none();
        recovered.cut_pending =
            self.groups.state.records.values().any(|record| record.cut_due && record.seated);
        Ok(recovered)
    }

    /// Surveys a group's log. The survey is empty if the group's first fact is not here.
    pub fn survey(&mut self, group: GroupId) -> Result<Survey> {
        let (log, mut survey) = (log_of(group), Survey::default());
        if self.groups.group_of(log) == Some(group) {
            survey.facts = self.groups.cx.tables.logs.head(log)?.place;
            self.groups.cx.tables.logs.scan(log, 0, None, &mut |place, entry| {
                if let Ok(fact) = Fact::decode(&entry.payload) {
                    survey.histogram.count(fact.kind, place - 1, survey.facts);
                    survey.landmarks.extend(LANDMARKS.contains(&fact.kind).then(|| fact.id(group)));
                }
                true
            })?;
        }
        Ok(survey)
    }

    /// For each of another device's messages, the same message here. One that has expired here only because a
    /// recovery counts from the time of sending is no loss, and stands for itself.
    pub fn counterparts(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        theirs: &[Message],
    ) -> Result<Vec<Option<Message>>> {
        if self.groups.group_of(log_of(group)) != Some(group) {
            return Ok(vec![None; theirs.len()]);
        }
        let keep = self.groups.view(group)?.0.reducer().policy().keep_messages;
        let cutoff = expiry_cutoff(keep, self.groups.cx.seconds());
        let mut messages = Messages::new(self.groups.reborrow());
        let mut timeline = messages.timeline(group, Some(channel))?;
        let (mut found, mut present) = (Vec::new(), Vec::new());
        for message in theirs {
            let is_sealed = message.position.0 != Section::Queued;
            let one = if is_sealed { timeline.named(message.reference())? } else { None };
            present.push(one.is_some());
            found.extend(one);
        }
        let mut completed = messages.complete_messages(group, Section::Placed, found)?.into_iter();
        let counterparts = present.into_iter().zip(theirs).map(|(present, theirs)| {
            let here = present.then(|| completed.next()).flatten()?;
            let is_too_old =
                here.status == crate::Status::Expired && crate::seconds(here.received) < cutoff;
            Some(if is_too_old { theirs.clone() } else { here })
        });
        Ok(counterparts.collect())
    }

    pub(crate) fn count_readable(&mut self) -> Result<u64> {
        let mut count = 0;
        for group in self.groups.journals() {
            let channels = self.groups.view(group.id)?.0.reducer().channels().map(|(id, _)| id);
            for channel in channels.collect::<Vec<_>>() {
                Messages::new(self.groups.reborrow()).timeline(group.id, Some(channel))?.scan(
                    (Direction::Forward, None),
                    |found| {
                        count += u64::from(found.content.is_some());
                        true
                    },
                )?;
            }
        }
        Ok(count)
    }
}
