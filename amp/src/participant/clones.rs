//! What a device does once it finds that a copy of it has written under its seat.
//!
//! Each copy moves to a fresh seat with a key of its own. The shared seat stays live until the other copy has
//! moved as well, because that copy reads through it until then. If the copy was a backup and the original is
//! gone, nobody else moves, and the seat is given up at the horizon.

use ampoule_journal::{Body, DeviceLink, Leave, SeatId, Store};
use ampoule_reduce::{Roster, Seat};

use super::{Env, Participant};
use crate::Error;
use crate::keyring::{HeldKey, is_over, start_of_wait};

impl Participant {
    /// Whether this device is still to take a fresh seat in place of one that a copy of it has used. It has
    /// not been removed, even if it has no [`seat`](Self::seat) until its next [`upkeep`](Self::upkeep).
    #[doc(hidden)]
    pub fn is_moving(&self) -> bool {
        self.seats_to_move_from().next().is_some()
    }

    /// Links a fresh seat for each shared one, with an agreement key that the other copy lacks.
    pub(super) fn move_from_shared_seats<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
    ) -> Result<(), Error> {
        let shared = self.seats_to_move_from().map(|seat| (seat.id, seat.era));
        for (old, era) in shared.collect::<Vec<_>>() {
            let key = env.keys.generate_key(env.rng);
            self.write_cards(env, old, env.keys.xwing_card_of(&key).as_slice())?;
            let link = DeviceLink { device: env.keys.card_with(key.public), era };
            let origin = self.write(env, old, Body::Link(link))?.id;
            let fresh = SeatId::new(origin, &env.keys.device().public());
            env.keys.group_mut(self.group()).keys.push(HeldKey::new(key, fresh, None));
            self.local.adopted.insert(fresh);
            self.local.abandoned.insert(old);
            self.local.leaving.insert(old, env.seconds());
            self.find_seats(env.keys);
            // The other copy may have acknowledged a root for the shared seat, and so let others erase one that this copy uses.
            self.reseal_stale(env)?;
        }
        Ok(())
    }

    /// Leaves each seat that this copy has moved from, once the other copy has too or the horizon has passed.
    pub(super) fn leave_shared_seats<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
    ) -> Result<(), Error> {
        for (old, since) in std::mem::take(&mut self.local.leaving) {
            let (roster, since) =
                (self.reducer.roster(), start_of_wait(Some(since), env.seconds()));
            if !roster.is_live(old) {
                continue;
            }
            let is_unused = successors(roster, old).any(|it| !self.local.adopted.contains(&it.id));
            if is_unused || is_over(Some(since), self.reducer.policy().horizon, env.seconds()) {
                let tip = self.reducer.message_tip(old);
                self.write(env, old, Body::Leave(Leave { whole_grant: false, tip }))?;
            } else {
                self.local.leaving.insert(old, since);
            }
        }
        Ok(())
    }

    pub(super) fn seats_to_move_from(&self) -> impl Iterator<Item = &Seat> {
        let roster = self.reducer.roster();
        let shared = self.local.cloned.difference(&self.local.abandoned);
        shared
            .filter(|seat| roster.ousted_by(**seat).is_empty())
            .filter_map(|seat| roster.seat(*seat))
    }
}

/// The seats that copies of a device have linked for themselves from `old`.
fn successors(roster: &Roster, old: SeatId) -> impl Iterator<Item = &Seat> {
    roster.seat(old).into_iter().flat_map(move |old| {
        roster.seats_of(old.member).filter(move |seat| {
            seat.key == old.key
                && seat.origin != seat.grant
                && roster.author_of(seat.origin).is_some_and(|by| by.id == old.id)
        })
    })
}
