//! Deciding whether to follow a successor, and following it.

use std::collections::{BTreeMap, BTreeSet};

use ampoule_journal::GroupId;

use super::{Renewals, row};
use crate::device::context::Stage;
use crate::history::news::StoredEvent;
use crate::index::log_of;
use crate::renewal::{self, Statement};
use crate::{MemberId, Notice, NoticeKind, Remedy, Result};

impl Renewals<'_, '_> {
    /// Acts on all that has changed in groups with successors. Call it once a peer has sent all that it has.
    pub(crate) fn review(&mut self) -> Result<()> {
        // Following one journal changes what its own predecessors show as, so they are looked at again.
        for _ in 0..2 {
            let due = self.groups.state.records.values().filter(|record| record.renewal.is_due);
            let mut due: Vec<_> = due.filter_map(|record| record.id).collect();
            // The oldest go first, so that a device which has missed several moves hands the name on through each.
            due.sort_by_cached_key(|group| self.count_predecessors(*group));
            for group in due {
                if self.may_be_renewed(group) {
                    self.decide(group)?;
                    self.keep_in_step(group)?;
                }
                // What a recovery cannot write yet is written once it has ended.
                let is_ready = self.is_ready();
                self.change(group, |it| it.is_due = !is_ready)?;
                self.groups.cx.changes.logs.insert(log_of(group));
            }
        }
        Ok(())
    }

    /// Marks the groups that arrived after their successors, as they may in a recovery or on a new device.
    pub(crate) fn note_arrival(&mut self, group: GroupId) -> Result<()> {
        if self.claimants(group).is_empty() {
            Ok(())
        } else {
            self.change(group, |it| (it.has_successors, it.is_due) = (true, true))
        }
    }

    /// The proposals of present members, each with its proposer.
    pub(super) fn proposals(&mut self, group: GroupId) -> Result<Vec<(MemberId, GroupId)>> {
        let (statements, members) = (self.statements(group)?, self.groups.ranked_members(group)?);
        let proposals = statements.into_iter().filter_map(|stated| match stated.statement {
            Statement::Proposal(successor) if members.contains_key(&stated.by) => {
                Some((stated.by, successor))
            }
            _ => None,
        });
        Ok(proposals.collect())
    }

    /// Whether this device has a seat in `successor`, and that is what `proposer` says it is.
    pub(super) fn is_here(
        &mut self,
        group: GroupId,
        proposer: MemberId,
        successor: GroupId,
    ) -> Result<bool> {
        Ok(self.claimants(group).contains(&successor)
            && self.groups.group_info(successor)?.seated
            && self.founder(successor)? == Some(proposer))
    }

    /// The group's founder, unless that has left it or is no longer in the organisation.
    pub(super) fn present_founder(&mut self, group: GroupId) -> Result<Option<MemberId>> {
        let grants = self.groups.view(group)?.0.reducer().roster().active_grants();
        let founder = grants
            .filter(|grant| grant.id == group.genesis())
            .map(|it| (it.identity.clone(), it.member))
            .next();
        let Some((identity, member)) = founder else { return Ok(None) };
        Ok((!self.groups.condition(&identity, member)?.is_gone()).then_some(member))
    }

    /// The groups here that say they succeed this one, in the order in which this device met them.
    pub(super) fn claimants(&self, group: GroupId) -> Vec<GroupId> {
        let records = self
            .groups
            .state
            .records
            .values()
            .filter(|record| record.renewal.predecessor == Some(group));
        let mut found: Vec<_> =
            records.filter_map(|record| Some((record.number, record.id?))).collect();
        found.sort_unstable();
        found.into_iter().map(|(_, id)| id).filter(|id| self.may_be_renewed(*id)).collect()
    }

    pub(super) fn has_followed(&mut self, successor: GroupId) -> Result<bool> {
        let own = self.groups.cx.member();
        Ok(self
            .statements(successor)?
            .iter()
            .any(|it| it.by == own && it.statement == Statement::Followed))
    }

    pub(super) fn is_ready(&self) -> bool {
        self.groups.cx.profile.stage == Stage::Ready
    }

    /// How many journals `group` claims to come after. Claims may form a circle.
    fn count_predecessors(&self, group: GroupId) -> usize {
        let chain = std::iter::successors(Some(group), |it| self.groups.lineage(*it)?.predecessor);
        chain.skip(1).take(self.groups.state.records.len()).count()
    }

    fn decide(&mut self, group: GroupId) -> Result<()> {
        // Another device of this member may have followed, whatever has become of the approvals since.
        for successor in self.claimants(group) {
            if self.has_followed(successor)? {
                self.follow(group, successor)?;
            }
        }
        let (proposals, approved) = (self.proposals(group)?, self.approved(group)?);
        let rank = |successor: &GroupId| approved.iter().position(|it| it == successor);
        let mut proposals: Vec<_> =
            proposals.into_iter().map(|(by, it)| (rank(&it), by, it)).collect();
        proposals.sort_by_key(|(rank, ..)| rank.unwrap_or(usize::MAX));
        let is_seated = self.groups.group_info(group)?.seated;
        for (rank, proposer, successor) in proposals.into_iter().filter(|_| is_seated) {
            let is_here = self.is_here(group, proposer, successor)?;
            if is_here && rank.is_some() {
                self.follow(group, successor)?;
            }
            let (followed, name) = (
                self.groups.lineage(group).and_then(|it| it.successor),
                self.groups.group_info(group)?.name,
            );
            let by = self.groups.member_label(group, proposer)?;
            match (followed, rank.is_some(), is_here) {
                (Some(followed), ..) if followed == successor => {}
                (Some(_), true, _) => {
                    if is_here {
                        self.show(successor)?;
                    }
                    let text = format!(
                        "{name} has a second approved successor, founded by {by}, and some members may have followed that"
                    );
                    self.tell(group, (successor, b'r'), &text, None)?;
                }
                (None, true, _) => {
                    let text = format!(
                        "{name} is moving to a journal of {by}, in which this device has no seat; ask them to add you"
                    );
                    self.tell(group, (successor, b's'), &text, None)?;
                }
                (followed, false, true) => {
                    self.hide_if_new(group, successor)?;
                    if followed.is_none() && proposer != self.groups.cx.member() {
                        let text = format!("{by} proposes to renew {name}, and to be its founder");
                        self.tell(group, (successor, b'p'), &text, Some(Remedy::ApproveRenewal))?;
                    }
                }
                (_, false, false) => {}
            }
        }
        if !is_seated && self.groups.lineage(group).is_some_and(|it| it.successor.is_none()) {
            self.claimants(group).into_iter().try_for_each(|successor| self.show(successor))?;
        }
        Ok(())
    }

