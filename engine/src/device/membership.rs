//! The commands that make a group and change who is in it.

use ampoule_amp::{self as amp, Participant};
use ampoule_ascp::fold;
use ampoule_journal::{
    Cause, ChannelId, DeviceCard, GroupId, Kind, MemberCard, Place, Policy, PublicKey, Role, Window,
};

use crate::device::groups::{Groups, direct};
use crate::device::inspect::Inspector;
#[cfg(feature = "at")]
use crate::device::transparency::TransparencyCheck;
use crate::index::log_of;
use crate::{ErrorKind, GroupInfo, Notice, NoticeKind, Remedy, Result, name};

/// The commands that found a group and change its members, channels and policy.
pub struct Membership<'a, 't> {
    groups: Groups<'a, 't>,
}

impl<'a, 't> Membership<'a, 't> {
    pub(crate) fn new(groups: Groups<'a, 't>) -> Self {
        Self { groups }
    }

    /// Founds a group, with a seat for each of this member's devices.
    pub fn create_group(&mut self, name: &str, policy: Policy) -> Result<GroupInfo> {
        let (name, policy) = (name::checked("a group's", name)?, checked(policy)?);
        self.groups.settle_names()?;
        let group = self.found_with_all_devices(&name, (policy, false))?;
        self.groups.name_founded(group, &name)?;
        if !self.groups.was_post_quantum(group) {
            self.groups.report_classical_start(group)?;
        }
        self.groups.group_info(group)
    }

    /// Finds the direct conversation with an identity, or founds it. Both sides are admins.
    pub fn direct(&mut self, identity: &str) -> Result<GroupInfo> {
        let (card, _) = self.groups.directory().look_up(identity)?;
        let name = name::sanitised(&card.identity);
        if card.authority == self.groups.cx.member() {
            return Err(
                ErrorKind::InvalidInput.because("a direct conversation is with another member")
            );
        } else if self.groups.settings().is_blocked(&name)? {
            return Err(ErrorKind::NotPermitted
                .because(format!("you have blocked {name}; unblock them first")));
        }
        crate::Consent::new(self.groups.reborrow()).accept_direct(&name)?;
        let group = match self.groups.direct_with(card.authority) {
            Some(group) => group,
            None => {
                self.groups.directory().look_up_to_seat(identity)?;
                let group =
                    self.found_with_all_devices(direct::MARK, (Policy::default(), false))?;
                // If it is the other side that lacks a key, adding them gives the notice.
                let was_post_quantum = self.groups.was_post_quantum(group);
                self.add(group, &[card.identity], Role::Admin)?;
                if !was_post_quantum {
                    self.groups.report_classical_start(group)?;
                }
                group
            }
        };
        self.groups.group_info(group)
    }

    /// Raises or lowers a member's role, and returns whether that has changed it. Lowering withdraws nothing that this
    /// device holds of what the member wrote.
    pub fn set_role(&mut self, group: GroupId, identity: &str, role: Role) -> Result<bool> {
        self.require(group, Role::Admin)?;
        let member = self.find_member(group, identity)?;
        let grants = self.groups.view(group)?.0.reducer().roster().active_grants();
        let held = grants.filter(|grant| grant.member == member).map(|grant| grant.role).max();
        if held == Some(role) {
            return Ok(false);
        } else if held < Some(role) {
            return self.add(group, &[identity.to_owned()], role).map(|_| true);
        } else if member == self.groups.cx.member() {
            return Err(ErrorKind::NotPermitted
                .because("you cannot lower your own role; ask a more senior admin"));
        }
        let cards = self.groups.directory().look_up(identity)?;
        let name = cards.0.identity.clone();
        self.groups.introduce(group, std::slice::from_ref(&cards))?;
        self.groups.update_group(group, |participant, env| participant.lower(env, cards, role))?;
        self.groups.copy_support(group, &[name]).map(|()| true)
    }

    /// Adds identities from the directory, and returns those that were not members with that role yet. Keys that theirs
    /// have replaced are removed.
    pub fn add(
        &mut self,
        group: GroupId,
        identities: &[String],
        role: Role,
    ) -> Result<Vec<String>> {
        self.require(group, Role::Admin)?;
        let mut added: Vec<(MemberCard, _)> = Vec::new();
        for identity in identities {
            let (card, devices) = self.groups.directory().look_up_to_seat(identity)?;
            let roster = self.groups.view(group)?.0.reducer().roster();
            let grants = roster.active_grants().filter(|grant| grant.member == card.authority);
            let seated = |key| roster.live_seats().any(|seat| Some(seat.key) == key);
            match grants.map(|grant| grant.role).max() {
                Some(held) if held > role => {
                    return Err(ErrorKind::AlreadyExists.because(format!(
                        "{} is in the group with a higher role; set their role to lower it",
                        name::sanitised(&card.identity)
                    )));
                }
                // A second grant is also how a device that missed the first one gets a seat.
                Some(held) if held == role && devices.iter().all(|it| seated(it.device())) => {}
                _ if added.iter().any(|(other, _)| other.authority == card.authority) => {}
                _ => added.push((card, devices)),
            }
        }
        let names: Vec<_> = added.iter().map(|(card, _)| card.identity.clone()).collect();
        if !added.is_empty() {
            self.groups.check_post_quantum(group, &added)?;
            added.iter().try_for_each(|(card, _)| self.remove_earlier_keys(group, card))?;
            let roster = self.groups.view(group)?.0.reducer().roster();
            let members = added.iter().map(|(card, _)| card.authority);
            let newcomers = members
                .filter(|member| roster.active_grants().all(|it| it.member != *member))
                .collect();
            self.groups.sharing().owe_keys(group, newcomers)?;
            self.groups.introduce(group, &added)?;
            self.groups
                .update_group(group, |participant, env| participant.add(env, &added, role))?;
            self.groups.copy_support(group, &names)?;
            #[cfg(feature = "at")]
            TransparencyCheck::new(self.groups.reborrow()).vouch_for(group, &names)?;
        }
        Ok(names.iter().map(|name| name::sanitised(name)).collect())
    }

