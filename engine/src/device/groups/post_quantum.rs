//! Keeping groups post-quantum: copying X-Wing cards from the directory, and telling the user of each step down.

use std::collections::BTreeSet;

use ampoule_amp::Protection;
use ampoule_journal::{DeviceCard, FactId, GroupId, Kind, MemberCard, Place, Role};
use serde::{Deserialize, Serialize};

use super::Groups;
use crate::history::Mode;
use crate::history::news::StoredEvent;
use crate::index::log_of;
use crate::{ErrorKind, MemberId, Notice, NoticeKind, PostQuantum, Remedy, Result, name};

/// The most members that a notice or an error names.
const MAX_NAMED: usize = 8;

/// A member's card, and those of the devices that are to have seats.
pub(crate) type Cards = (MemberCard, Vec<DeviceCard>);

/// How a group was protected when this device last looked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct LastProtection {
    /// Whether every seat and kit had an X-Wing key.
    is_complete: bool,
    is_required: bool,
}

impl Groups<'_, '_> {
    /// Whether a group is post-quantum, and who holds it back.
    pub fn post_quantum(&mut self, group: GroupId) -> Result<PostQuantum> {
        let protection = self.protection(group)?;
        self.describe_protection(group, &protection)
    }

    pub(crate) fn describe_protection(
        &mut self,
        group: GroupId,
        protection: &Protection,
    ) -> Result<PostQuantum> {
        let roster = self.view(group)?.0.reducer().roster();
        let seats = protection.classical_seats.iter().filter_map(|seat| roster.seat(*seat));
        let with_device: BTreeSet<_> = seats.map(|seat| seat.member).collect();
        Ok(PostQuantum {
            is_active: protection.is_post_quantum(),
            is_required: protection.is_required,
            classical_devices: self.labels(group, with_device)?,
            classical_kits: self.labels(group, protection.classical_kits.iter().copied())?,
        })
    }

    /// Requires post-quantum roots, or only prefers them. Requiring them fails if it would shut anyone out.
    pub fn require_post_quantum(&mut self, group: GroupId, is_required: bool) -> Result<()> {
        let now = self.post_quantum(group)?;
        let lacking: BTreeSet<_> =
            now.classical_devices.into_iter().chain(now.classical_kits).collect();
        let is_admin = self.view(group)?.0.seat().is_some_and(|it| it.role == Role::Admin);
        if is_required && !now.is_required && is_admin && !lacking.is_empty() {
            let message =
                format!("a device or the kit of {} has no post-quantum key", listed(lacking));
            return Err(ErrorKind::NotYet
                .because(message)
                .with_remedy(Remedy::UpgradeToPostQuantum));
        }
        self.update_group(group, |it, env| it.require_post_quantum(env, is_required))
    }

    /// For simulations only: a classical device makes no X-Wing keys, like one of the first release. After `false`, it makes
    /// them when it is next opened.
    #[doc(hidden)]
    pub fn set_classical(&mut self, is_classical: bool) -> Result<()> {
        self.cx.profile.is_classical = is_classical;
        let logs: Vec<_> = self.state.records.keys().copied().collect();
        logs.into_iter().try_for_each(|log| self.record(log, |record| record.upkeep_at = 0))?;
        self.cx.save_profile()
    }

    /// Fails if the group requires post-quantum roots, and the directory lacks a key of one of these members.
    pub(crate) fn check_post_quantum(&mut self, group: GroupId, members: &[Cards]) -> Result<()> {
        let (participant, store) = self.view(group)?;
        if !participant.requires_post_quantum(&store)? {
            return Ok(());
        }
        let is_recoverable = participant.reducer().policy().recoverable;
        for (member, devices) in members {
            let cards = self.directory().xwing_cards(member, devices)?;
            let lacking =
                if !devices.iter().all(|it| cards.iter().any(|card| card.is_of_device(it))) {
                    "a device"
                } else if is_recoverable && !cards.iter().any(|card| card.is_of_kit(member)) {
                    "the kit"
                } else {
                    continue;
                };
            let name = name::sanitised(&member.identity);
            let message =
                format!("the group requires post-quantum keys, and {lacking} of {name} has none");
            let error = ErrorKind::NotPermitted.because(message).about(name);
            return Err(error.with_remedy(Remedy::UpgradeToPostQuantum));
        }
        Ok(())
    }

