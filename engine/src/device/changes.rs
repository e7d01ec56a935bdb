//! The changes to a group that its timeline shows: who was added or removed, and what was renamed.
//!
//! Rows of the history table, after a letter for their sort and the group's log:
//!
//! | row | key | value |
//! |---|---|---|
//! | `I` | [`SortKey`] | a [`StoredChange`]. It sorts before the messages of the generation that followed it |
//! | `J` | fact | nothing: that fact has been looked at |
//! | `M` | member | its last change, and the role that this left it with |

use std::time::{Duration, SystemTime};

use ampoule_journal::{Body, ChannelId, GroupId, Role, SeatId, Target};
use serde::{Deserialize, Serialize};

use super::details::{Detail, Details};
use super::groups::{Authored, Groups};
use crate::history::SortKey;
use crate::index::log_of;
use crate::position::Section;
use crate::store::Direction;
use crate::table::{decode, take};
use crate::{ChangeKind, GroupChange, MemberId, Position, Result};

/// How many rows are read at a time. Void changes among them are passed over.
const ROWS_PER_STEP: usize = 256;

/// Keeps and reads the changes to a device's groups.
pub(crate) struct ChangeLog<'a, 't> {
    groups: Groups<'a, 't>,
}

#[derive(Serialize, Deserialize)]
struct StoredChange {
    fact: Authored,
    received: u64,
    what: StoredChangeKind,
}

/// The stored form of a [`ChangeKind`], with members by their ids.
#[derive(Clone, Copy, Serialize, Deserialize)]
enum StoredChangeKind {
    Founded,
    Added(MemberId, Role),
    RoleChanged(MemberId, Role),
    Removed(MemberId),
    Left,
    /// Its content is read from the log when it is shown.
    Detail,
}

impl<'a, 't> ChangeLog<'a, 't> {
    pub(crate) fn new(groups: Groups<'a, 't>) -> Self {
        Self { groups }
    }

    /// Notes a fact if it is a change worth showing. `next` is the generation that follows it, if that has come too.
    pub(crate) fn add(&mut self, group: GroupId, fact: Authored, next: Option<u64>) -> Result<()> {
        if self
            .groups
            .cx
            .tables
            .history
            .replace(&row(b'J', group, fact.id.as_bytes()), &[])?
            .is_some()
        {
            return Ok(());
        }
        let Some(what) = self.classify(group, fact)? else { return Ok(()) };
        let general = self.groups.view(group)?.0.reducer().channel(ChannelId::general(group));
        let generation = next.or(general.map(|it| it.current_gen().0)).unwrap_or(0);
        let last = self.rows(group, (Direction::Backward, None), 1)?.pop();
        let key = SortKey::for_change(generation, last.map(|(key, _)| key));
        let change = StoredChange { fact, received: self.groups.cx.seconds(), what };
        self.groups.cx.tables.history.save(&row(b'I', group, &key.0), &change)
    }

    /// Up to `limit` effective changes past `from`, in the order of `direction`.
    pub(crate) fn page(
        &mut self,
        group: GroupId,
        (direction, from): (Direction, Option<&[u8]>),
        limit: usize,
    ) -> Result<Vec<GroupChange>> {
        let (mut changes, mut from) = (Vec::new(), from.map(<[u8]>::to_vec));
        while changes.len() < limit {
            let step = ROWS_PER_STEP.min(limit - changes.len());
            let rows = self.rows(group, (direction, from.as_deref()), step)?;
            let Some((last, _)) = rows.last() else { break };
            from = Some(last.0.to_vec());
            for (key, change) in rows {
                changes.extend(self.show(group, key, change)?);
            }
        }
        Ok(changes)
    }

