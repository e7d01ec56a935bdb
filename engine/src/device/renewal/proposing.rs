//! The user's part in a renewal: proposing a successor, looking at it, and approving it.

use ampoule_amp as amp;
use ampoule_journal::{DeviceCard, GroupId, MemberCard, Role, SigningKey};

use super::Renewals;
use crate::device::{Details, Inspector, Membership};
use crate::renewal::{self, Statement};
use crate::{ErrorKind, MemberId, Remedy, Renewal, Result};

impl Renewals<'_, '_> {
    /// Founds a successor and proposes it, unless this member has done so. It has the members who are still in the
    /// organisation. Without `force` it fails if a device of the first release would stay behind.
    pub fn propose(&mut self, group: GroupId, force: bool) -> Result<Renewal> {
        let (own, participant) = (self.groups.cx.member(), self.groups.view(group)?.0);
        participant.seat().ok_or(amp::Error::NoSeat)?;
        let name = participant.name().ok_or(amp::Error::NamesUnknown)?.to_owned();
        let (policy, state) = (participant.reducer().policy(), participant.reducer().state());
        if !self.may_be_renewed(group)
            || self.groups.lineage(group).is_some_and(|it| it.is_proposed)
        {
            return Err(ErrorKind::InvalidInput
                .because("only a group is renewed, and no direct conversation"));
        } else if let Some(&(_, successor)) =
            self.proposals(group)?.iter().find(|(by, _)| *by == own)
            && self.is_here(group, own, successor)?
        {
            return self.describe(group, own, successor);
        }
        let mut outdated = Vec::new();
        for member in self.groups.outdated(group)? {
            if self.cards(group, member)?.is_some() {
                outdated.push(self.groups.member_label(group, member)?);
            }
        }
        if !force && !outdated.is_empty() {
            let message = format!(
                "these have a device that is of the first release or has not synced yet, and may stay behind: {}",
                outdated.join(", ")
            );
            return Err(ErrorKind::NotYet.because(message).with_remedy(Remedy::ForceRenewal));
        }

        let is_required = self.groups.protection(group)?.is_required;
        let successor = Membership::new(self.groups.reborrow())
            .found_with_all_devices(&name, (policy.clone(), is_required))?;
        self.state(successor, &Statement::Succession(group))?;
        let others =
            state.members.iter().filter(|it| it.member != own).map(|it| (it.member, it.role));
        self.restate_members(group, successor, &others.collect::<Vec<_>>())?;
        self.state_tips(group, successor)?;
        for (old, new) in self.pair_channels(group, successor, usize::MAX)? {
            let window = state
                .channels
                .iter()
                .find(|(id, _)| *id == old)
                .map(|(_, it)| it.skip_window)
                .filter(|it| *it != policy.window());
            if let Some((channel, window)) = new.zip(window) {
                Membership::new(self.groups.reborrow()).override_window(
                    successor,
                    channel,
                    Some(window),
                )?;
            }
        }
        self.restate_details(group, successor)?;
        self.state(group, &Statement::Proposal(successor))?;
        self.review()?;
        self.describe(group, own, successor)
    }

    /// The successors that have been proposed, and in which this device has a seat.
    pub fn proposed(&mut self, group: GroupId) -> Result<Vec<Renewal>> {
        let mut renewals = Vec::new();
        for (proposer, successor) in self.proposals(group)? {
            if self.is_here(group, proposer, successor)? {
                renewals.push(self.describe(group, proposer, successor)?);
            }
        }
        Ok(renewals)
    }

    /// Proposes a successor and approves it with the founder's `authority`.
    pub fn renew(
        &mut self,
        group: GroupId,
        authority: &SigningKey,
        force: bool,
    ) -> Result<Renewal> {
        self.check_founder(group, authority)?;
        let renewal = self.propose(group, force)?;
        self.approve(group, renewal.successor, Some(authority)).map(|()| renewal)
    }

