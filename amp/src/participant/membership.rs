//! Founding a group, and changing who is in it.

use std::collections::BTreeSet;

use ampoule_journal::{
    Body, Cause, DeviceCard, DeviceLink, Genesis, Grant, GroupId, Leave, MemberCard, Policy,
    PolicyChange, PublicKey, Removal, Role, SeatCut, SeatId, Store, Target,
};
use ampoule_reduce::Seat;
use rand_core::CryptoRng;

use super::{Env, Participant};
use crate::keyring::{HeldKey, KeyPair};
use crate::names::Names;
use crate::{Error, Keyring};

/// The most removals that a grant names. Effective ones come first.
const MAX_FOLLOWED: usize = 256;

/// The most bytes of tips in a removal. A member can make more seats than a fact can list; those
/// last in the order of power then keep nothing.
const MAX_CUT_LEN: usize = 22 * 1024;

/// A group's first fact, signed but not yet in any log.
pub struct Founding {
    group: GroupId,
    genesis: Vec<u8>,
    names: Names,
    key: KeyPair,
}

impl Founding {
    /// The id that the group will have.
    pub fn group(&self) -> GroupId {
        self.group
    }

    /// Writes the first fact and the first root to the group's store, which must be empty.
    pub fn start<S: Store>(self, env: &mut Env<'_, S>) -> Result<Participant, Error> {
        let seat = SeatId::new(self.group.genesis(), &env.keys.device().public());
        env.keys.group_mut(self.group).keys.push(HeldKey::new(self.key, seat, None));
        let mut participant = Participant::load(env, self.group)?;
        participant.local.names = Some(self.names);
        let place = env.store.append(&self.genesis)?;
        let changes = participant.reducer.merge(env.store, &[(place, &self.genesis)])?;
        if let Some((_, reason)) = changes.refused.first() {
            return Err(Error::Invalid(*reason));
        }
        participant.absorb(env, changes)?;
        participant.rekey(env, Cause::Routine)?;
        Ok(participant)
    }
}

impl Participant {
    /// Prepares a new group. `other_devices` are the founder's, beside this one.
    pub fn found(
        keys: &Keyring,
        name: &str,
        policy: Policy,
        other_devices: &[DeviceCard],
        rng: &mut dyn CryptoRng,
    ) -> Result<Founding, Error> {
        let (names, key) = (Names::new(name, rng)?, KeyPair::generate(rng));
        let devices = [&[keys.card_with(key.public)], other_devices].concat();
        let (member, name) = (keys.member().clone(), names.commitment());
        let body = Body::Genesis(Genesis { member, devices, policy, name });
        let signed = body.sign(GroupId::UNBORN, SeatId::NOBODY, None, keys.device())?;
        Ok(Founding { group: GroupId::of(signed.tip.id), genesis: signed.bytes, names, key })
    }