    /// Copies the X-Wing cards of members into the journal. Call it just before writing their grants.
    pub(crate) fn introduce(&mut self, group: GroupId, members: &[Cards]) -> Result<()> {
        let mut cards = Vec::new();
        for (member, devices) in members {
            cards.extend(self.directory().xwing_cards(member, devices)?);
        }
        self.update_group(group, |it, env| it.state_xwing_cards(env, &cards))
    }

    /// Copies the card of this member's kit into a journal that lacks it.
    pub(crate) fn introduce_kit(&mut self, group: GroupId) -> Result<()> {
        let member = self.cx.secrets.keyring.member().clone();
        let is_owed = self.cx.secrets.keyring.is_post_quantum()
            && self.with_participant(group, |it, env| {
                Ok(it.seat().is_some() && !it.has_kit_card(env.store, &member)?)
            })?;
        let cards = if is_owed { self.directory().xwing_cards(&member, &[])? } else { Vec::new() };
        if cards.is_empty() {
            return Ok(());
        }
        self.try_update_group(group, |it, env| it.state_xwing_cards(env, &cards))
    }

    /// Whether this member has groups, and a device without X-Wing keys holds each of them back.
    pub(crate) fn are_all_held_back(&mut self) -> Result<bool> {
        let groups: Vec<_> = self.list().into_iter().filter(|group| group.seated).collect();
        for group in &groups {
            let protection = self.protection(group.id)?;
            if protection.is_required || protection.classical_seats.is_empty() {
                return Ok(false);
            }
        }
        Ok(!groups.is_empty())
    }

    /// Looks at a group's protection again, if these new facts may have changed it.
    pub(crate) fn follow_protection(
        &mut self,
        group: GroupId,
        facts: &[(Place, FactId, Kind)],
    ) -> Result<()> {
        let before = self.last_protection(group);
        let matters = |kind| match kind {
            Kind::GRANT
            | Kind::LINK
            | Kind::REMOVAL
            | Kind::POLICY
            | Kind::XWING_KEY
            | Kind::POST_QUANTUM => true,
            Kind::GENESIS | Kind::LEAVE | Kind::XWING_CARDS | Kind::ACK => !before.is_complete,
            _ => false,
        };
        let roots: Vec<_> =
            facts.iter().filter(|(.., kind)| *kind == Kind::ROOT).map(|(_, id, _)| *id).collect();
        let may_dip = before.is_complete && !before.is_required && !roots.is_empty();
        let has_dipped = may_dip && self.has_classical_root(group, &roots)?;
        if has_dipped || facts.iter().any(|(.., kind)| matters(*kind)) {
            self.compare_protection(group, before, has_dipped)?;
        }
        Ok(())
    }

    /// Has a successor that says nothing of it require post-quantum roots if `group` does.
    pub(crate) fn inherit_requirement(&mut self, group: GroupId, successor: GroupId) -> Result<()> {
        if self.last_protection(group).is_required && !self.last_protection(successor).is_required {
            self.update_group(successor, |it, env| it.assume_requirement(env.store))?;
            self.compare_protection(successor, self.last_protection(successor), false)?;
        }
        Ok(())
    }

    /// Tells the user if `successor` is protected less than the journal that it replaces.
    pub(crate) fn compare_with_predecessor(
        &mut self,
        group: GroupId,
        successor: GroupId,
    ) -> Result<()> {
        self.inherit_requirement(group, successor)?;
        self.compare_protection(successor, self.last_protection(group), false)
    }

    /// Tells the founder of a group that is classical from its start why. A relay can cause that by withholding a key.
    pub(crate) fn report_classical_start(&mut self, group: GroupId) -> Result<()> {
        if !self.cx.secrets.keyring.is_post_quantum() {
            return Ok(());
        }
        let protection = self.protection(group)?;
        let (causes, first) = self.causes(group, &protection)?;
        let text = format!("{} is not post-quantum: {causes}", self.group_info(group)?.name);
        let notice = Notice::new(NoticeKind::PostQuantum, Some(group), &text);
        self.cx.add_notice(notice.about(&first).with_remedy(Remedy::UpgradeToPostQuantum))
    }

