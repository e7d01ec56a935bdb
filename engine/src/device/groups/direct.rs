//! Which groups are direct conversations, and which of them show as one.
//!
//! A direct conversation is a group with the name [`MARK`] that has only ever had two members. Both sides may found one
//! at the same time, so a pair can have several. New messages go to one of them, which both sides pick alike.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use ampoule_amp::Participant;
use ampoule_journal::GroupId;
use serde::{Deserialize, Serialize};

use super::{GroupRecord, Groups};
use crate::index::log_of;
use crate::{MemberId, Result};

/// No user can give a group this name, since names are trimmed. The first release shows it as `dm`.
pub(crate) const MARK: &str = " dm";

/// The other side of a direct conversation.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Peer {
    pub(crate) id: MemberId,
    identity: String,
    /// Whether it is still in the group.
    is_present: bool,
}

pub(super) fn peer_in(participant: &Participant, own: MemberId) -> Option<Peer> {
    (participant.name() == Some(MARK)).then_some(())?;
    let roster = participant.reducer().roster();
    let mut members: BTreeSet<_> = roster.seats().map(|seat| seat.member).collect();
    (members.remove(&own) && members.len() == 1).then_some(())?;
    let id = members.pop_first()?;
    let identity = roster.grant(roster.seats_of(id).next()?.grant)?.identity.clone();
    Some(Peer { id, identity, is_present: roster.active_grants().any(|it| it.member == id) })
}

impl GroupRecord {
    /// Of a pair's groups, the greatest takes new messages: one that both are still in, and of those the lowest id.
    pub(crate) fn precedence(&self) -> impl Ord + use<> {
        (self.is_open_to_both(), Reverse(self.id))
    }

    fn is_open_to_both(&self) -> bool {
        self.seated && self.peer.as_ref().is_some_and(|peer| peer.is_present)
    }
}

impl Groups<'_, '_> {
    /// The groups that show as one conversation with this one, in the order in which their messages are shown. The last
    /// takes new messages. There are several for a direct conversation that both sides have founded, and after a renewal.
    pub fn merged_with(&self, group: GroupId) -> Vec<GroupId> {
        self.direct_groups(group).unwrap_or_else(|| self.journals_of(group))
    }

    /// The same, if the group is a direct conversation.
    pub(crate) fn direct_groups(&self, group: GroupId) -> Option<Vec<GroupId>> {
        let peer = self.state.records.get(&log_of(group))?.peer.as_ref()?;
        Some(self.direct_records(peer.id).iter().filter_map(|it| it.id).collect())
    }

    /// The direct conversation with a member, if both are still in one.
    pub(crate) fn direct_with(&self, member: MemberId) -> Option<GroupId> {
        self.direct_records(member).pop().filter(|record| record.is_open_to_both())?.id
    }

    /// Whether the group is a direct conversation with someone whom this member has blocked.
    pub(crate) fn is_blocked(&mut self, log: ampoule_alsp::LogId) -> Result<bool> {
        match self.state.records.get(&log).and_then(|record| record.peer.clone()) {
            Some(peer) => self.settings().is_blocked(&peer.identity),
            None => Ok(false),
        }
    }

    /// Restates a direct conversation's name if a device that lacks it has written a root. That device cannot tell that the
    /// group is direct. In other groups the next sender restates it, so that not all members do at once.
    pub(crate) fn restate_direct_mark(&mut self, group: GroupId) -> Result<()> {
        match self.state.records.get(&log_of(group)).is_some_and(GroupRecord::is_open_to_both) {
            true => self.try_update_group(group, |it, env| it.restate_group_name(env)),
            false => Ok(()),
        }
    }

    fn direct_records(&self, member: MemberId) -> Vec<&GroupRecord> {
        let is_with =
            |record: &&GroupRecord| record.peer.as_ref().is_some_and(|it| it.id == member);
        let mut records: Vec<_> = self.state.records.values().filter(is_with).collect();
        records.sort_by_key(|record| record.precedence());
        records
    }
}
