//! What a device owes the group once it has caught up. It writes no root, so it starts no storm.

use std::collections::BTreeSet;

use ampoule_journal::{
    Ack, Body, DeviceLink, FactId, Leave, Removal, Role, SeatCut, SeatId, Store, Target,
};
use ampoule_reduce::RootRank;

use super::membership::fitting;
use super::{Env, Participant};
use crate::keyring::{HeldKey, KeyPair};
use crate::{Error, Keyring};

/// The most acknowledgements per minute, so that a flood of roots is not multiplied by the seats.
const ACKS_PER_MINUTE: u64 = 12;

impl Participant {
    /// [Mends](Self::mend), acknowledges the top root with a fresh agreement key, and queues what is
    /// owed to a device that has come back.
    ///
    /// Call it whenever this device has all that its peer has, and now and then while that stays so.
    /// It returns at once if no control fact has come since the last call.
    pub fn upkeep<S: Store>(&mut self, env: &mut Env<'_, S>) -> Result<(), Error> {
        self.needs_upkeep = self.attend(env, true)?;
        Ok(())
    }

    /// Leaves a cloned seat, answers leaves, reissues voided removals, and votes on and commits bumps.
    ///
    /// Call it in place of [`upkeep`](Self::upkeep) when nobody will hear of it soon. A replaced
    /// agreement key is erased at the horizon, even if the others still wrap their roots to it. So
    /// this replaces only a key that an admin has declared compromised.
    pub fn mend<S: Store>(&mut self, env: &mut Env<'_, S>) -> Result<(), Error> {
        self.attend(env, false).map(drop)
    }

    /// Returns whether the rate limit has put an acknowledgement off.
    fn attend<S: Store>(&mut self, env: &mut Env<'_, S>, is_heard: bool) -> Result<bool, Error> {
        self.local.flow.settle(env.seconds());
        self.tend_shelves(env, is_heard)?;
        if !self.needs_upkeep {
            return Ok(false);
        }
        let cloned = self.local.cloned.difference(&self.local.abandoned);
        for seat in cloned.copied().collect::<Vec<_>>() {
            self.move_from(env, seat)?;
        }
        self.answer_leaves(env)?;
        while let Some(removal) = self.local.reissue.pop() {
            self.reissue(env, removal)?;
        }
        let mut deferred = false;
        for seat in self.live_seats().map(|seat| seat.id).collect::<Vec<_>>() {
            if is_heard || self.is_revoked(self.lowest_opened(env.keys, seat)) {
                deferred |= !self.acknowledge(env, seat)?;
            }
        }
        for channel in self.reducer.channels().map(|(id, _)| id).collect::<Vec<_>>() {
            self.witness(env, channel, false)?;
        }
        Ok(deferred)
    }

    /// Links a fresh seat with a fresh agreement key, which the other copy lacks, and leaves `old`.
    fn move_from<S: Store>(&mut self, env: &mut Env<'_, S>, old: SeatId) -> Result<(), Error> {
        let roster = self.reducer.roster();
        let seat = roster.seat(old).filter(|_| roster.ousted_by(old).is_empty());
        let Some(era) = seat.map(|seat| seat.era) else { return Ok(()) };
        let key = KeyPair::generate(env.rng);
        let link = DeviceLink { device: env.keys.card_with(key.public), era };
        let origin = self.write(env, old, Body::Link(link))?.id;
        let fresh = SeatId::new(origin, &env.keys.device().public());
        env.keys.group_mut(self.group()).keys.push(HeldKey::new(key, fresh, None));
        self.local.adopted.insert(fresh);
        self.local.abandoned.insert(old);
        let tip = self.reducer.message_tip(old);
        self.write(env, old, Body::Leave(Leave { whole_grant: false, tip })).map(drop)
    }