    /// Approves a successor, which this member's devices then follow. With the founder's `authority`, all devices do.
    pub fn approve(
        &mut self,
        group: GroupId,
        successor: GroupId,
        authority: Option<&SigningKey>,
    ) -> Result<()> {
        if self.groups.journals_of(group).contains(&successor) {
            return Ok(());
        } else if self.proposed(group)?.iter().all(|it| it.successor != successor) {
            let error = ErrorKind::UnknownGroup.because("no such successor of the group is here");
            return Err(error.about(successor).with_remedy(Remedy::Sync));
        }
        authority.map_or(Ok(()), |authority| self.check_founder(group, authority))?;
        let signature = authority.map(|authority| renewal::sign(authority, (group, successor)));
        self.state(group, &Statement::Approval(successor, signature))?;
        self.review()
    }

    /// Fails unless `authority` is the key of the group's founder, and that founder has not gone.
    pub fn check_founder(&mut self, group: GroupId, authority: &SigningKey) -> Result<()> {
        if self.present_founder(group)? == Some(authority.public()) {
            return Ok(());
        }
        Err(ErrorKind::BadKit.because("only the kit of a founder who is still in the group approves for all; leave the kit out"))
    }

    /// Gives members of `group` these roles in its successor, as far as they are still in the organisation.
    pub(super) fn restate_members(
        &mut self,
        group: GroupId,
        successor: GroupId,
        members: &[(MemberId, Role)],
    ) -> Result<()> {
        for role in [Role::Admin, Role::Writer, Role::Reader] {
            let mut cards = Vec::new();
            for (member, _) in members.iter().filter(|(_, own)| *own == role) {
                cards.extend(self.cards(group, *member)?);
            }
            if !cards.is_empty() {
                self.groups.introduce(successor, &cards)?;
                self.groups.update_group(successor, |participant, env| {
                    participant.add(env, &cards, role)
                })?;
                let names: Vec<_> = cards.into_iter().map(|(card, _)| card.identity).collect();
                self.groups.copy_support(successor, &names)?;
            }
        }
        Ok(())
    }

    /// Copies the title, the description, the picture and the choice to share history.
    pub(super) fn restate_details(&mut self, group: GroupId, successor: GroupId) -> Result<()> {
        let details = Details::new(self.groups.reborrow()).of_group(group)?;
        Details::new(self.groups.reborrow()).change(successor, |own| *own = details)?;
        let shares = self.groups.sharing().shares_history(group)?;
        self.groups.sharing().set_shares_history(successor, shares)
    }

    /// A member's cards, if the directory has the same key for it as the group. A relay may hide the withdrawal of a
    /// device, so those that the member has removed from the group are left out.
    fn cards(
        &mut self,
        group: GroupId,
        member: MemberId,
    ) -> Result<Option<(MemberCard, Vec<DeviceCard>)>> {
        let roster = self.groups.view(group)?.0.reducer().roster();
        let identity = roster
            .seats_of(member)
            .find_map(|seat| roster.grant(seat.grant))
            .map(|it| it.identity.clone());
        let disowned: Vec<_> = roster
            .seats_of(member)
            .filter(|it| roster.is_disowned(it))
            .map(|it| Some(it.key))
            .collect();
        let identity = identity.unwrap_or_default();
        let (card, mut devices) = match self.groups.directory().listed(&identity) {
            Err(error) if error.kind() == ErrorKind::UnknownIdentity => return Ok(None),
            listed => listed?,
        };
        devices.retain(|device| !disowned.contains(&device.device()));
        let is_present =
            card.authority == member && !self.groups.condition(&identity, member)?.is_gone();
        Ok(is_present.then_some((card, devices)))
    }

    fn describe(
        &mut self,
        group: GroupId,
        proposer: MemberId,
        successor: GroupId,
    ) -> Result<Renewal> {
        let crate::GroupStatus { members, post_quantum, .. } =
            Inspector::new(self.groups.reborrow()).status(successor)?;
        let mut present = self.groups.ranked_members(group)?;
        members.iter().for_each(|member| drop(present.remove(&member.id)));
        let mut approvers: Vec<_> = self
            .statements(group)?
            .into_iter()
            .filter(|it| matches!(it.statement, Statement::Approval(of, _) if of == successor))
            .map(|it| it.by)
            .collect();
        approvers.dedup();
        let mut label = |member| self.groups.member_label(group, member);
        Ok(Renewal {
            successor,
            proposer: label(proposer)?,
            members,
            post_quantum,
            left_out: present.into_keys().map(&mut label).collect::<Result<_>>()?,
            approvals: approvers.into_iter().map(label).collect::<Result<_>>()?,
        })
    }
}