    /// Adds members with their devices, and writes the root that lets them read from here on.
    /// A member that is in the group already gets a second grant, and has the higher role.
    /// Devices that it has removed from this group before are left out.
    pub fn add<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        members: &[(MemberCard, Vec<DeviceCard>)],
        role: Role,
    ) -> Result<(), Error> {
        let seat = self.seat_as(Role::Admin)?;
        for (member, mut devices) in members.iter().cloned() {
            let roster = self.reducer.roster();
            let disowned = roster.seats_of(member.authority).filter(|it| roster.is_disowned(it));
            disowned.for_each(|seat| devices.retain(|card| card.device() != Some(seat.key)));
            let mut after = self.reducer.roster().removals_of(member.authority);
            after.truncate(MAX_FOLLOWED);
            self.write(env, seat, Body::Grant(Grant { member, devices, role, after }))?;
        }
        self.rekey(env, Cause::Routine)
    }

    /// Removes a member, and keeps what is held here of what it wrote.
    ///
    /// It fails with [`Error::Outranked`] unless this device outranks each of the member's grants.
    pub fn remove<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        member: PublicKey,
    ) -> Result<(), Error> {
        let (seat, target) = (self.seat_as(Role::Admin)?, Target::Member(member));
        let roster = self.reducer.roster();
        // A grant with no live device still has its recovery key, and its kit can seat one.
        let spared = (roster.active_grants().filter(|grant| grant.member == member))
            .filter_map(|grant| roster.seat(SeatId::new(grant.id, &member)))
            .any(|theirs| !self.reaches(seat, &target, theirs));
        if spared {
            return Err(Error::Outranked);
        }
        self.write_removal(env, seat, target)
    }

    /// Gives a seat to a device that this one certified, directly or not, wherever it lacks one,
    /// and writes a root for it. Returns whether it did. A removed device gets none.
    pub fn link<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        device: &DeviceCard,
    ) -> Result<bool, Error> {
        let (roster, path) = (self.reducer.roster(), device.path());
        let lacks = |own: &&Seat| {
            let mut fellows = roster.seats().filter(|seat| seat.grant == own.grant);
            path.starts_with(&own.path)
                && !fellows.any(|seat| {
                    let between = seat.path.len() > own.path.len() && path.starts_with(&seat.path);
                    seat.path == path || (between && !roster.is_uncut(seat.id))
                })
        };
        let linkers: Vec<_> =
            self.live_seats().filter(lacks).map(|own| (own.id, own.era)).collect();
        for &(seat, era) in &linkers {
            self.write(env, seat, Body::Link(DeviceLink { device: device.clone(), era }))?;
        }
        if !linkers.is_empty() {
            self.rekey(env, Cause::Routine)?;
        }
        Ok(!linkers.is_empty())
    }

    /// Removes a device that this one linked, directly or not, with the devices that it linked but
    /// for those in `kept`. Returns whether there was anything to remove.
    pub fn remove_device<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        device: PublicKey,
        kept: &[PublicKey],
    ) -> Result<bool, Error> {
        let target = Target::Device { device, kept: kept.to_vec() };
        let seats = self.live_seats().map(|own| own.id);
        let seats: Vec<_> = seats.filter(|own| self.would_cut(*own, &target)).collect();
        for &seat in &seats {
            self.write_removal(env, seat, target.clone())?;
        }
        Ok(self.remove_stray_grants(env, device, kept)? || !seats.is_empty())
    }

    /// A stolen admin device can give its own member a further grant, with seats only for itself.
    /// No removal of a device reaches across grants, so that grant goes whole.
    fn remove_stray_grants<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        device: PublicKey,
        kept: &[PublicKey],
    ) -> Result<bool, Error> {
        let Some(own) = self.seat().cloned() else { return Ok(false) };
        let roster = self.reducer.roster();
        let strays = roster.seats_of(own.member).filter(|seat| {
            roster.is_uncut(seat.id)
                && seat.path.starts_with(&own.path)
                && !own.path.contains(&device)
                && seat.goes_with(device, kept)
                && self.reaches(own.id, &Target::Grant(seat.grant), seat)
        });
        let grants: BTreeSet<_> = strays.map(|seat| seat.grant).collect();
        for grant in &grants {
            self.write_removal(env, own.id, Target::Grant(*grant))?;
        }
        Ok(!grants.is_empty())
    }

    /// Takes this member, with all its devices, out of the group. What it wrote stands.
    pub fn leave<S: Store>(&mut self, env: &mut Env<'_, S>) -> Result<(), Error> {
        self.seat_as(Role::Reader)?;
        while let Some(seat) = self.seat().map(|seat| seat.id) {
            let tip = self.reducer.message_tip(seat);
            self.write(env, seat, Body::Leave(Leave { whole_grant: true, tip }))?;
        }
        Ok(())
    }

    /// Replaces the policy.
    pub fn set_policy<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        policy: Policy,
    ) -> Result<(), Error> {
        let (seat, after) = (self.seat_as(Role::Admin)?, self.reducer.policy_fact());
        self.write(env, seat, Body::Policy(PolicyChange { after, policy })).map(drop)
    }

    /// Whether a removal of `target` by `author` would cut a seat that is uncut so far.
    pub(super) fn would_cut(&self, author: SeatId, target: &Target) -> bool {
        let roster = self.reducer.roster();
        roster.seats().any(|seat| roster.is_uncut(seat.id) && self.reaches(author, target, seat))
    }

    pub(super) fn write_removal<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        author: SeatId,
        target: Target,
    ) -> Result<(), Error> {
        let removal = self.removal(env.store, author, target)?;
        self.write(env, author, Body::Removal(removal)).map(drop)
    }

    pub(super) fn removal(
        &mut self,
        store: &mut impl Store,
        author: SeatId,
        target: Target,
    ) -> Result<Removal, Error> {
        let reached = self.reducer.roster().seats().filter(|s| self.reaches(author, &target, s));
        let mut reached: Vec<_> = reached.map(|seat| (seat.precedence(), seat.id)).collect();
        reached.sort();
        if reached.is_empty() {
            return Err(Error::Outranked);
        }
        let tips = reached.into_iter().map(|(_, seat)| self.reducer.tips(store, seat));
        Ok(Removal { target, cut: fitting(tips.collect::<Result<Vec<_>, _>>()?) })
    }

    fn reaches(&self, author: SeatId, target: &Target, seat: &Seat) -> bool {
        let roster = self.reducer.roster();
        roster.seat(author).is_some_and(|author| roster.reaches(author, target, None, seat))
    }
}

/// The leading cuts that keep something, as far as they fit in a removal.
pub(super) fn fitting(cuts: impl IntoIterator<Item = SeatCut>) -> Vec<SeatCut> {
    let (count, mut len) = (|cut: &SeatCut| cut.control.len() + cut.messages.len(), 0);
    let fits = |cut: &SeatCut| {
        len += 41 + 44 * count(cut);
        len <= MAX_CUT_LEN
    };
    cuts.into_iter().filter(|cut| count(cut) > 0).take_while(fits).collect()
}
