//! Keeping a journal and its successor in step while members move from one to the other.

use std::collections::BTreeMap;

use ampoule_amp::{GENERAL, Participant};
use ampoule_journal::{ChannelId, GroupId, Role};

use super::Renewals;
use crate::device::Messages;
use crate::renewal::Statement;
use crate::{MemberId, Result};

/// The most channels that one review creates in a successor.
const MAX_NEW_CHANNELS: usize = 64;

impl Renewals<'_, '_> {
    pub(super) fn keep_in_step(&mut self, group: GroupId) -> Result<()> {
        let Some(successor) = self.groups.lineage(group).and_then(|it| it.successor) else {
            for (proposer, successor) in self.proposals(group)? {
                if self.is_ready()
                    && proposer == self.groups.cx.member()
                    && self.is_here(group, proposer, successor)?
                {
                    self.repeat_changes(group, successor)?;
                }
            }
            return Ok(());
        };
        let may_write = self.is_ready() && self.groups.group_info(successor)?.seated;
        if may_write && !self.has_followed(successor)? {
            if self.founder(successor)? == Some(self.groups.cx.member()) {
                self.state_tips(group, successor)?;
            }
            self.state(successor, &Statement::Followed)?;
        }
        let is_racing = may_write && self.is_racing(group, successor)?;
        if is_racing {
            self.groups.inherit_requirement(group, successor)?;
        }
        match is_racing {
            true => self.repeat_changes(group, successor)?,
            false if self.groups.current(group) == successor => {
                self.change(successor, |it| it.excluded.clear())?
            }
            false => {}
        }
        let channels =
            self.pair_channels(group, successor, if is_racing { MAX_NEW_CHANNELS } else { 0 })?;
        let (current, own) = (self.groups.current(group), self.groups.cx.member());
        let (present, former) =
            (self.groups.ranked_members(current)?, self.groups.ranked_members(group)?);
        let excluded = former.into_keys().filter(|member| !present.contains_key(member)).collect();
        self.change(group, |it| (it.channels, it.excluded) = (channels.clone(), excluded))?;
        self.close(group, successor, |member| !present.contains_key(member))?;
        for (old, new) in channels.into_iter().filter(|_| may_write) {
            new.map_or(Ok(()), |new| {
                Messages::new(self.groups.reborrow()).move_outbox((group, old), (successor, new))
            })?;
        }
        let leaves =
            self.is_ready() && !present.contains_key(&own) && self.groups.group_info(group)?.seated;
        // This also gives the old journal the present policy's time to keep messages.
        self.groups.try_update_group(
            group,
            |participant, env| if leaves { participant.leave(env) } else { Ok(()) },
        )
    }

    /// Leaves the journals that go with one that this member has just left.
    pub(crate) fn leave_with(&mut self, group: GroupId) -> Result<()> {
        for successor in self.claimants(group) {
            if self.groups.group_info(successor)?.seated
                && self.groups.lineage(successor).is_some_and(|it| it.is_proposed)
            {
                self.groups
                    .try_update_group(successor, |participant, env| participant.leave(env))?;
            }
        }
        self.review()
    }

    /// Each channel of `group`, with that of the same name in `successor`. Up to `most` are created there.
    pub(super) fn pair_channels(
        &mut self,
        group: GroupId,
        successor: GroupId,
        mut most: usize,
    ) -> Result<Vec<(ChannelId, Option<ChannelId>)>> {
        let theirs: BTreeMap<_, _> = named_channels(self.groups.view(successor)?.0)
            .filter_map(|(id, name)| Some((name?, id)))
            .collect();
        let may_create =
            self.groups.view(successor)?.0.seat().is_some_and(|seat| seat.role >= Role::Writer);
        let mut pairs = Vec::new();
        for (id, name) in named_channels(self.groups.view(group)?.0).collect::<Vec<_>>() {
            let mut twin = name.as_ref().and_then(|name| theirs.get(name).copied());
            if let Some(name) = name.filter(|_| twin.is_none() && may_create && most > 0) {
                most -= 1;
                twin = self.groups.try_update_group(successor, |it, env| {
                    it.create_channel(env, &name).map(Some)
                })?;
            }
            pairs.push((id, twin));
        }
        Ok(pairs)
    }

