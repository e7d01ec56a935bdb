//! Founding a group, adding members and devices, leaving, and setting the policy.

use ampoule_journal::{
    Body, Cause, DeviceCard, DeviceLink, Genesis, Grant, GroupId, Leave, MemberCard, Policy,
    PolicyChange, Role, SeatId, Store,
};
use ampoule_reduce::Seat;
use rand_core::CryptoRng;

use super::{Env, Participant};
use crate::keyring::{HeldKey, KeyPair};
use crate::names::Names;
use crate::{Error, Keyring, XWingCard};

/// The most removals that a grant names. Effective ones come first.
const MAX_FOLLOWED: usize = 256;

/// A group's first fact, signed but not yet in any log.
pub struct Founding {
    group: GroupId,
    genesis: Vec<u8>,
    names: Names,
    key: KeyPair,
    cards: Vec<XWingCard>,
    requires_post_quantum: bool,
}

impl Founding {
    /// The id that the group will have.
    pub fn group(&self) -> GroupId {
        self.group
    }

    /// Adds the cards of the founder's kit and other devices, without which the first root is classical.
    #[must_use]
    pub fn with_xwing_cards(mut self, cards: impl IntoIterator<Item = XWingCard>) -> Self {
        self.cards.extend(cards);
        self
    }

    /// Has the group [require post-quantum roots](Participant::require_post_quantum) from its first root on.
    #[must_use]
    pub fn requiring_post_quantum(self, requires_post_quantum: bool) -> Self {
        Self { requires_post_quantum, ..self }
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
        participant.write_cards(env, seat, &self.cards)?;
        if self.requires_post_quantum {
            participant.require_post_quantum(env, true)?;
        } else {
            participant.rekey(env, Cause::Routine)?;
        }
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
        let (names, key) = (Names::new(name, rng)?, keys.generate_key(rng));
        let cards = Vec::from_iter(keys.xwing_card_of(&key));
        let devices = [&[keys.card_with(key.public)], other_devices].concat();
        let (member, name) = (keys.member().clone(), names.commitment());
        let body = Body::Genesis(Genesis { member, devices, policy, name });
        let signed = body.sign(GroupId::UNBORN, SeatId::NOBODY, None, keys.device())?;
        Ok(Founding {
            group: GroupId::of(signed.tip.id),
            genesis: signed.bytes,
            names,
            key,
            cards,
            requires_post_quantum: false,
        })
    }

    /// Adds members with their devices, and writes the root that lets them read from here on. A member that is in
    /// the group already gets a second grant, and has the higher role. Devices that the added member has itself
    /// removed or retired in this group are left out.
    pub fn add<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        members: &[(MemberCard, Vec<DeviceCard>)],
        role: Role,
    ) -> Result<(), Error> {
        let seat = self.seat_as(Role::Admin)?;
        self.restate_requirement(env, seat)?;
        for (member, devices) in members.iter().cloned() {
            self.write(env, seat, Body::Grant(self.grant(member, devices, role)))?;
        }
        self.rekey(env, Cause::Routine)
    }

    /// Gives a seat to a device that this one certified, directly or not, wherever it lacks one,
    /// and writes a root for it. Returns whether it did. A removed device gets none.
    pub fn link<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        device: &DeviceCard,
    ) -> Result<bool, Error> {
        let linkers = self.linkers(device);
        for &(seat, era) in &linkers {
            self.write(env, seat, Body::Link(DeviceLink { device: device.clone(), era }))?;
        }
        if !linkers.is_empty() {
            self.rekey(env, Cause::Routine)?;
        }
        Ok(!linkers.is_empty())
    }

    /// Whether [`link`](Self::link) would give that device a seat.
    #[doc(hidden)]
    pub fn would_link(&self, device: &DeviceCard) -> bool {
        !self.linkers(device).is_empty()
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

    /// This device's seats under whose grants `device` has no seat yet, each with its era.
    fn linkers(&self, device: &DeviceCard) -> Vec<(SeatId, u64)> {
        let (roster, path) = (self.reducer.roster(), device.path());
        let lacks = |own: &&Seat| {
            let mut fellows = roster.seats().filter(|seat| seat.grant == own.grant);
            path.starts_with(&own.path)
                && !fellows.any(|seat| {
                    let between = seat.path.len() > own.path.len() && path.starts_with(&seat.path);
                    seat.path == path || (between && !roster.is_uncut(seat.id))
                })
        };
        self.live_seats().filter(lacks).map(|own| (own.id, own.era)).collect()
    }

    pub(super) fn grant(
        &self,
        member: MemberCard,
        mut devices: Vec<DeviceCard>,
        role: Role,
    ) -> Grant {
        let roster = self.reducer.roster();
        let disowned = roster.seats_of(member.authority).filter(|it| roster.is_disowned(it));
        disowned.for_each(|seat| devices.retain(|card| card.device() != Some(seat.key)));
        let mut after = roster.removals_of(member.authority);
        after.truncate(MAX_FOLLOWED);
        Grant { member, devices, role, after }
    }
}