    /// `has_dipped` says that a classical root has been written since `before`.
    fn compare_protection(
        &mut self,
        group: GroupId,
        before: LastProtection,
        has_dipped: bool,
    ) -> Result<()> {
        let protection = self.protection(group)?;
        let now = LastProtection {
            is_complete: protection.is_complete(),
            is_required: protection.is_required,
        };
        self.record(log_of(group), |record| record.protection = now)?;
        let is_shown =
            self.state.records.get(&log_of(group)).is_some_and(|it| it.is_listed() && it.seated);
        if !is_shown || self.state.mode != Mode::Live {
            return Ok(());
        } else if now != before {
            self.cx.publish(StoredEvent::Group(group))?;
        }
        let name = self.group_info(group)?.name;
        let notice = |text: String| Notice::new(NoticeKind::PostQuantum, Some(group), &text);
        if before.is_required && !now.is_required {
            self.cx.add_notice(notice(format!("{name} no longer requires post-quantum keys")))?;
        }
        if before.is_complete && !now.is_complete {
            let (causes, first) = self.causes(group, &protection)?;
            let text = match now.is_required {
                true => format!(
                    "{name} requires post-quantum keys, and seals nothing for these: {causes}"
                ),
                false => format!("{name} is no longer post-quantum: {causes}"),
            };
            self.cx
                .add_notice(notice(text).about(&first).with_remedy(Remedy::UpgradeToPostQuantum))?;
        } else if has_dipped {
            let text = format!("{name} was not post-quantum for a while, and is so again");
            self.cx.add_notice(notice(text).with_remedy(Remedy::ListFacts))?;
        }
        Ok(())
    }

    /// Says who has no key and who has seated them, and gives the name of the first.
    fn causes(&mut self, group: GroupId, protection: &Protection) -> Result<(String, String)> {
        let roster = self.view(group)?.0.reducer().roster();
        let seats = protection.classical_seats.iter().filter_map(|seat| roster.seat(*seat));
        let grants = roster
            .active_grants()
            .filter(|it| protection.classical_kits.binary_search(&it.member).is_ok());
        let all = (seats.map(|seat| (seat.member, seat.origin, "a device")))
            .chain(grants.map(|grant| (grant.member, grant.id, "the kit")));
        let all: Vec<_> = all
            .take(MAX_NAMED + 1)
            .map(|(member, origin, what)| {
                (member, roster.author_of(origin).map_or(member, |by| by.member), what)
            })
            .collect();
        let (mut causes, mut first) = (BTreeSet::new(), None);
        for (member, by, what) in all {
            let (member, by) = (self.member_label(group, member)?, self.member_label(group, by)?);
            causes.insert(format!("{what} of {member}, which {by} added, has no such key"));
            first.get_or_insert(member);
        }
        Ok((listed(causes), first.unwrap_or_default()))
    }

    /// Whether one of these roots is classical although its parent is post-quantum.
    fn has_classical_root(&mut self, group: GroupId, roots: &[FactId]) -> Result<bool> {
        self.with_participant(group, |it, env| {
            for &id in roots {
                if let Some(parent) = it.root(env.store, id)?.and_then(|root| root.parent)
                    && !it.is_post_quantum(env.store, id)?
                    && it.is_post_quantum(env.store, parent)?
                {
                    return Ok(true);
                }
            }
            Ok(false)
        })
    }

    pub(crate) fn protection(&mut self, group: GroupId) -> Result<Protection> {
        self.with_participant(group, |it, env| it.protection(env.store))
    }

    /// Whether a group was post-quantum after the last fact that could change that. It loads nothing.
    pub(crate) fn was_post_quantum(&self, group: GroupId) -> bool {
        let LastProtection { is_complete, is_required } = self.last_protection(group);
        is_complete || is_required
    }

    fn last_protection(&self, group: GroupId) -> LastProtection {
        self.state.records.get(&log_of(group)).map(|it| it.protection).unwrap_or_default()
    }

    fn labels(
        &mut self,
        group: GroupId,
        members: impl IntoIterator<Item = MemberId>,
    ) -> Result<Vec<String>> {
        let labels = members.into_iter().map(|member| self.member_label(group, member));
        labels.collect::<Result<BTreeSet<_>>>().map(Vec::from_iter)
    }
}

fn listed(items: BTreeSet<String>) -> String {
    let more = if items.len() > MAX_NAMED { ", and more" } else { "" };
    Vec::from_iter(items.into_iter().take(MAX_NAMED)).join(", ") + more
}