    fn classify(&mut self, group: GroupId, fact: Authored) -> Result<Option<StoredChangeKind>> {
        let (participant, store) = self.groups.view(group)?;
        let roster = participant.reducer().roster();
        let is_out = |member: &MemberId| roster.active_grants().all(|it| it.member != *member);
        let (member, role) = match participant.reducer().body(&store, fact.id)? {
            Some(Body::Genesis(genesis)) => (Some(genesis.member.authority), Some(Role::Admin)),
            Some(Body::Grant(grant)) => (Some(grant.member.authority), Some(grant.role)),
            Some(Body::Removal(removal)) => match removal.target {
                Target::Member(member) => (Some(member), None),
                Target::Grant(grant) => {
                    (roster.grant(grant).map(|it| it.member).filter(is_out), None)
                }
                _ => (None, None),
            },
            Some(Body::Leave(leave)) => {
                (roster.seat(fact.seat).filter(|_| leave.whole_grant).map(|it| it.member), None)
            }
            _ => return Ok(Some(StoredChangeKind::Detail)),
        };
        let Some(member) = member else { return Ok(None) };
        let is_by_itself = roster.seat(fact.seat).is_some_and(|seat| seat.member == member);
        let key = row(b'M', group, member.as_bytes());
        // If the last change is void, the one before it holds.
        let mut held = self.groups.cx.tables.history.load::<[(Authored, Option<Role>); 2]>(&key)?;
        if let Some([(last, _), earlier]) = held
            && !self.groups.is_effective(group, last)?
        {
            held = Some([earlier, earlier]);
        }
        let before = held.map_or((fact, None), |[last, _]| last);
        let what = match (before.1, role) {
            _ if fact.id == group.genesis() => StoredChangeKind::Founded,
            (before, role) if before == role => return Ok(None),
            (None, Some(role)) => StoredChangeKind::Added(member, role),
            (Some(_), Some(role)) => StoredChangeKind::RoleChanged(member, role),
            (_, None) if is_by_itself => StoredChangeKind::Left,
            (_, None) => StoredChangeKind::Removed(member),
        };
        self.groups.cx.tables.history.save(&key, &[(fact, role), before])?;
        Ok(Some(what))
    }

    fn show(
        &mut self,
        group: GroupId,
        key: SortKey,
        change: StoredChange,
    ) -> Result<Option<GroupChange>> {
        let StoredChange { fact, received, what } = change;
        let roster = self.groups.view(group)?.0.reducer().roster();
        let author = match fact.seat {
            SeatId::NOBODY => roster.grant(group.genesis()).map(|grant| grant.member),
            seat => roster.seat(seat).map(|seat| seat.member),
        };
        let (Some(by_id), true) = (author, self.groups.is_effective(group, fact)?) else {
            return Ok(None);
        };
        let mut label = |member| self.groups.member_label(group, member);
        let by = label(by_id)?;
        let kind = match what {
            StoredChangeKind::Founded => ChangeKind::Founded,
            StoredChangeKind::Added(member, role) => ChangeKind::Added(label(member)?, role),
            StoredChangeKind::RoleChanged(member, role) => {
                ChangeKind::RoleChanged(label(member)?, role)
            }
            StoredChangeKind::Removed(member) => ChangeKind::Removed(label(member)?),
            StoredChangeKind::Left => ChangeKind::Left,
            StoredChangeKind::Detail => {
                match Details::new(self.groups.reborrow()).said_by(group, fact.id)? {
                    Some(Detail::Title(title)) => ChangeKind::Title(title),
                    Some(Detail::Description(description)) => ChangeKind::Description(description),
                    Some(Detail::Picture(picture)) => ChangeKind::Picture(picture),
                    _ => return Ok(None),
                }
            }
        };
        let received = SystemTime::UNIX_EPOCH + Duration::from_secs(received);
        let position = Position(Section::Placed, key.0.to_vec());
        Ok(Some(GroupChange { fact: fact.id, by, by_id, kind, received, position }))
    }

    fn rows(
        &self,
        group: GroupId,
        from: (Direction, Option<&[u8]>),
        limit: usize,
    ) -> Result<Vec<(SortKey, StoredChange)>> {
        let mut rows = Vec::new();
        self.groups.cx.tables.history.scan(&row(b'I', group, &[]), from, |mut key, value| {
            rows.push((SortKey(take(&mut key)?), decode(value)?));
            Ok(rows.len() < limit)
        })?;
        Ok(rows)
    }
}

fn row(sort: u8, group: GroupId, rest: &[u8]) -> Vec<u8> {
    [&[sort], &log_of(group).as_bytes()[..], rest].concat()
}