    /// The successors that this device may follow, in the order in which they came to be so.
    fn approved(&mut self, group: GroupId) -> Result<Vec<GroupId>> {
        let (own, founder) = (self.groups.cx.member(), self.present_founder(group)?);
        let voters = if founder.is_none() { self.voters(group)? } else { BTreeSet::new() };
        let (mut votes, mut approved) =
            (BTreeMap::<GroupId, BTreeSet<MemberId>>::new(), Vec::new());
        for stated in self.statements(group)? {
            let Statement::Approval(successor, signature) = stated.statement else { continue };
            let cast = votes.entry(successor).or_default();
            cast.extend(voters.get(&stated.by));
            let is_by_kit = founder
                .zip(signature)
                .is_some_and(|(key, it)| renewal::verifies(key, (group, successor), &it));
            if stated.by == own || is_by_kit || 2 * cast.len() > voters.len() {
                approved.push(successor);
            }
        }
        Ok(approved)
    }

    /// The admins of the least depth that are still in the organisation. Any admin can make up deeper ones.
    fn voters(&mut self, group: GroupId) -> Result<BTreeSet<MemberId>> {
        let mut admins = Vec::new();
        for (member, (identity, depth)) in self.groups.ranked_members(group)? {
            if let Some(depth) = depth
                && !self.groups.condition(&identity, member)?.is_gone()
            {
                admins.push((depth, member));
            }
        }
        let least = admins.iter().map(|(depth, _)| *depth).min();
        Ok(admins
            .into_iter()
            .filter(|(depth, _)| Some(*depth) == least)
            .map(|(_, member)| member)
            .collect())
    }

    /// Makes `successor` the group, unless this device has followed already. It takes over the name.
    fn follow(&mut self, group: GroupId, successor: GroupId) -> Result<()> {
        if self.groups.lineage(group).is_none_or(|it| it.successor.is_some())
            || self.groups.current(successor) == group
        {
            return Ok(());
        }
        let (now, mut names) = (self.groups.cx.seconds(), Default::default());
        self.groups.record(log_of(group), |record| {
            (record.renewal.successor, record.renewal.followed) = (Some(successor), now);
            names = (record.name.take(), record.stated_name.take(), record.alias.take());
        })?;
        self.change(successor, |it| it.is_proposed = false)?;
        let current = self.groups.current(successor);
        self.groups.record(log_of(current), |record| {
            let (name, stated, alias) = names;
            if name.is_some() {
                // A name that it has gone by meanwhile keeps working.
                let settled = record.name.take().filter(|_| record.stated_name.is_none());
                (record.name, record.stated_name, record.alias) = (name, stated, alias.or(settled));
            }
        })?;
        self.groups.state.due.names = true;
        if let Some(shared) = self.groups.settings().name_of(group)? {
            self.groups.settings().share_name(current, &shared)?;
        }
        self.groups.note_renewal_change(current)?;
        self.groups.compare_with_predecessor(group, current)?;
        self.groups.cx.publish(StoredEvent::Renewed(group, successor))?;
        self.groups.cx.publish(StoredEvent::Group(current))?;
        let founder =
            self.groups.author(successor, ampoule_journal::SeatId::NOBODY)?.unwrap_or_default();
        let text = format!(
            "{} has moved to a new journal, whose founder is {founder}",
            self.groups.group_info(group)?.name
        );
        self.tell(group, (successor, b'f'), &text, None)
    }

    /// Lists a successor as a group of its own, if this device has a seat there.
    fn show(&mut self, successor: GroupId) -> Result<()> {
        if self.groups.group_info(successor)?.seated
            && self.groups.lineage(successor).is_some_and(|it| it.is_proposed)
        {
            self.change(successor, |it| it.is_proposed = false)?;
            self.groups.update_group(successor, |_, _| Ok(()))?;
        }
        Ok(())
    }

    /// Gives a notice, once for each successor and letter.
    fn tell(
        &mut self,
        group: GroupId,
        (successor, letter): (GroupId, u8),
        text: &str,
        remedy: Option<Remedy>,
    ) -> Result<()> {
        let row = row(group, b't', &[&successor.as_bytes()[..], &[letter]].concat());
        if !self.is_ready() || self.groups.cx.tables.history.replace(&row, &[])?.is_some() {
            return Ok(());
        }
        let notice = Notice::new(NoticeKind::Renewal, Some(self.groups.current(group)), text);
        self.groups.cx.add_notice(Notice { remedy, ..notice })
    }
}