    /// A member that left could still write. A cut that includes its last message ends that.
    fn answer_leaves<S: Store>(&mut self, env: &mut Env<'_, S>) -> Result<(), Error> {
        let Ok(seat) = self.seat_as(Role::Admin) else { return Ok(()) };
        let roster = self.reducer.roster();
        let left = roster.seats().filter(|theirs| {
            theirs.is_authority() && roster.has_left(theirs.grant) && roster.is_uncut(theirs.id)
        });
        for target in left.map(|theirs| Target::Grant(theirs.grant)).collect::<Vec<_>>() {
            if self.would_cut(seat, &target) {
                self.write_removal(env, seat, target)?;
            }
        }
        Ok(())
    }

    /// Writes a voided removal again with the same cut, against just the grants that its author had
    /// power over. Otherwise a junior admin could borrow this one's rank.
    fn reissue<S: Store>(&mut self, env: &mut Env<'_, S>, voided: FactId) -> Result<(), Error> {
        let Ok(seat) = self.seat_as(Role::Admin) else { return Ok(()) };
        let Some(Body::Removal(Removal { target: Target::Member(_) | Target::Grant(_), cut })) =
            self.reducer.body(env.store, voided)?
        else {
            return Ok(());
        };
        for grant in self.grants_reached_by(voided) {
            let (roster, target) = (self.reducer.roster(), Target::Grant(grant));
            let own =
                roster.grant(grant).is_some_and(|it| it.member == env.keys.member().authority);
            let listed =
                |tips: &&SeatCut| roster.seat(tips.seat).is_some_and(|it| it.grant == grant);
            if !own && self.would_cut(seat, &target) {
                let cut = fitting(cut.iter().filter(listed).cloned());
                self.write(env, seat, Body::Removal(Removal { target, cut }))?;
            }
        }
        Ok(())
    }

    /// The grants of which a removal reaches some seat.
    pub(super) fn grants_reached_by(&self, removal: FactId) -> BTreeSet<FactId> {
        let roster = self.reducer.roster();
        let Some((author, target)) = roster.removal(removal) else { return BTreeSet::new() };
        let reached =
            roster.seats().filter(|seat| roster.reaches(author, target, Some(removal), seat));
        reached.map(|seat| seat.grant).collect()
    }

    /// The lowest root that is wrapped to the current agreement key of one of this device's seats.
    fn lowest_opened(&self, keys: &Keyring, seat: SeatId) -> Option<RootRank> {
        keys.lowest_opened(self.group(), &self.reducer.agreement_key(seat)?.0)
    }

    /// Answers the top root. Without a new one that opens, it still replaces a key that has been
    /// used, or whose secret this device lacks. Returns `false` if the rate limit puts that off.
    fn acknowledge<S: Store>(&mut self, env: &mut Env<'_, S>, seat: SeatId) -> Result<bool, Error> {
        let group = self.group();
        let acknowledged = self.reducer.acknowledged(seat).and_then(|ack| ack.root);
        let mut root = acknowledged;
        if let Some(top) = self.reducer.top_root()
            && env.keys.root_secret(group, top).is_some()
            && self.root_info(env.store, top.id)?.recipient(seat).is_some()
        {
            root = root.max(Some(top));
        }
        let current = self.reducer.agreement_key(seat);
        if root == acknowledged
            && self.lowest_opened(env.keys, seat).is_none()
            && current.is_some_and(|(key, _)| env.keys.secret_of(group, &key).is_some())
        {
            return Ok(true);
        }
        if self.local.acks.room(ACKS_PER_MINUTE, 60, env.seconds()) == 0 {
            return Ok(false);
        }
        self.local.acks.spend(1, env.seconds());
        let (key, tip) = (KeyPair::generate(env.rng), self.reducer.message_tip(seat));
        let ack = Ack { root: root.map(|root| root.id), key: key.public, tip };
        let seq = self.write(env, seat, Body::Ack(ack))?.seq;
        env.keys
            .group_mut(group)
            .keys
            .push(HeldKey { above: root, ..HeldKey::new(key, seat, Some(seq)) });
        Ok(true)
    }
}