    /// Removes members. All that this device holds of what they wrote stands.
    pub fn remove(&mut self, group: GroupId, identities: &[String]) -> Result<()> {
        self.require(group, Role::Admin)?;
        let members = identities.iter().map(|identity| self.find_member(group, identity));
        for member in members.collect::<Result<std::collections::BTreeSet<_>>>()? {
            if member == self.groups.cx.secrets.keyring.member().authority {
                return Err(ErrorKind::NotPermitted
                    .because("you cannot remove yourself")
                    .with_remedy(Remedy::Leave));
            }
            self.groups.update_group(group, |participant, env| participant.remove(env, member))?;
        }
        Ok(())
    }

    /// Takes this member out of the group. It fails while messages wait to be sealed: without a peer
    /// they might get stale keys, and without a seat they could not be sealed again.
    pub fn leave(&mut self, group: GroupId) -> Result<()> {
        if !self.groups.group_info(group)?.seated {
            let message = "you are not in that group any more";
            return Err(ErrorKind::NotPermitted.because(message).with_remedy(Remedy::ListGroups));
        }
        if !self.groups.attachments().waiting_ids(group)?.is_empty() {
            let message =
                "attachments of yours are still to be sent; sync or cancel them, and leave then";
            return Err(ErrorKind::NotYet.because(message));
        }
        let (conversion, excluded) = (self.groups.conversion(group)?, self.groups.excluded(group));
        let held_back = self.groups.update_group(group, |participant, env| {
            // This is the last chance for what is sealed under a root that others may have erased.
            if !participant.has_unsealed() {
                participant.reseal_stale(env)?;
                participant.flush_without(env, usize::MAX, conversion, &excluded)?;
            }
            Ok(participant.has_unsealed())
        })?;
        if held_back {
            let message = match self.groups.view(group)?.0.reducer().policy().flow_budget {
                Some(_) => {
                    "messages of yours wait for a sync or for the flow budget; leave when they are sent"
                }
                None => "messages of yours are still queued; sync or export, and leave then",
            };
            return Err(ErrorKind::NotYet.because(message));
        }
        self.groups.update_group(group, |participant, env| participant.leave(env))?;
        self.groups.renewals().leave_with(group)
    }

    /// Makes another member an admin, and leaves.
    pub fn hand_over(&mut self, group: GroupId, identity: &str) -> Result<()> {
        if self.find_member(group, identity)? == self.groups.cx.member() {
            return Err(ErrorKind::InvalidInput.because("a group is handed over to another member"));
        }
        self.set_role(group, identity, Role::Admin)?;
        self.leave(group)
    }

    /// Writes a new root, and with `compromised` an emergency bump.
    pub fn rekey(&mut self, group: GroupId, compromised: bool) -> Result<()> {
        let cause = if compromised { Cause::Compromised } else { Cause::Routine };
        self.groups.update_group(group, |participant, env| participant.rekey(env, cause))
    }

    /// Changes the policy in force, and returns the result.
    pub fn change_policy(
        &mut self,
        group: GroupId,
        change: impl FnOnce(&mut Policy),
    ) -> Result<Policy> {
        let before = self.groups.view(group)?.0.reducer().policy();
        let mut policy = before.clone();
        change(&mut policy);
        if policy != before {
            let policy = checked(policy.clone())?;
            self.groups
                .update_group(group, |participant, env| participant.set_policy(env, policy))?;
        }
        Ok(policy)
    }

    /// Creates a channel, and returns its id and its name as stored.
    pub fn create_channel(&mut self, group: GroupId, name: &str) -> Result<(ChannelId, String)> {
        let name = name::checked("a channel's", name)?;
        if Inspector::new(self.groups.reborrow()).find_channel(group, &name).is_ok() {
            let message = format!("the channel `{name}` exists already; send to it");
            return Err(ErrorKind::AlreadyExists.because(message));
        }
        Ok((
            self.groups
                .update_group(group, |participant, env| participant.create_channel(env, &name))?,
            name,
        ))
    }

