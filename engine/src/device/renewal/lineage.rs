//! The journals of one conversation: which follows which, and which of their channels show as one.

use ampoule_alsp::LogId;
use ampoule_journal::{ChannelId, GroupId};
use serde::{Deserialize, Serialize};

use crate::device::groups::{GroupRecord, Groups};
use crate::index::log_of;
use crate::{MemberId, Result};

/// In `meta`, each log that this device has dropped as an expired predecessor.
pub(super) const DROPPED: &[u8] = b"~G";

/// What a group's record says of renewal.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Lineage {
    /// The journal that its founder says it succeeds.
    pub(super) predecessor: Option<GroupId>,
    /// The journal that this device has followed it to, which never changes.
    pub(crate) successor: Option<GroupId>,
    /// The second in which it did.
    pub(super) followed: u64,
    /// Whether it is a successor that this device has not followed, and so is hidden.
    pub(crate) is_proposed: bool,
    /// Whether any successor of it has been proposed.
    pub(super) has_successors: bool,
    /// Whether it or one of those has changed since they were last compared.
    pub(super) is_due: bool,
    /// The members of this journal for whom nothing is sealed, since they are out of the other one.
    pub(crate) excluded: Vec<MemberId>,
    /// Each of its channels, with the successor's of the same name.
    pub(super) channels: Vec<(ChannelId, Option<ChannelId>)>,
    /// The predecessors that have been dropped, and their channels with its own. Old handles work by these.
    pub(super) dropped: Vec<GroupId>,
    pub(super) dropped_channels: Vec<(ChannelId, ChannelId)>,
    /// Whether the user has been told that its log is large.
    pub(super) is_large: bool,
}

impl Lineage {
    pub(crate) fn note_change(&mut self) {
        self.is_due |= self.has_successors;
    }
}

impl Groups<'_, '_> {
    /// The journal that takes a group's new messages: the last successor that this device has followed, or itself.
    pub fn current(&self, group: GroupId) -> GroupId {
        let has_dropped = |it: &&GroupRecord| it.renewal.dropped.contains(&group);
        let first = match self.lineage(group) {
            Some(_) => None,
            None => self.state.records.values().find(has_dropped).and_then(|record| record.id),
        };
        std::iter::successors(first.or(Some(group)), |it| self.lineage(*it)?.successor)
            .last()
            .unwrap_or(group)
    }

    /// The journals of a group that are here, the oldest first.
    pub(crate) fn journals_of(&self, group: GroupId) -> Vec<GroupId> {
        let mut journals: Vec<_> =
            std::iter::successors(Some(self.current(group)), |it| self.followed_from(*it))
                .collect();
        journals.reverse();
        journals
    }

    /// The channels that show as one with `channel`, which may be of any of the group's journals. The oldest is first.
    pub(crate) fn channels_of(
        &self,
        group: GroupId,
        channel: ChannelId,
    ) -> Vec<(GroupId, ChannelId)> {
        let journals = self.journals_of(group);
        let links = |at: usize| self.lineage(journals[at]).into_iter().flat_map(|it| &it.channels);
        let mut dropped = self.lineage(journals[0]).into_iter().flat_map(|it| &it.dropped_channels);
        let channel = dropped.find(|(old, _)| *old == channel).map_or(channel, |(_, new)| *new);
        let start = (0..journals.len()).find(|at| links(*at).any(|(own, _)| *own == channel));
        let start = (start.unwrap_or(journals.len() - 1), channel);
        let later =
            |&(at, id): &(usize, _)| Some((at + 1, links(at).find(|(own, _)| *own == id)?.1?));
        let earlier = |&(at, id): &(usize, _)| {
            Some((at.checked_sub(1)?, links(at - 1).find(|(_, next)| *next == Some(id))?.0))
        };
        let last = std::iter::successors(Some(start), later).last();
        let mut threads: Vec<_> =
            std::iter::successors(last, earlier).map(|(at, id)| (journals[at], id)).collect();
        threads.reverse();
        threads
    }

    /// Marks a journal and those that it succeeds for review, after a change to its members, channels or policy.
    pub(crate) fn note_renewal_change(&mut self, group: GroupId) -> Result<()> {
        let claimed = self
            .lineage(group)
            .and_then(|it| it.predecessor)
            .filter(|it| self.lineage(*it).is_some());
        for journal in self.journals_of(group).into_iter().chain(claimed) {
            self.record(log_of(journal), |record| record.renewal.note_change())?;
        }
        Ok(())
    }

    /// Whether nothing should be sealed in a log until its renewal has been reviewed.
    pub(crate) fn awaits_renewal(&self, log: LogId) -> bool {
        let own = self.state.records.get(&log).map(|record| &record.renewal);
        own.is_some_and(|it| {
            it.is_due || it.predecessor.and_then(|it| self.lineage(it)).is_some_and(|it| it.is_due)
        })
    }

    /// Whether a log is of a predecessor that this device has dropped, and does not take again.
    pub(crate) fn is_dropped(&self, log: LogId) -> Result<bool> {
        Ok(!self.state.records.contains_key(&log)
            && self.cx.tables.meta.get(&[DROPPED, log.as_bytes()].concat())?.is_some())
    }

    pub(super) fn lineage(&self, group: GroupId) -> Option<&Lineage> {
        self.state
            .records
            .get(&log_of(group))
            .filter(|record| record.id == Some(group))
            .map(|record| &record.renewal)
    }

    /// The predecessor from which this device has followed to `group`, if it is still here.
    pub(super) fn followed_from(&self, group: GroupId) -> Option<GroupId> {
        self.lineage(group)?
            .predecessor
            .filter(|it| self.lineage(*it).is_some_and(|it| it.successor == Some(group)))
    }
}
