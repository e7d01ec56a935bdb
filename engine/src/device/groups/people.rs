//! What the operator's rulings mean in a group: members who are suspended, removed, or have new keys.

use std::collections::BTreeMap;

use ampoule_alsp::LogId;
use ampoule_journal::{GroupId, Role};
use serde::{Deserialize, Serialize};

use super::Groups;
use crate::index::log_of;
use crate::{MemberId, Notice, NoticeKind, PersonState, Remedy, Result, name};

/// In the history table, a log and a member to the [`Condition`] that the user was last told of.
const TOLD: &[u8] = b"O";

/// What the directory says of a key that is in a group.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Condition {
    Current(PersonState),
    /// Its name has other keys now.
    Replaced,
}

impl Condition {
    /// Whether the key has ended for good.
    pub(crate) fn is_gone(self) -> bool {
        matches!(self, Self::Replaced | Self::Current(PersonState::Removed))
    }
}

impl Groups<'_, '_> {
    /// Marks every group for [`review_people`](Self::review_people) if the root has ruled on anyone.
    pub(crate) fn note_rulings(&mut self) -> Result<()> {
        if std::mem::take(&mut self.cx.changes.rulings) {
            for group in self.journals().into_iter().filter(|group| group.seated) {
                self.record(log_of(group.id), |record| {
                    record.has_people_due = true;
                    record.renewal.note_change();
                })?;
            }
        }
        Ok(())
    }

    /// Tells the user of rulings on the members of the groups whose logs are whole, and removes those who have to go.
    pub(crate) fn review_people(&mut self, is_whole: impl Fn(LogId) -> bool) -> Result<()> {
        let due =
            self.state.records.iter().filter(|(log, it)| it.has_people_due && is_whole(**log));
        let due: Vec<_> =
            due.map(|(log, it)| (*log, it.id.filter(|_| it.seated && it.is_listed()))).collect();
        for (log, group) in due {
            group.map_or(Ok(()), |group| self.review_members(group))?;
            self.record(log, |record| record.has_people_due = false)?;
        }
        Ok(())
    }

    pub(crate) fn condition(&mut self, identity: &str, member: MemberId) -> Result<Condition> {
        let mut directory = self.directory();
        let is_ruled_on = directory.names()?.is_ruled_on(identity)?;
        let view = directory.view();
        let Some(found) = (if is_ruled_on { view.0.find(identity)? } else { None }) else {
            return Ok(Condition::Current(PersonState::Active));
        };
        let state = view.state(&found)?;
        let is_replaced = found.rebound
            && state != PersonState::Removed
            && view.authority(&found)? != Some(member);
        Ok(if is_replaced { Condition::Replaced } else { Condition::Current(state) })
    }

    /// Each member with its name, and with the depth of its most senior grant if it is an admin.
    pub(crate) fn ranked_members(
        &mut self,
        group: GroupId,
    ) -> Result<BTreeMap<MemberId, (String, Option<u32>)>> {
        let mut members = BTreeMap::new();
        for grant in self.view(group)?.0.reducer().roster().active_grants() {
            let (_, depth) = members.entry(grant.member).or_insert((grant.identity.clone(), None));
            *depth = [*depth, (grant.role == Role::Admin).then_some(grant.depth)]
                .into_iter()
                .flatten()
                .min();
        }
        Ok(members)
    }

    fn review_members(&mut self, group: GroupId) -> Result<()> {
        let mut members = self.ranked_members(group)?;
        let own_depth = members.remove(&self.cx.member()).and_then(|(_, depth)| depth);
        let is_direct = self.state.records.get(&log_of(group)).is_some_and(|it| it.peer.is_some());
        for (member, (identity, depth)) in members {
            if !self.directory().names()?.is_ruled_on(&identity)? {
                continue;
            }
            let (condition, row) = (
                self.condition(&identity, member)?,
                [TOLD, log_of(group).as_bytes(), member.as_bytes()].concat(),
            );
            let told = self
                .cx
                .tables
                .history
                .load(&row)?
                .unwrap_or(Condition::Current(PersonState::Active));
            self.cx.tables.history.save(&row, &condition)?;
            let removes = condition == Condition::Current(PersonState::Removed)
                && own_depth.is_some()
                && depth.is_none();
            if removes {
                self.try_update_group(group, |participant, env| participant.remove(env, member))?;
            }
            if told == condition && !removes {
                continue;
            }
            let outranks = own_depth.is_some_and(|own| depth.is_none_or(|depth| own < depth));
            let remedy = match condition {
                Condition::Replaced if outranks => Some(Remedy::VerifyAndAdd),
                _ if removes || is_direct || !condition.is_gone() => None,
                _ if outranks => Some(Remedy::RemoveMember),
                _ => (depth == Some(0)).then_some(Remedy::RenewGroup),
            };
            let (name, place) = (name::sanitised(&identity), self.group_info(group)?.name);
            let (kind, text) = match condition {
                Condition::Replaced => (
                    NoticeKind::KeyReplaced,
                    format!("{name} has new keys, and the old ones are still in {place}"),
                ),
                Condition::Current(PersonState::Active) => (
                    NoticeKind::MemberResumed,
                    format!("{name}, who is in {place}, is no longer suspended"),
                ),
                Condition::Current(PersonState::Suspended) => (
                    NoticeKind::MemberSuspended,
                    format!("the operator has suspended {name}, who is in {place}"),
                ),
                Condition::Current(PersonState::Removed) => {
                    let sequel = if removes {
                        "so this device has removed them from"
                    } else {
                        "and they are still in"
                    };
                    (
                        NoticeKind::MemberRemoved,
                        format!(
                            "the operator has removed {name} from the organisation, {sequel} {place}"
                        ),
                    )
                }
            };
            self.cx.add_notice(Notice {
                remedy,
                ..Notice::new(kind, Some(group), &text).about(&name)
            })?;
        }
        Ok(())
    }
}