    /// Gives a channel a skip window of its own, or returns it to the policy's.
    pub fn override_window(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        window: Option<Window>,
    ) -> Result<()> {
        self.groups.update_group(group, |participant, env| {
            participant.override_window(env, channel, window)
        })
    }

    /// Founds a group with seats for this device and `others`.
    pub(crate) fn found(
        &mut self,
        name: &str,
        (policy, requires_post_quantum): (Policy, bool),
        others: &[DeviceCard],
    ) -> Result<GroupId> {
        let member = self.groups.cx.secrets.keyring.member().clone();
        let cards = self.groups.directory().xwing_cards(&member, others)?;
        let keyring = &self.groups.cx.secrets.keyring;
        let founding =
            Participant::found(keyring, name, policy, others, self.groups.cx.tables.rng)?
                .with_xwing_cards(cards)
                .requiring_post_quantum(requires_post_quantum);
        let group = founding.group();
        self.groups.record(log_of(group), |record| record.id = Some(group))?;
        self.groups.update_group(group, |participant, env| {
            founding.start(env).map(|started| *participant = started)
        })?;
        self.groups.follow_control(group, &[(Place(1), group.genesis(), Kind::GENESIS)], &[])?;
        Ok(group)
    }

    fn remove_earlier_keys(&mut self, group: GroupId, card: &MemberCard) -> Result<()> {
        if !self.groups.directory().names()?.is_ruled_on(&card.identity)? {
            return Ok(());
        }
        let members = self.groups.ranked_members(group)?;
        let own_depth = members.get(&self.groups.cx.member()).and_then(|(_, depth)| *depth);
        for (member, (identity, depth)) in members {
            if member == card.authority || fold(&identity) != fold(&card.identity) {
                continue;
            } else if depth.is_none() || own_depth < depth {
                self.groups
                    .update_group(group, |participant, env| participant.remove(env, member))?;
            } else {
                let (name, place) =
                    (name::sanitised(&identity), self.groups.group_info(group)?.name);
                let text = format!(
                    "the old keys of {name} stay in {place}, since you do not outrank them"
                );
                let notice = Notice::new(NoticeKind::KeyReplaced, Some(group), &text);
                self.groups.cx.add_notice(notice.about(&name).with_remedy(Remedy::RenewGroup))?;
            }
        }
        Ok(())
    }

    pub(crate) fn found_with_all_devices(
        &mut self,
        name: &str,
        policy: (Policy, bool),
    ) -> Result<GroupId> {
        let (identity, own) = (self.groups.cx.identity().to_owned(), self.groups.cx.device());
        let mut others = match self.groups.directory().look_up(&identity) {
            Err(error) if error.kind() == ErrorKind::UnknownIdentity => Vec::new(),
            found => {
                let (member, devices) = found?;
                self.groups.directory().ready_to_seat(&member, &devices)?
            }
        };
        others.retain(|card| card.device() != Some(own));
        others.truncate(ampoule_reduce::MAX_DEVICES - 1);
        let group = self.found(name, policy, &others)?;
        self.groups.copy_support(group, &[identity]).map(|()| group)
    }

    /// Fails unless this device has a seat with at least `role`. Call it before other checks, so that the user
    /// first hears of the obstacle that is hardest to change.
    fn require(&mut self, group: GroupId, role: Role) -> Result<()> {
        match self.groups.view(group)?.0.seat() {
            Some(seat) if seat.role >= role => Ok(()),
            Some(_) => Err(amp::Error::NotAnAdmin.into()),
            None => Err(amp::Error::NoSeat.into()),
        }
    }

    fn find_member(&mut self, group: GroupId, identity: &str) -> Result<PublicKey> {
        for member in self.groups.view(group)?.0.reducer().state().members {
            if fold(&self.groups.directory().label(&member.identity, member.member)?)
                == fold(identity)
            {
                return Ok(member.member);
            }
        }
        // A name that is marked only as a look-alike is found as it is spelt.
        if let Some(member) = self.groups.directory().view().authority_of(identity)?
            && self.groups.ranked_members(group)?.contains_key(&member)
        {
            return Ok(member);
        }
        let identity = name::printable(identity);
        Err(ErrorKind::UnknownIdentity
            .because(format!("`{identity}` is not in the group"))
            .about(identity)
            .with_remedy(Remedy::ShowGroup))
    }
}

fn checked(policy: Policy) -> Result<Policy> {
    let message = match policy {
        Policy { rekey_every: 0, .. } => {
            "roots cannot be replaced every 0 seconds; give 1s or more"
        }
        Policy { keep_messages: Some(0), .. } => {
            "messages cannot be kept for 0 seconds; give 1s or more"
        }
        Policy { flow_budget: Some(0), .. } => "a flow budget of 0 lets nobody send; give more",
        _ => return Ok(policy),
    };
    Err(ErrorKind::InvalidInput.because(message))
}