    /// Whether changes to the old journal may still be from devices that had not heard of the move. A device that came
    /// later cannot tell, so it repeats none.
    fn is_racing(&mut self, group: GroupId, successor: GroupId) -> Result<bool> {
        let (followed, now) =
            (self.groups.lineage(group).map_or(0, |it| it.followed), self.groups.cx.seconds());
        let participant = self.groups.view(successor)?.0;
        Ok(participant.seat().is_some_and(|seat| seat.origin == seat.grant)
            && now.abs_diff(followed) < participant.reducer().policy().horizon)
    }

    /// Removes and adds in the successor whom the old journal has removed and added since its roster was restated, as far
    /// as this device may. It seals nothing for those that it may not remove.
    fn repeat_changes(&mut self, group: GroupId, successor: GroupId) -> Result<()> {
        let (own, members) = (self.groups.cx.member(), self.groups.ranked_members(successor)?);
        let depth_of = |member: &MemberId| members.get(member).and_then(|(_, depth)| *depth);
        let (restated, former) = (self.restated(successor)?, self.groups.ranked_members(group)?);
        let roster = self.groups.view(group)?.0.reducer().roster();
        let has_gone = |member: &MemberId| {
            let partings = roster
                .seats_of(*member)
                .filter(|it| it.is_authority())
                .flat_map(|it| roster.ousted_by(it.id));
            let mut authors =
                partings.filter_map(|fact| roster.author_of(fact)).map(|seat| seat.member);
            !former.contains_key(member)
                && authors.any(|by| by == *member || depth_of(&by).is_some())
        };
        let mut gone: Vec<_> =
            restated.into_iter().filter(|member| *member != own && has_gone(member)).collect();
        let is_mine_to_add =
            |by: MemberId| depth_of(&by).is_some() && (by == own || depth_of(&own) == Some(0));
        let added = roster
            .active_grants()
            .filter(|it| roster.author_of(it.id).is_some_and(|by| is_mine_to_add(by.member)));
        let mut added: Vec<_> = added.map(|grant| (grant.member, grant.role)).collect();

        let outranks = |member: &mut MemberId| {
            depth_of(&own).is_some_and(|own| depth_of(member).is_none_or(|depth| own < depth))
        };
        for member in gone.extract_if(.., outranks).collect::<Vec<_>>() {
            self.groups
                .try_update_group(successor, |participant, env| participant.remove(env, member))?;
        }
        let roster = self.groups.view(successor)?.0.reducer().roster();
        added.retain(|(member, _)| roster.seats_of(*member).next().is_none());
        self.restate_members(group, successor, &added)?;
        self.change(successor, |it| {
            if it.successor.is_none() {
                it.excluded = gone
            }
        })
    }

    /// The members who are in the successor only because its founder has restated them.
    fn restated(&mut self, successor: GroupId) -> Result<Vec<MemberId>> {
        let tips = self
            .statements(successor)?
            .into_iter()
            .find(|it| matches!(it.statement, Statement::Tips(_)));
        let (participant, store) = self.groups.view(successor)?;
        let mut members = BTreeMap::new();
        for grant in participant.reducer().roster().active_grants() {
            let place = participant.reducer().place(&store, grant.id)?;
            let is_restated = grant.depth > 0
                && place.zip(tips.as_ref()).is_some_and(|(place, tips)| place.0 < tips.place);
            *members.entry(grant.member).or_insert(true) &= is_restated;
        }
        Ok(members
            .into_iter()
            .filter_map(|(member, is_restated)| is_restated.then_some(member))
            .collect())
    }
}

fn named_channels(participant: &Participant) -> impl Iterator<Item = (ChannelId, Option<String>)> {
    let general = ChannelId::general(participant.group());
    let name = move |id| if id == general { Some(GENERAL) } else { participant.channel_name(id) };
    participant.reducer().channels().map(move |(id, _)| (id, name(id).map(str::to_owned)))
}
